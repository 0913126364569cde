"""Open JSON Lines, or one JSON list of records."""

import re
from pathlib import Path

import duckdb

from dagster_quasi.assets.sources.reading import limits
from dagster_quasi.assets.sources.reading.raw_table import Column, RawTable, file_literal, shown
from dagster_quasi.estimation.database import Connection, literal
from dagster_quasi.estimation.errors import InputError


def is_json(start: str) -> bool:
    return re.match(r'\[\s*\]\s*$|(\[\s*)?\{\s*("([^"\\]|\\.)*"\s*:|\})', start) is not None


def error_page(name: str, kind: str, start: str) -> InputError:
    return InputError(
        f"{name}: this is {kind}, not a table; it starts {shown(' '.join(start.split()))}. "
        "It may be a server's error page: download the data again."
    )


def open_json(name: str, path: Path, start: str, connection: Connection) -> RawTable:
    """Open the records with every value as text, since JSON writers put numbers in strings as often as not."""
    form = "array" if start.startswith("[") else "unstructured"
    records = (
        f"read_json_objects({file_literal(path)}, format = '{form}', compression = 'uncompressed', "
        f"hive_partitioning = false, maximum_object_size = {limits.LINE_BYTES})"
    )
    try:
        layouts = connection.execute(
            f"SELECT keys, count(*), min(number), max(size) FROM (SELECT json_keys(json) AS keys, strlen(json) AS size,"
            f" row_number() OVER () AS number FROM {records}) GROUP BY keys ORDER BY min(number)"
        ).fetchall()
    except duckdb.InvalidInputException as error:
        if "maximum_object_size" in str(error):
            raise limits.line_too_long(name) from None
        place = re.search(r"(line|record/value) (\d+)", str(error))
        raise InputError(
            f"{name}{f', near record {place[2]}' if place else ''}: this isn't valid JSON. "
            "The file may be cut off: download it again."
        ) from None
    if sum(count for _, count, _, _ in layouts) < (1 if form == "array" else 2):
        raise error_page(name, "a single JSON value", start)
    for keys, _, number, size in layouts:
        if size > limits.LINE_BYTES:
            raise limits.line_too_long(name)
        if len(set(keys)) < len(keys):
            raise InputError(f"{name}, record {number}: a key is repeated. Remove one of the two.")
    names = list(dict.fromkeys(key for keys, *_ in layouts for key in keys))
    if not names:
        raise error_page(name, "JSON without records", start)
    limits.check_columns(name, len(names))
    pointers = ", ".join(literal("/" + key.replace("~", "~0").replace("/", "~1")) for key in names)
    picks = ", ".join(f"cells[{position + 1}] AS c{position}" for position in range(len(names)))
    return RawTable(
        name=name,
        query=f"SELECT {picks} FROM (SELECT json_extract_string(json, [{pointers}]) AS cells FROM {records})",
        columns=[Column(key, f"c{position}") for position, key in enumerate(names)],
        locate="record {}".format,
    )
