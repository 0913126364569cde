"""Find the separator and the header row of a text table from its first lines."""

import csv
import re
from collections import Counter
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from itertools import pairwise

from dagster_quasi.assets.sources.reading import limits
from dagster_quasi.assets.sources.reading.spellings import MISSING

Row = list[str]

# A tie goes to the first: commas turn up inside names and numbers far more often than the others do.
SEPARATORS = "\t;|,"
_NUMERIC = re.compile(r"[-+(−$ ]*[\d.,]*\d[\d.,/:\- ]*([eE][-+]?\d+)?[%)]?")


@dataclass(frozen=True)
class Layout:
    separator: str
    header_row: int  # from 1; 0 if the file has no header
    names: list[str]


def parse(lines: Iterable[str], separator: str, *, strict: bool = False) -> Iterator[Row]:
    csv.field_size_limit(max(csv.field_size_limit(), limits.LINE_BYTES))
    return csv.reader(lines, delimiter=separator, skipinitialspace=True, strict=strict)


def filled(row: Row) -> list[int]:
    return [position for position, cell in enumerate(row) if cell.strip()]


def is_numeric(cell: str) -> bool:
    return len(cell) < 100 and _NUMERIC.fullmatch(cell.strip()) is not None


def is_blank(row: Row) -> bool:
    return not "".join(row).strip()


def find_separator(lines: Sequence[str], header_row: int | None) -> str:
    """Choose the separator that cuts the most rows, the header among them, into equally many columns."""

    def agreement(separator: str) -> int:
        rows = list(parse(lines, separator))
        first = header_row or find_header(rows)
        body = [row for row in rows[first - 1 :] if not is_blank(row)]
        if not body or len(body[0]) < 2:
            return 0
        # Cutting `x` / `1,5` / `2,5` at commas would turn the header into a title, and a number into names.
        if header_row is None and all(map(is_numeric, body[0])) and not all(map(is_blank, rows[: first - 1])):
            return 0
        width = _usual_width(body)
        return sum(len(row) == width for row in body) + (width > 1)

    scores = {separator: agreement(separator) for separator in SEPARATORS}
    best = max(scores, key=scores.__getitem__)
    if scores[best]:
        return best
    return next((mark for mark in ",;\t|" if all(len(row) < 2 for row in parse(lines, mark))), ",")


def find_header(rows: Sequence[Row]) -> int:
    """Return the number of the header row: the first that spans the table, unless a fuller row of names follows."""
    content = [(number, row) for number, row in enumerate(rows, 1) if not is_blank(row)]
    if not content:
        return 1
    uses = Counter(position for _, row in content for position in filled(row))
    used = {position for position, count in uses.items() if count > len(content) / 10}
    last = max(used, default=0)

    def names_all(row: Row) -> bool:  # but for an index column
        return set(filled(row)) >= (used - {min(used)} if len(used) > 1 else used)

    def only_names(row: Row) -> bool:
        names = [row[position].strip() for position in filled(row)]
        return len(set(names)) == len(names) and not any(is_numeric(name) or name.upper() in MISSING for name in names)

    spanning = [(number, row) for number, row in content if len(filled(row)) > len(used) / 2 or names_all(row)]
    if not spanning:
        return content[0][0]
    number, row = spanning[0]
    # Names in front of a row of numbers are the header even if they are too few; the rows are then refused.
    before = [(earlier, cells) for earlier, cells in content if earlier < number]
    if before and len(filled(before[-1][1])) > 1 and all(is_numeric(row[position]) for position in filled(row)):
        return before[-1][0]
    for (later, cells), (_, below) in pairwise(spanning[1:10]):
        # A title with as many commas as the header: it reads as prose or stands apart, and numbers follow the names.
        titled = _words(row) > _words(cells) or is_blank(rows[later - 2])
        if titled and only_names(cells) and names_all(cells) and sum(map(is_numeric, below)) > len(used) / 2:
            return later
        if not only_names(cells):
            break
    if names_all(row) and len(row) > last and not row[filled(row)[0]].strip().endswith(":"):
        return number
    has_numbers = any(is_numeric(cell) for _, cells in content[-5:] for cell in cells)
    fuller = (later for later, cells in spanning[1:10] if has_numbers and names_all(cells) and only_names(cells))
    return next(fuller, number)


def column_names(header: Row, body: Sequence[Row]) -> list[str]:
    """Return the header's names, with an empty one first where R left its row names without any."""
    rows = [row for row in body if not is_blank(row)][:-1]  # the last may be cut by the end of the sample
    labels = [int(row[0]) for row in rows if row[0].isdecimal() and len(row[0]) < 19]
    numbered = len(labels) == len(rows) > 1 and labels == sorted(set(labels)) and labels[:2] == [1, 2]
    shifted = all(len(row) == len(header) + 1 for row in rows) and any(row[-1].strip() for row in rows)
    return ["", *header] if numbered and shifted else header


def _words(row: Row) -> int:
    return len(" ".join(row).split())


def _usual_width(rows: Sequence[Row]) -> int:
    return Counter(map(len, rows)).most_common(1)[0][0]
