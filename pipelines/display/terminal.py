"""Layouts as plain text that fits the terminal. No markup is interpreted, so users' text stays text."""

import shutil
import textwrap
import unicodedata
from collections.abc import Iterator
from itertools import zip_longest

from rich.cells import cell_len, chop_cells

from dagster_quasi.pipelines.display.layouts import Layout

GAP = "  "
NARROWEST_TEXT = 20


def terminal_width() -> int:
    return max(40, shutil.get_terminal_size((80, 24)).columns)


def printable(text: str) -> str:
    """Show control characters, with which a value could move the cursor or change colours, as escapes."""
    return "".join(ascii(c)[1:-1] if unicodedata.category(c) == "Cc" and c != "\n" else c for c in text)


def paragraph(text: str, indent: str = "") -> str:
    """Wrap at spaces only, so that paths and hashes can be copied."""
    lines = textwrap.wrap(
        printable(text), terminal_width() - len(indent), break_long_words=False, break_on_hyphens=False
    )
    return "\n".join(indent + line for line in lines)


def text_table(layout: Layout) -> str:
    """A table that is too wide wraps its text, and then continues below with its first column repeated."""
    width = terminal_width()
    rows = [layout.header, *(row for section in layout.sections for row in section.rows)]
    widths = [max(cell_len(printable(text)) for text in column) for column in zip(*rows, strict=True)]
    widths = _narrowed(widths, layout, width)
    lines = [paragraph(layout.title)] if layout.title else []
    for part, columns in enumerate(_column_groups(widths, width)):
        rule = "-" * (sum(widths[column] + len(GAP) for column in columns) - len(GAP))
        lines += [""] * bool(part) + [*_lines(layout.header, columns, widths, layout), rule]
        for position, section in enumerate(layout.sections):
            lines += [""] * bool(position and section.title) + [paragraph(section.title)] * bool(section.title)
            lines += [line for row in section.rows for line in _lines(row, columns, widths, layout)]
    return "\n".join(lines + [""] * bool(layout.notes) + [paragraph(note) for note in layout.notes])


def _narrowed(widths: list[int], layout: Layout, width: int) -> list[int]:
    """Narrow the widest text columns if that makes the table fit; otherwise only keep any one from filling a line."""
    narrowed = [min(each, width) for each in widths]
    while sum(narrowed) + len(GAP) * (len(widths) - 1) > width:
        widest = max(layout.text_columns, key=lambda column: narrowed[column], default=None)
        if widest is None or narrowed[widest] <= NARROWEST_TEXT:
            return [min(each, width // 2 - len(GAP)) for each in widths]
        narrowed[widest] -= 1
    return narrowed


def _column_groups(widths: list[int], width: int) -> Iterator[list[int]]:
    group = [0]
    for column in range(1, len(widths)):
        if sum(widths[each] + len(GAP) for each in group) + widths[column] > width:
            yield group
            group = [0]
        group += [column] * bool(widths[column])
    yield group if widths else []


def _lines(row: list[str], columns: list[int], widths: list[int], layout: Layout) -> Iterator[str]:
    wrapped = [_wrap(printable(row[column]), widths[column]) for column in columns]
    for pieces in zip_longest(*wrapped, fillvalue=""):
        padded = [
            piece + padding if column in layout.text_columns else padding + piece
            for column, piece in zip(columns, pieces, strict=True)
            for padding in [" " * (widths[column] - cell_len(piece))]
        ]
        yield GAP.join(padded).rstrip()


def _wrap(text: str, width: int) -> list[str]:
    if cell_len(text) <= width and "\n" not in text:
        return [text]
    return [piece for line in textwrap.wrap(text, width) for piece in chop_cells(line, width)]
