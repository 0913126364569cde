"""Cells that a workbook holds in a form of its own."""

import struct

import openpyxl
import pytest
import xlwt

from support.sources import read_files, read_text, zipped

EXPECTED = {"id": [1, 2], "y": ["1.5", "#DIV/0!"]}


def assert_error_is_kept(read):
    assert read.columns == EXPECTED
    assert "row 3: column 'y' holds '#DIV/0!'" in read.reading.not_numeric["y"]


def test_an_error_cell_in_xls(tmp_path):
    sheet = (book := xlwt.Workbook()).add_sheet("Data")
    for row, column, value in [(0, 0, "id"), (0, 1, "y"), (1, 0, 1), (1, 1, 1.5), (2, 0, 2)]:
        sheet.write(row, column, value)
    sheet.row(2).set_cell_error(1, "#DIV/0!")
    book.save(tmp_path / "a.xls")
    assert_error_is_kept(read_files(tmp_path / "a.xls"))


@pytest.mark.parametrize(
    "stored",
    [
        'office:value-type="string" office:string-value="" calcext:value-type="error"',
        'office:value-type="float" office:value="0"',
    ],
)
def test_an_error_cell_in_ods(stored):
    def cell(value, attributes=None):
        kind = (
            'office:value-type="string"'
            if isinstance(value, str)
            else f'office:value-type="float" office:value="{value}"'
        )
        return f"<table:table-cell {attributes or kind}><text:p>{value}</text:p></table:table-cell>"

    rows = [cell("id") + cell("y"), cell(1) + cell(1.5), cell(2) + cell("#DIV/0!", stored)]
    spaces = " ".join(f'xmlns:{name}="urn:{name}"' for name in ["office", "table", "text", "calcext"])
    content = (
        f'<office:document-content {spaces}><office:body><office:spreadsheet><table:table table:name="Data">'
        + "".join(f"<table:table-row>{row}</table:table-row>" for row in rows)
        + "</table:table></office:spreadsheet></office:body></office:document-content>"
    )
    parts = {"mimetype": "application/vnd.oasis.opendocument.spreadsheet", "META-INF/manifest.xml": "<m/>"}
    assert_error_is_kept(read_text(zipped(parts | {"content.xml": content})))


def test_an_error_cell_in_xlsb():
    def record(kind, body=b""):
        return (bytes([kind]) if kind < 128 else bytes([kind & 127 | 128, kind >> 7])) + bytes([len(body)]) + body

    def text(value):
        return struct.pack("<I", len(value)) + value.encode("utf-16-le")

    def cell(column, value):
        kind, body = (
            (6, text(value)) if isinstance(value, str) else (5, struct.pack("<d", value)) if value else (3, b"\7")
        )
        return record(kind, struct.pack("<2I", column, 0) + body)

    rows = b"".join(
        record(0, struct.pack("<I", number) + bytes(13)) + cell(0, first) + cell(1, second)
        for number, (first, second) in enumerate([("id", "y"), (1, 1.5), (2, None)])
    )
    sheet = record(129) + record(148, struct.pack("<4I", 0, 2, 0, 1)) + record(145) + rows + record(146) + record(130)
    book = record(156, struct.pack("<2I", 0, 1) + text("rId1") + text("Data")) + record(144) + record(132)
    link = '<Relationships><Relationship Id="{}" Type="{}" Target="{}"/></Relationships>'
    kind = "http://schemas.openxmlformats.org/officeDocument/2006/relationships/"
    parts = {
        "_rels/.rels": link.format("rId1", kind + "officeDocument", "xl/workbook.bin"),
        "xl/workbook.bin": book,
        "xl/_rels/workbook.bin.rels": link.format("rId1", kind + "worksheet", "worksheets/sheet1.bin"),
        "xl/worksheets/sheet1.bin": sheet,
    }
    assert_error_is_kept(read_text(zipped(parts)))


def test_merged_cells_padding_and_stored_decimals(tmp_path):
    sheet = (book := openpyxl.Workbook()).active
    for row in [
        ["state", "zip", 2019, None, 2020, None],
        [None, None, "n", "y", "n", "y"],
        ["NY", 501, 818, "0,5", 1, "1.10"],
        [None, 10001, 1.295, "1,5", 2, 1.234],
        ["OH", 43004, 2, "2,5", 3, "x"],
    ]:
        sheet.append(row)
    for cells in ["A1:A2", "B1:B2", "C1:D1", "E1:F1", "A3:A4"]:
        sheet.merge_cells(cells)
    sheet["B3"].number_format = "00000"
    book.save(tmp_path / "a.xlsx")
    assert read_files(tmp_path / "a.xlsx").columns == {
        "state": ["NY", "NY", "OH"],
        "zip": ["00501", "10001", "43004"],
        "2019 n": [818, 1.295, 2],
        "2019 y": [0.5, 1.5, 2.5],
        "2020 n": [1, 2, 3],
        "2020 y": ["1.10", "1.234", "x"],
    }
