"""Open separated text. DuckDB reads a regular file in place; any other is first rewritten row by row, or refused."""

import csv
import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import islice
from pathlib import Path
from typing import Any

from dagster_quasi.assets.sources.reading import limits
from dagster_quasi.assets.sources.reading.layout import (
    Layout,
    Row,
    column_names,
    filled,
    find_header,
    find_separator,
    is_blank,
    is_numeric,
    parse,
)
from dagster_quasi.assets.sources.reading.options import FileSource
from dagster_quasi.assets.sources.reading.raw_table import Column, RawTable, Scratch, file_literal, no_rows, shown
from dagster_quasi.estimation.database import literal
from dagster_quasi.estimation.errors import InputError

HEAD_LINES = 300
HEAD_CHARACTERS = 500_000
TAIL_BYTES = 200_000
FOOTER_ROWS = 20
_TOTAL = re.compile(r"\s*(grand )?totals?:?\s*", re.IGNORECASE)


def open_delimited(
    name: str, path: Path, options: FileSource, scratch: Scratch, names: Sequence[str] | None = None
) -> RawTable:
    """Open UTF-8 text as a table. `names` are the columns of a file that normally has no header."""
    text = _Text(name, path, _layout(name, path, options, names))
    layout = text.layout
    guesses: dict[str, Any] = {"separator": layout.separator, "header_row": layout.header_row or None}

    def repair() -> str:
        target = scratch.new()
        if footer := text.rewrite(target):
            guesses["rows_left_out"] = footer
        return _scan(target, ",", len(layout.names), header=False)

    regular = text.looks_regular()
    return RawTable(
        name=name,
        query=_scan(path, layout.separator, len(layout.names), header=layout.header_row == 1) if regular else repair(),
        columns=[Column(column, f"c{position}") for position, column in enumerate(layout.names)],
        guesses=guesses,
        locate=text.locate,
        repair=repair if regular else None,
    )


def _scan(path: Path, separator: str, width: int, *, header: bool) -> str:
    columns = ", ".join(f"c{position}: 'VARCHAR'" for position in range(width))
    # The first test settles nearly every row, which keeps the filter cheap.
    has_value = (
        f"c0 >= '!' AND c0 < '~' OR trim(concat({', '.join(f'c{position}' for position in range(width))})) <> ''"
    )
    return (
        f"SELECT * FROM read_csv({file_literal(path)}, auto_detect = false, header = {header}, "
        f"columns = {{{columns}}}, "
        f"delim = {literal(separator)}, quote = '\"', escape = '\"', compression = 'none', hive_partitioning = false, "
        f"max_line_size = {limits.LINE_BYTES}, buffer_size = {4 * limits.LINE_BYTES}) WHERE {has_value}"
    )


def _lines(name: str, path: Path) -> Iterator[str]:
    with path.open(encoding="utf-8-sig", newline="") as stream:
        for number, line in enumerate(iter(lambda: stream.readline(limits.LINE_BYTES + 1), ""), 1):
            if len(line) > limits.LINE_BYTES // 4 and len(line.encode()) > limits.LINE_BYTES:
                raise limits.line_too_long(f"{name}, row {number}")
            if line != "\x1a":  # the end-of-file mark of DOS programs
                yield line


def _head(name: str, path: Path, skipped: int) -> list[str]:
    lines: list[str] = []
    characters = content = 0
    for line in _lines(name, path):
        lines.append(line)
        if len(lines) > skipped:
            characters += len(line)
            content += bool(line.strip())
        if content >= HEAD_LINES or (characters > HEAD_CHARACTERS and (content > 5 or len(lines) > HEAD_LINES)):
            break
    return lines


def _layout(name: str, path: Path, options: FileSource, names: Sequence[str] | None) -> Layout:
    lines = _head(name, path, options.header_row or 0)
    hint = re.fullmatch(r'"?sep=([ -~\t])"?[,;\t|]*\s*', lines[0], re.IGNORECASE) if lines else None
    if hint:
        lines[0] = "\n"
    try:
        separator = options.separator or (hint[1] if hint else find_separator(lines, options.header_row))
        rows = list(parse(lines, separator))
    except csv.Error:
        raise limits.line_too_long(name) from None
    if all(map(is_blank, rows)):
        raise InputError(f"{name}: the file is empty. Download or export it again.")
    limits.check_columns(name, max(map(len, rows)))
    if names is not None:
        first = next((number for number, row in enumerate(rows) if len(row) > 1 and is_numeric(row[0])), 0)
        # Rows above the first record are a title or a header; a damaged record among them must not be skipped.
        return Layout(
            separator, 0 if any(re.search(r"\d{5}", "".join(row)) for row in rows[:first]) else first, [*names]
        )
    number = options.header_row or find_header(rows)
    if number > len(rows) or is_blank(rows[number - 1]):
        raise InputError(f"{name}: `header_row` is {number}, but that row is empty. Count rows from 1, at the top.")
    header = rows[number - 1]
    if options.header_row is None and all(is_numeric(header[position]) for position in filled(header)):
        raise InputError(
            f"{name}, row {number}: expected column names, but found {shown(separator.join(header))}. "
            f"Add a header row, or set `header_row: {number}` if these are the names."
        )
    return Layout(separator, number, column_names(header, rows[number:]))


def _is_total(row: Row) -> bool:
    return _TOTAL.fullmatch(next(filter(None, row), "")) is not None and any(map(is_numeric, row))


@dataclass(frozen=True)
class _Text:
    name: str
    path: Path
    layout: Layout

    def looks_regular(self) -> bool:
        """Tell whether DuckDB will either read the file as `rewrite` would, or fail."""
        size = self.path.stat().st_size
        with self.path.open("rb") as stream:
            head = stream.read(100_000).decode("utf-8-sig", "ignore")
            stream.seek(max(0, size - TAIL_BYTES))
            tail = stream.read().decode("utf-8", "ignore")
        separator = self.layout.separator
        lines = re.split(r"[\r\n]", tail.rstrip("\r\n"))
        rows = (row for line in reversed(lines) for row in parse([line], separator))
        last = next((row for row in rows if not is_blank(row)), [])
        return not (
            self.layout.header_row > 1
            # Where a short or overlong last line crosses the end of a buffer, DuckDB drops it without a word.
            or len(last) < len(self.layout.names)
            or len(lines) == 1
            or separator == " "
            or f'{separator}  "' in head
            or any(end in name for name in self.layout.names for end in "\r\n")
            or self._is_note(last)
            or _is_total(last)
            or tail.endswith("\x1a")
        )

    def locate(self, row: int) -> str:
        rows = (number for number, cells in self._rows(strict=False) if not is_blank(cells))
        return f"row {next(islice(rows, row - 1, None), row)}"

    def rewrite(self, target: Path) -> list[str]:
        """Write the data rows as plain CSV. Return those left out below the table: a grand total, and notes."""
        held: list[tuple[int, Row]] = []
        after_gap, written, totals = False, 0, 0
        with target.open("w", encoding="utf-8", newline="") as stream:
            writer = csv.writer(stream, quoting=csv.QUOTE_ALL, lineterminator="\n")
            stream.write("\n")  # DuckDB takes the first line break that it sees, quoted or not, for the file's own
            for number, row in self._rows(strict=True):
                if is_blank(row):
                    after_gap = True
                    continue
                totals += (is_total := _is_total(row))
                # Where several rows are totals, "Total" is one of a column's categories.
                is_footer = (is_total and totals == 1) or (after_gap and self._is_note(row))
                if written and is_footer and len(held) < FOOTER_ROWS:
                    held.append((number, row))
                else:
                    writer.writerows(self._fitted(*each) for each in [*held, (number, row)])
                    held, after_gap, written = [], False, written + 1
        if not written:
            raise no_rows(self.name)
        return [f"row {number}: {shown(row[filled(row)[0]])}" for number, row in held]

    def _is_note(self, row: Row) -> bool:
        return len(self.layout.names) > 1 and filled(row) == [0] and re.search(r"[^\W\d]\S* +\S", row[0]) is not None

    def _rows(self, *, strict: bool) -> Iterator[tuple[int, Row]]:
        lines = _lines(self.name, self.path)
        number = self.layout.header_row
        for _ in islice(parse(lines, self.layout.separator), number):
            pass
        try:
            for row in parse(lines, self.layout.separator, strict=strict):
                number += 1
                yield number, row
        except csv.Error as error:
            if "field limit" in str(error):
                raise limits.line_too_long(f"{self.name}, row {number + 1}") from None
            raise InputError(
                f"{self.name}, row {number + 1}: a quoted value isn't closed properly. If the file was cut off, "
                'download it again; otherwise write each " inside a quoted value twice.'
            ) from None

    def _fitted(self, number: int, row: Row) -> Row:
        names = self.layout.names
        if len(row) == len(names):
            return row
        if is_blank(row[len(names) :]) and is_blank(names[len(row) :]):
            return (row + [""] * len(names))[: len(names)]
        remedy = (
            "The file may be cut off: download it again, or complete the row."
            if len(row) < len(names)
            else "Put quotes around values that hold the separator, or set the source's `separator` or `header_row`."
        )
        raise InputError(
            f"{self.name}, row {number}: expected {len(names)} values but found {len(row)}, in "
            f"{shown(self.layout.separator.join(row))}. {remedy}"
        )
