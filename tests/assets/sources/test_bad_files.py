"""Bad input gets one message that names the file, the place, the value and the remedy."""

import gzip
import io
import subprocess
import sys
import zipfile

import openpyxl
import pandas as pd
import pytest

from dagster_quasi.estimation.errors import InputError
from support.sources import read_files, read_text
from support.studies import REPOSITORY, run_study, write_study

FRAME = pd.DataFrame({"x": range(5000), "y": 0.5})
GOOD = FRAME.to_csv(index=False).encode()


def saved(method, **settings):
    getattr(FRAME, method)(buffer := io.BytesIO(), **settings)
    return buffer.getvalue()


def halved(content):
    return content[: len(content) // 2]


def holed(content):
    return content[:10] + b"\xff" * 300 + content[310:]


BAD = {
    "empty": (b"", "is empty"),
    "blank": (b"\xef\xbb\xbf\r\n \r\n", "is empty"),
    "header only": (b"x,y\n", "a header but no rows"),
    "empty parquet": (FRAME[:0].to_parquet(), "a header but no rows"),
    "no header": (b"1,2\n3,4\n", "row 1: expected column names"),
    "cut mid-row": (GOOD + b"17", r"row 5002: expected 2 values but found 1, in '17'.*cut off"),
    "cut where DuckDB's buffer ends": (b"x,y\n" + (b"1," + b"a" * 97 + b"\n") * 79_999 + b"1" * 200, "row 80001"),
    "cut in quotes": (GOOD + b'17,"a', "row 5002: a quoted value isn't closed"),
    "long row": (GOOD + b"1,2,5\n", "row 5002: expected 2 values but found 3.*`separator`"),
    "unquoted decimal commas": (b"x,y\n1,5,2,5\n3,5,4,5\n", "row 2: expected 2 values but found 4"),
    "zero-filled": (GOOD + bytes(500), "zero bytes"),
    "cut gzip": (halved(gzip.compress(GOOD)), "cut off or damaged"),
    "cut zip": (halved(saved("to_csv", compression="zip")), "cut off or damaged"),
    "cut parquet": (halved(saved("to_parquet")), "cut off or damaged"),
    "damaged parquet": (holed(saved("to_parquet")), "cut off or damaged"),
    "cut stata": (halved(saved("to_stata")), "cut off or damaged"),
    "cut workbook": (halved(saved("to_excel")), "cut off or damaged"),
    "cut utf-16": (GOOD.decode().encode("utf-16")[:-1], "cut off"),
    "cut json": (b'{"x": 1}\n{"x": 2}\n{"x": ', "isn't valid JSON"),
    "html": (b"\n<!DOCTYPE html><html><body>503, sorry</body></html>", "HTML.*error page"),
    "json with a last comma": (b'[{"x": 1},\n{"x": 2},\n]\n', "isn't valid JSON. Correct it"),
    "json error": (b'{\n "error": true,\n "message": "Not found"\n}', "Not found.*error page"),
    "pdf": (b"%PDF-1.7\n", "a PDF"),
    "nested": (gzip.compress(gzip.compress(gzip.compress(GOOD))), "nested deeper"),
}


@pytest.mark.parametrize("case", BAD)
def test_a_bad_file_is_refused(case):
    content, message = BAD[case]
    with pytest.raises(InputError, match=rf"^data\.csv.*{message}"):
        read_text(content)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"types": {"y": "number"}}, "row 3: column 'y' holds 'abc', which isn't a number"),
        ({"types": {"x": "integer"}}, "row 2: column 'x' holds '1.5', which isn't a whole number"),
        ({"types": {"x": "date"}}, "holds '1.5', which isn't a date"),
        ({"types": {"xx": "text"}}, "`types` names a column 'xx'.*Did you mean 'x'"),
        ({"columns": {"new": "old"}}, "`columns` names a column 'old'"),
        ({"header_row": 9}, "`header_row` is 9"),
        ({"encoding": "ascii", "types": {"z": "date"}}, "row 2: column 'z' holds bytes that aren't text.*`encoding`"),
        ({"date_format": "%Y-%Q"}, "date_format"),
    ],
)
def test_a_key_that_the_file_contradicts_is_refused(options, message):
    with pytest.raises(InputError, match=message):
        read_text("x,y,z\n1.5,2,é\n2,abc,e\n", **options)


def test_a_workbook_with_two_tables_needs_a_sheet(tmp_path):
    with pd.ExcelWriter(tmp_path / "a.xlsx") as book:
        for name in ["2019", "2020"]:
            pd.DataFrame({"x": [int(name)], "y": 1}).to_excel(book, sheet_name=name, index=False)
    with pytest.raises(InputError, match=r"'2019', '2020'.*`sheet`"):
        read_files(tmp_path / "a.xlsx")
    assert read_files(tmp_path / "a.xlsx", sheet=2020).columns["x"] == [2020]


@pytest.mark.parametrize(
    ("values", "message"),
    [
        (["1.5", "<5"], r"units\.csv, row 4: column 'y' holds '<5', which isn't a number.*`missing`"),
        (["1.5", "2,5"], "with the other decimal mark"),
        (["7", "1,234"], r"units\.csv, row 4: column 'y' holds '1,234'.*`decimal`"),
        (["03/04/2020", "05/06/2020"], r"row 2: column 'y' holds '03/04/2020'.*`date_format`"),
        (["13/04/2020", "04/13/2020"], "the other way round"),
    ],
)
def test_an_unsettled_column_stops_only_a_study_that_uses_it(values, message, tmp_path):
    def run(outcome):
        rule = {"sql": "x >= 1", "inputs": ["x"]}
        return run_study(write_study(tmp_path, rule=rule, outcomes=[outcome], designs={"qps": {"deltas": [1]}}))

    (tmp_path / "data").mkdir()
    (tmp_path / "data" / "units.csv").write_text('x,y,z\n0,"{}",1\n\n2,"{}",2\n'.format(*values))
    with pytest.raises(InputError, match=message):
        run("y")
    assert len(run("z")["panel"]) == 2


def test_points_are_ambiguous_among_decimal_commas():
    assert "'1.234'" in read_text("x;y\n0,5;1.234\n").reading.ambiguous["y"]


def test_a_repeated_name_is_ambiguous():
    assert "several columns are named" in read_text("x,X\n1,2\n").reading.ambiguous["x"]


def gzip_bomb(path):
    path.write_bytes(gzip.compress(b"1,1\n" * 2**22) * 300)


def zip_bomb(path):
    with zipfile.ZipFile(path, "w", zipfile.ZIP_DEFLATED) as archive, archive.open("a.csv", "w") as member:
        for _ in range(16):
            member.write(b"1,1\n" * 2**22)


def many_members(path):
    with zipfile.ZipFile(path, "w") as archive:
        for number in range(10_001):
            archive.writestr(f"{number}.csv", "")


def far_cell(path):
    book = openpyxl.Workbook()
    book.active["A1"] = book.active["XFD1048576"] = 1
    book.save(path)


OVERSIZED = {
    "first line": lambda path: path.write_bytes(b"x," * 20_000_000),
    "late line": lambda path: path.write_bytes(GOOD + b"1," + b"9" * 40_000_000 + b"\n"),
    "open quote": lambda path: path.write_bytes(GOOD + b'1,"' + b"1,1\n" * 10_000_000),
    "json line": lambda path: path.write_bytes(b'{"x": 1}\n{"x": "' + b"a" * 40_000_000 + b'"}\n'),
    "columns": lambda path: path.write_text(",".join(f"c{n}" for n in range(5001)) + "\n" + "1," * 5000 + "1\n"),
    "gzip": gzip_bomb,
    "zip": zip_bomb,
    "members": many_members,
    "sheet": far_cell,
}
CAPPED = """
import resource, sys
resource.setrlimit(resource.RLIMIT_DATA, (2 * 10**9,) * 2)
from dagster_quasi.estimation.errors import InputError
from support.sources import read_files
for path in sys.argv[1:]:
    try:
        read_files(path)
    except InputError as error:
        print(error)
"""


@pytest.mark.system
@pytest.mark.skipif(sys.platform != "linux", reason="the memory cap needs Linux")
def test_each_limit_refuses_under_a_memory_cap(tmp_path):
    for name, write in OVERSIZED.items():
        write(tmp_path / name)
    command = [sys.executable, "-c", CAPPED, *(tmp_path / name for name in OVERSIZED)]
    done = subprocess.run(command, capture_output=True, text=True, cwd=REPOSITORY / "tests", check=True)
    messages = done.stdout.splitlines()
    assert len(messages) == len(OVERSIZED), messages
    for name, message in zip(OVERSIZED, messages, strict=True):
        assert message.startswith(name) and "the limit" in message
