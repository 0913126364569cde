"""Write one sheet of a workbook as CSV, so that it is read like any other text table."""

import csv
import datetime
import html
import re
import zipfile
import zlib
from collections.abc import Iterator
from pathlib import Path
from typing import Any
from xml.etree import ElementTree

from dagster_quasi.assets.sources.base import SourceFile
from dagster_quasi.assets.sources.reading import limits
from dagster_quasi.assets.sources.reading.archives import CHUNK_BYTES, check_zip, damaged
from dagster_quasi.assets.sources.reading.options import FileSource
from dagster_quasi.assets.sources.reading.raw_table import name_key
from dagster_quasi.estimation.errors import InputError, suggestion

_CELL = rb'<c r="([A-Z]{1,3})(\d+)"'
_FILLED = re.compile(_CELL + rb"[^>/]*><[^/]")
_ERROR = re.compile(_CELL + rb'[^>]* t="e"[^>]*>(?:<f[^<]*(?:</f>)?)?<v>([^<]*)')
_UNCALCULATED = re.compile(_CELL + rb'(?: s="\d+")?><f>([^<]*)</f>(?:<v ?/>|<v></v>)?</c>')
_LIKE_THOUSANDS = re.compile(r"-?[1-9]\d{0,2}\.\d{3}")


def write_sheet(file: SourceFile, options: FileSource, target: Path) -> str:
    """Write the source's sheet to `target`, row for row, and return the sheet's name."""
    from python_calamine import CalamineError, CalamineWorkbook, SheetVisibleEnum

    try:
        unread = _inspect(file)
        with file.path.open("rb") as stream:
            book = CalamineWorkbook.from_filelike(stream)
        visible = [each.name for each in book.sheets_metadata if each.visible == SheetVisibleEnum.Visible]
        if options.sheet is None:
            name = _only_sheet(file, {each: book.get_sheet_by_name(each).width for each in visible})
        else:
            name = _named_sheet(file, book.sheet_names, options.sheet)
        sheet = book.get_sheet_by_name(name)
    except (CalamineError, zipfile.BadZipFile, zlib.error, ElementTree.ParseError, KeyError) as error:
        raise damaged(file.name, f"{error}; a workbook with a password can't be read either") from None
    with target.open("w", encoding="utf-8", newline="") as copy:
        writer = csv.writer(copy)
        for number, row in enumerate(sheet.iter_rows() if sheet.start else [], 1):
            cells = [_spelled(cell, options.decimal) for cell in row]
            cells[:0] = [""] * (sheet.end[1] + 1 - len(cells) if sheet.end else 0)
            for column, text in unread.get(name, {}).get(number, []):
                if column < len(cells):
                    cells[column] = text
            writer.writerow(cells)
    return name


def _only_sheet(file: SourceFile, widths: dict[str, int]) -> str:
    """Take the one sheet with a table. Beside it, a sheet of one column is a read-me."""
    names = [name for name, width in widths.items() if width > 1] or [name for name, width in widths.items() if width]
    if not names:
        raise InputError(f"{file.name}: the workbook is empty. Export it again.")
    if len(names) > 1:
        listed = ", ".join(map(repr, names))
        raise InputError(f"{file.name}: several sheets hold data ({listed}). Name one with the source's `sheet`.")
    return names[0]


def _named_sheet(file: SourceFile, names: list[str], wanted: str | int) -> str:
    for name in names:
        if name_key(name) == name_key(str(wanted)):
            return name
    if isinstance(wanted, int) and 1 <= wanted <= len(names):
        return names[wanted - 1]
    raise InputError(
        f"{file.name}: `sheet` is {wanted!r}, but there is no such sheet. {suggestion(str(wanted), names)}"
    )


def _spelled(cell: Any, decimal: str | None) -> str:
    if isinstance(cell, float):
        text = str(int(cell)) if cell.is_integer() and abs(cell) < 2**53 else repr(cell)
        # A stored 1.234 is certain, so it mustn't look as if it could be 1234.
        return (text + "0" if _LIKE_THOUSANDS.fullmatch(text) else text).replace(".", decimal or ".")
    return cell.isoformat() if isinstance(cell, datetime.date) else str(cell)


Unread = dict[int, list[tuple[int, str]]]


def _inspect(file: SourceFile) -> dict[str, Unread]:
    """Refuse an oversized .xlsx before it is loaded, and find each sheet's cells that would load as empty."""
    if not zipfile.is_zipfile(file.path):
        return {}
    with zipfile.ZipFile(file.path) as archive:
        check_zip(file, archive)
        if "xl/workbook.xml" not in archive.namelist():
            return {}
        links = ElementTree.fromstring(archive.read("xl/_rels/workbook.xml.rels"))
        targets = {link.attrib["Id"]: "xl/" + link.attrib["Target"].lstrip("/").removeprefix("xl/") for link in links}
        return {
            sheet.attrib["name"]: _inspect_sheet(file, _whole_rows(archive, targets[link]))
            for sheet in ElementTree.fromstring(archive.read("xl/workbook.xml")).iterfind(".//{*}sheet")
            for key, link in sheet.attrib.items()
            if key.endswith("}id") and link in targets
        }


def _whole_rows(archive: zipfile.ZipFile, member: str) -> Iterator[bytes]:
    rest = b""
    with archive.open(member) as stream:
        while chunk := stream.read(CHUNK_BYTES):
            rows, _, rest = (rest[-limits.LINE_BYTES :] + chunk).rpartition(b"</row>")
            yield rows


def _inspect_sheet(file: SourceFile, pieces: Iterator[bytes]) -> Unread:
    unread: Unread = {}
    width = height = 0
    for xml in pieces:
        if cells := _FILLED.findall(xml):
            width = max(width, *(_column_index(letters) + 1 for letters in {letters for letters, _ in cells}))
            height = max(height, int(cells[-1][1]))
        if width * height > limits.SHEET_CELLS:
            raise InputError(
                f"{file.name}: a sheet spans {height:,} rows and {width:,} columns, over the limit of "
                f"{limits.SHEET_CELLS:,} cells. Delete stray cells far from the table, or save it as CSV."
            )
        for mark, pattern, prefix in [(b't="e"', _ERROR, ""), (b"<f>", _UNCALCULATED, "=")]:
            for letters, row, text in pattern.findall(xml) if mark in xml else []:
                unread.setdefault(int(row), []).append((_column_index(letters), prefix + html.unescape(text.decode())))
    return unread


def _column_index(letters: bytes) -> int:
    return sum((letter - ord("A") + 1) * 26**power for power, letter in enumerate(reversed(letters))) - 1
