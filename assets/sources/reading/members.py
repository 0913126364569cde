"""Tell an archive's tables from the notes packed beside them. A name raises the question; the content answers it."""

import re
from collections import Counter
from collections.abc import Callable, Sequence

from dagster_quasi.assets.sources.reading.archives import Skipped, kind_of
from dagster_quasi.assets.sources.reading.layout import SEPARATORS
from dagster_quasi.assets.sources.reading.raw_table import SourceFile
from dagster_quasi.assets.sources.reading.rows import Dialect, is_blank, is_phrase

_FRONT_MATTER = re.compile(r"(^|/)(read[ _-]?me|licen[cs]e|copying|copyright)(?![a-z])[^/]*$", re.IGNORECASE)
_ABOUT_DATA = re.compile(
    r"(?<![a-z])(read[ _-]?me|licen[cs]e|code[ _-]?book|(data)?dictionary|metadata|(foot)?notes|documentation|layout"
    r"|varlist|changelog|manifest)(?![a-z])[^/]*$",
    re.IGNORECASE,
)
_TABLE_NAME = re.compile(r"\.(csv|tsv|psv|tab|jsonl?|ndjson)(\.\w+)?$", re.IGNORECASE)


def sort_members(
    members: Sequence[SourceFile], columns_of: Callable[[SourceFile], set[str]]
) -> tuple[list[SourceFile], list[Skipped]]:
    """Return the members that hold the table, and the others."""
    prose = [each for each in members if _is_prose(each)]
    tables = [each for each in members if each not in prose and not _ABOUT_DATA.search(each.name)]
    if not tables:
        tables = [each for each in members if each not in prose] or list(members)

    def belongs(member: SourceFile) -> bool:
        if member in tables:
            return True
        own = columns_of(member)
        return any(len(own & columns_of(table)) > len(own) / 2 for table in (tables[0], tables[-1]))

    kept = [each for each in members if belongs(each)]
    return kept, [
        Skipped(each.name, certain=each in prose and _FRONT_MATTER.search(each.name) is not None)
        for each in members
        if each not in kept
    ]


def _is_prose(file: SourceFile) -> bool:
    if _TABLE_NAME.search(file.name) or kind_of(file) != "text":
        return False
    with file.path.open("rb") as stream:
        lines = stream.read(50_000).replace(b"\0", b"").decode("latin-1").splitlines()
    for dialect in (Dialect(separator, quote) for separator in SEPARATORS for quote in (None, '"')):
        widths = Counter(len(row) for row in dialect.parse(lines) if not is_blank(row))
        cut = widths.total() - widths[1]
        if cut > max(1, 0.7 * widths.total()) and widths.most_common(1)[0][1] > 0.6 * cut:
            return False
    content = [line for line in lines if line.strip()]
    return sum(map(is_phrase, content)) > len(content) / 2 or _FRONT_MATTER.search(file.name) is not None
