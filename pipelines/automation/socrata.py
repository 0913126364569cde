"""Socrata's API, which HHS and many cities use, sends 1,000 rows unless it is asked for each page."""

import csv
import io
import json
import re
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any
from urllib.parse import parse_qsl, quote, urlencode, urlsplit

from dagster_quasi.assets.failures import Unavailable
from dagster_quasi.assets.sources.reading.rows import Dialect
from dagster_quasi.assets.sources.secrets import shown_url
from dagster_quasi.estimation.errors import InputError
from dagster_quasi.pipelines.automation.download import Download, download

PAGE_ROWS = 50_000  # the most that every version of the API allows
_RESOURCE = re.compile(r"/(?:resource|api/id)/\w{4}-\w{4}(?:\.(csv|json))?$")


def is_socrata(url: str) -> bool:
    return _RESOURCE.search(urlsplit(url).path) is not None


def download_pages(url: str, target: Path, headers: Mapping[str, str]) -> Download:
    """Save every row. No validators are returned, since a page's say nothing of the others."""
    is_csv = urlsplit(url).path.endswith(".csv")
    with target.open("w", encoding="utf-8", newline="") as stream:
        if is_csv:
            csv.writer(stream, quoting=csv.QUOTE_ALL).writerows(_rows(url, target, headers, is_csv))
        else:
            stream.write("[")
            for number, row in enumerate(_rows(url, target, headers, is_csv)):
                stream.write((",\n" if number else "") + json.dumps(row, ensure_ascii=False))
            stream.write("]\n")
    return Download()


def _rows(url: str, target: Path, headers: Mapping[str, str], is_csv: bool) -> Iterator[Any]:
    parts, file = urlsplit(url), target.with_suffix(".page")
    query = dict(parse_qsl(parts.query, keep_blank_values=True))
    if "$query" in query:
        raise _refusal(url, "a `$query` can't be read in pages. Write it with `$select` and `$where`.")
    limit, start = (_whole_number(url, query, key) for key in ("$limit", "$offset"))
    # Without a total order, pages overlap.
    query["$order"] = ",".join(filter(None, [query.get("$order"), query.get("$group", ":id")]))
    count, versions, last = 0, set(), None
    while True:
        paging = {"$limit": PAGE_ROWS, "$offset": start + count}
        address = parts._replace(query=urlencode(query | paging, safe="$:,", quote_via=quote)).geturl()
        answer = download(address, file, {}, headers=headers)
        versions.add(answer.validators.get("Last-Modified") if answer else None)
        if len(versions - {None}) > 1:
            raise Unavailable(f"{shown_url(url)}: the data changed between two pages. Try again later.")
        rows = _page(url, file, is_csv)
        header, rows = (rows[:1], rows[1:]) if is_csv else ([], rows)
        yield from [] if count else header
        if not rows:  # a short page proves nothing, as a server may have a lower limit
            return
        if rows == last and len(set(map(str, rows))) > 1:
            raise _refusal(url, "the server sends the same page at every `$offset`. Use its export's address.")
        count, last = count + len(rows), rows
        if limit and count > limit:
            raise _refusal(url, f"there are more rows than its `$limit` of {limit:,}. Remove that, to get them all.")
        yield from rows


def _page(url: str, file: Path, is_csv: bool) -> list[Any]:
    try:
        text = file.read_bytes().decode("utf-8-sig")
        rows = list(Dialect(",").parse(io.StringIO(text, ""), strict=True, spaces=True)) if is_csv else json.loads(text)
    except (ValueError, csv.Error):
        rows = None
    if not isinstance(rows, list):
        raise _refusal(url, "the server sent something other than a page of rows. Check the address.")
    return [row for row in rows if row != []]


def _whole_number(url: str, query: Mapping[str, str], key: str) -> int:
    if not query.get(key, "0").isdecimal():
        raise _refusal(url, f"`{key}` isn't a whole number. Remove it.")
    return int(query.get(key, 0))


def _refusal(url: str, problem: str) -> InputError:
    return InputError(f"{shown_url(url)}: {problem}")
