"""Find the cells that the workbook library loads wrongly: errors, formulas never calculated, and padded codes.

It loads an error as empty or as 0, and the postal code shown as 00501 as 501.
"""

import re
import struct
import zipfile
from collections.abc import Iterator
from io import StringIO
from typing import IO
from xml.etree import ElementTree

from dagster_quasi.assets.sources.reading import limits
from dagster_quasi.assets.sources.reading.archives import CHUNK_BYTES, check_zip
from dagster_quasi.assets.sources.reading.raw_table import SourceFile
from dagster_quasi.estimation.errors import InputError

Cell = tuple[int, int, str]  # row and column from 0, and the text to read

_FILLED = re.compile(rb'<c r="([A-Z]{1,3})(\d+)"[^>/]*><[^/]')
_UNREAD = rb"""t=["']e["']|</(\w+:)?f>(<(\w+:)?v ?/>|<v></v>)?</(\w+:)?c>"""
_ERRORS = {0: "#NULL!", 7: "#DIV/0!", 15: "#VALUE!", 23: "#REF!", 29: "#NAME?", 36: "#NUM!", 42: "#N/A"}
_ERROR_TEXT = re.compile(r"#(NULL!|DIV/0!|VALUE!|REF!|NAME\?|NUM!|N/A)|Err:\d+")
_LEAST_PADDING = 4  # fewer zeros align numbers such as hours, and make no code


def check_size(file: SourceFile) -> None:
    """Refuse an oversized workbook before it is loaded."""
    if not zipfile.is_zipfile(file.path):
        return
    with zipfile.ZipFile(file.path) as archive:
        check_zip(file, archive)
        for member in archive.namelist():
            width = height = 0
            for xml in _whole_rows(archive, member) if re.fullmatch(r"xl/worksheets/[^/]+\.xml", member) else []:
                if cells := _FILLED.findall(xml):
                    width = max(width, *(_column(letters.decode()) + 1 for letters in {each for each, _ in cells}))
                    height = max(height, int(cells[-1][1]))
                if width * height > limits.SHEET_CELLS:
                    raise InputError(
                        f"{file.name}: a sheet spans {height:,} rows and {width:,} columns, over the limit of "
                        f"{limits.SHEET_CELLS:,} cells. Delete stray cells far from the table, or save it as CSV."
                    )


def misloaded_cells(file: SourceFile, sheet: str) -> list[Cell]:
    with file.path.open("rb") as stream:
        if stream.read(2) != b"PK":
            return list(_xls(file, sheet))
    with zipfile.ZipFile(file.path) as archive:
        names = archive.namelist()
        read = _xlsx if "xl/workbook.xml" in names else _xlsb if "xl/workbook.bin" in names else _ods
        return list(read(archive, sheet))


def _xlsx(archive: zipfile.ZipFile, sheet: str) -> Iterator[Cell]:
    sheets = ElementTree.fromstring(archive.read("xl/workbook.xml")).iterfind(".//{*}sheet")
    entry = next(each for each in sheets if each.get("name") == sheet)
    link = next(value for key, value in entry.attrib.items() if key.endswith("}id"))
    member, padding = _target(archive, "xl/_rels/workbook.xml.rels", link), _paddings(archive)
    wanted = re.compile(b"|".join([_UNREAD, *(b' s="%b"' % style.encode() for style in padding)]))
    marks = [b'"e"', b"'e'", b"f>", *(b' s="' for _ in padding)]
    if not any(any(mark in xml for mark in marks) and wanted.search(xml) for xml in _whole_rows(archive, member)):
        return
    row = -1
    with archive.open(member) as stream:
        for element in _elements(stream, "row"):
            row, column = int(element.get("r", row + 2)) - 1, -1
            for cell in element.iterfind("{*}c"):
                column = _column(cell.attrib["r"]) if "r" in cell.attrib else column + 1
                kind, value, formula = cell.get("t", "n"), cell.findtext("{*}v"), cell.findtext("{*}f")
                if kind == "e":
                    yield row, column, value or "#VALUE!"
                elif kind == "n" and not value and formula is not None:
                    yield row, column, f"={formula}"
                elif kind == "n" and value and value.isdecimal() and cell.get("s") in padding:
                    yield row, column, value.zfill(padding[cell.attrib["s"]])


def _paddings(archive: zipfile.ZipFile) -> dict[str, int]:
    """Return the width to which each style pads a number with zeros."""
    if "xl/styles.xml" not in archive.namelist():
        return {}
    styles = ElementTree.fromstring(archive.read("xl/styles.xml"))
    codes = {each.get("numFmtId"): each.get("formatCode", "") for each in styles.iterfind("{*}numFmts/{*}numFmt")}
    shown = (codes.get(each.get("numFmtId"), "") for each in styles.iterfind("{*}cellXfs/{*}xf"))
    return {str(style): len(code) for style, code in enumerate(shown) if _pads(code)}


def _pads(code: str) -> bool:
    return len(code) >= _LEAST_PADDING and not code.strip("0")


def _xls(file: SourceFile, sheet: str) -> Iterator[Cell]:
    import xlrd

    try:
        book = xlrd.open_workbook(
            file_contents=file.path.read_bytes(), logfile=StringIO(), formatting_info=True, on_demand=True
        )
        cells = book.sheet_by_name(sheet)
    except Exception as error:  # xlrd raises whatever its parsing runs into
        raise InputError(f"{file.name}: its error cells can't be looked for ({error}). Save it as .xlsx.") from None
    codes = [getattr(book.format_map.get(style.format_key), "format_str", None) or "" for style in book.xf_list]
    padding = {style: len(code) for style, code in enumerate(codes) if _pads(code)}
    for row in range(cells.nrows):
        for column, kind in enumerate(cells.row_types(row)):
            if kind == xlrd.XL_CELL_ERROR:
                yield row, column, _ERRORS.get(cells.cell_value(row, column), "#VALUE!")
            elif padding and kind == xlrd.XL_CELL_NUMBER and (cell := cells.cell(row, column)).xf_index in padding:
                yield row, column, f"{cell.value:.15g}".zfill(padding[cell.xf_index])


def _xlsb(archive: zipfile.ZipFile, sheet: str) -> Iterator[Cell]:
    row_start, error_cells, sheet_entry = 0, {3, 11}, 156  # the types of record, from the format's specification
    for kind, body in _records(archive.read("xl/workbook.bin")):
        if kind == sheet_entry:
            end = 12 + 2 * struct.unpack_from("<I", body, 8)[0]
            if body[end + 4 :].decode("utf-16-le", "replace") == sheet:
                member, row = _target(archive, "xl/_rels/workbook.bin.rels", body[12:end].decode("utf-16-le")), 0
                for inner, cell in _records(archive.read(member)):
                    if inner == row_start:
                        row = struct.unpack_from("<I", cell)[0]
                    elif inner in error_cells:
                        yield row, struct.unpack_from("<I", cell)[0], _ERRORS.get(cell[8], "#VALUE!")


def _records(data: bytes) -> Iterator[tuple[int, bytes]]:
    """Yield the records of a binary workbook's part: a type and a length, seven bits a byte, and then the body."""
    at = 0
    while at < len(data):
        numbers = []
        for _ in range(2):
            value = shift = 0
            while data[at] & 0x80:
                value, shift, at = value | (data[at] & 0x7F) << shift, shift + 7, at + 1
            numbers.append(value | data[at] << shift)
            at += 1
        yield numbers[0], data[at : at + numbers[1]]
        at += numbers[1]


def _ods(archive: zipfile.ZipFile, sheet: str) -> Iterator[Cell]:
    inside, row = False, 0
    with archive.open("content.xml") as stream:
        for event, element in ElementTree.iterparse(stream, ["start", "end"]):
            if element.tag.endswith("}table") and event == "start":
                inside, row = _attribute(element, "name") == sheet, 0
            elif element.tag.endswith("}table-row") and event == "end":
                repeats = int(_attribute(element, "number-rows-repeated") or 1)
                for column, text in _ods_row(element) if inside else []:
                    yield from ((row + each, column, text) for each in range(repeats))
                row += repeats
                element.clear()


def _ods_row(row: ElementTree.Element) -> Iterator[tuple[int, str]]:
    column = 0
    for cell in row:
        repeats = int(_attribute(cell, "number-columns-repeated") or 1)
        text = "".join(part for paragraph in cell.iterfind("{*}p") for part in paragraph.itertext())
        kinds = [value for key, value in cell.attrib.items() if key.endswith("}value-type")]
        formula = _attribute(cell, "formula")
        if "error" in kinds or _ERROR_TEXT.fullmatch(text) or (formula and not kinds and not text):
            yield from ((column + each, text or formula or "#VALUE!") for each in range(repeats))
        elif "float" in kinds and re.fullmatch(rf"0\d{{{_LEAST_PADDING - 1},}}", text):
            yield from ((column + each, text) for each in range(repeats))
        column += repeats


def _attribute(element: ElementTree.Element, name: str) -> str | None:
    return next((value for key, value in element.attrib.items() if key.endswith("}" + name)), None)


def _elements(stream: IO[bytes], tag: str) -> Iterator[ElementTree.Element]:
    for _, element in ElementTree.iterparse(stream):
        if element.tag.endswith("}" + tag):
            yield element
            element.clear()


def _target(archive: zipfile.ZipFile, links: str, link: str) -> str:
    target = next(
        each.attrib["Target"] for each in ElementTree.fromstring(archive.read(links)) if each.get("Id") == link
    )
    wanted = "xl/" + target.replace("\\", "/").lstrip("/").removeprefix("xl/")
    return next((name for name in archive.namelist() if name.lower() == wanted.lower()), wanted)


def _whole_rows(archive: zipfile.ZipFile, member: str) -> Iterator[bytes]:
    rest = b""
    with archive.open(member) as stream:
        while chunk := stream.read(CHUNK_BYTES):
            rows, _, rest = (rest[-limits.LINE_BYTES :] + chunk).rpartition(b"row>")
            yield rows


def _column(address: str) -> int:
    letters = address.rstrip("0123456789")
    return sum((ord(letter) - ord("A") + 1) * 26**power for power, letter in enumerate(reversed(letters))) - 1
