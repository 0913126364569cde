"""How single columns are typed."""

import datetime as dt
import decimal

import numpy as np
import openpyxl
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import pytest

from support.sources import read_files, read_text

DAY = dt.date(2017, 10, 1)
OTHER = dt.date(2018, 9, 30)


def column(*values, separator=",", **options):
    return read_text(f"k{separator}v\n" + "".join(f'k{separator}"{value}"\n' for value in values), **options)


@pytest.mark.parametrize(
    ("written", "expected"),
    [
        (["1,234.5", "1,200", "7"], [1234.5, 1200, 7]),
        (["1.234,5", "1.200", "-0,5"], [1234.5, 1200, -0.5]),
        (["1,234", "0,5"], [1.234, 0.5]),
        (["1,234", "1,234,567"], [1234, 1234567]),
        (["1.234", "2.345"], [1.234, 2.345]),
        (["$1,200", "(300)", "-$5", "$-6"], [1200, -300, -5, -6]),
        (["1 234,5 €", "1'000"], [1234.5, 1000]),
        (["1.2E+05", "−3", "+4", ".5", "1e−2"], [120000, -3, 4, 0.5, 0.01]),
        (["20.2%", "(1.5%)", "7 %", "1e1%"], [0.202, -0.015, 0.07, 0.1]),
        (["1", "NA", "n/a", "NaN", "NULL", ".", "#N/A", ""], [1, *[None] * 7]),
        (["1.5", "-Inf"], [1.5, -np.inf]),
        (["NA", "ZA", " US ", ""], ["NA", "ZA", "US", None]),
        (["Y", "n", "NA", "1"], [True, False, None, True]),
        (["10", "007", "NA"], ["10", "007", None]),
        (["9007199254740993", "1"], [9007199254740993, 1]),
        (["12345678901234567890123", "1"], ["12345678901234567890123", "1"]),
        (["140123", "14E123"], ["140123", "14E123"]),
        (["1_000", "2"], ["1_000", "2"]),
        (["2017-10-01", "2018/9/30"], [DAY, OTHER]),
        (["10/1/2017", "9/30/18"], [DAY, OTHER]),
        (["1/10/17", "30/09/2018"], [DAY, OTHER]),
        (["01.10.2017"], [DAY]),
        (["01OCT2017", "30-Sep-18", "Oct 1, 2017", "30 September 2018"], [DAY, OTHER, DAY, OTHER]),
        (["10/1/2017 12:00:00 AM", "9/30/2018 0:00", "01OCT2017:00:00:00"], [DAY, OTHER, DAY]),
        (["2017-10-01T13:30:00+02:00", "2017-10-01 1:30 PM"], [dt.datetime(2017, 10, 1, h, 30) for h in (11, 13)]),
    ],
)
def test_spellings(written, expected):
    assert column(*written).columns["v"] == expected


@pytest.mark.parametrize(
    ("written", "options", "expected"),
    [
        (["1,234"], {"decimal": ","}, [1.234]),
        (["1,234"], {"decimal": "."}, [1234]),
        (["1.234"], {"decimal": ","}, [1234]),
        (["03/04/2020"], {"date_format": "%d/%m/%Y"}, [dt.date(2020, 4, 3)]),
        (["03/04/20"], {"date_format": "%m/%d/%Y"}, [dt.date(2020, 3, 4)]),
        (["43009", "43373.0", "20171001", "2017-10-01"], {"types": {"V": "date"}}, [DAY, OTHER, DAY, DAY]),
        (["-999", "-999.0", "refused", "2.5"], {"missing": [-999, "refused"]}, [None, None, None, 2.5]),
        (["007"], {"types": {"v": "number"}}, [7.0]),
        (["1.50", "NA"], {"types": {"v": "text"}}, ["1.50", "NA"]),
        (["10001", "04t027", "50515.0"], {"types": {"v": "ccn"}}, ["010001", "04T027", "050515"]),
    ],
)
def test_a_source_settles_a_guess(written, options, expected):
    assert column(*written, **options).columns["v"] == expected


def test_layout_keys_and_renaming():
    text = "a b\nc d\nold 2018\nМапо 2\n".encode("cp1251")
    read = read_text(text, encoding="cp1251", separator="space", header_row=3, columns={"new": "OLD"})
    assert read.columns == {"new": ["Мапо"], "2018": [2]}


def test_guesses_are_recorded():
    read = read_text("Title\nx;day\n1,5;30/09/2018\n2;1/10/2017\né;\n".replace("é;\n", "").encode("utf-16"))
    assert read.reading.notes["files"]["data.csv"] == {
        "container": "text",
        "encoding": "utf-16",
        "separator": ";",
        "header_row": 2,
        "decimal": {"x": ","},
        "date_order": {"day": "day first"},
    }


def test_one_column_of_decimal_commas_is_not_cut_in_two():
    assert read_text("x\n1,5\n2,25\n").columns == {"x": [1.5, 2.25]}


def test_a_ccn_gets_its_zero_back():
    assert read_text("ccn,x\n10001,1\n450002,2\n").columns["ccn"] == ["010001", "450002"]


def test_a_leading_zero_in_row_500_000_stays():
    read = read_text("id,x\n" + "".join(f"{row},1\n" for row in range(1, 500_000)) + "0042,1\n")
    assert read.tables[""]["id"][-1].as_py() == "0042"
    assert "row 500001" in read.reading.not_numeric["id"]


@pytest.mark.parametrize(
    ("usual", "late", "expected"),
    [
        ("1", "2.5", 2.5),
        ("1", "0x10", "0x10"),
        ("1", "15e-1", 1.5),
        ("1.5", "-nan", "-nan"),
        ("1.5", "1_0", "1_0"),
        ("1.5", "nan", None),
        ("1.234", "1,5", 1.5),
        ("", "3", 3),
        ("Y", "?", "?"),
    ],
)
def test_a_late_value_counts_as_much_as_an_early_one(usual, late, expected):
    values = read_text("k,v\n" + f"1,{usual}\n" * 100_001 + f'1,"{late}"\n').tables[""]["v"]
    assert values[-1].as_py() == expected
    assert late != "1,5" or values[0].as_py() == 1234


def test_numbers_are_correctly_rounded():
    numbers = np.random.default_rng(0).standard_normal(500) * 10.0 ** np.arange(-250, 250)
    texts = [*map(repr, numbers.tolist()), "9007199254740993.0", "0.1000000000000000055511151231257827"]
    assert column(*texts).columns["v"] == [float(text) for text in texts]
    assert column(*(text.replace(".", ",") for text in texts)).columns["v"] == [float(text) for text in texts]


def test_declared_types_are_kept_and_widened(tmp_path):
    exact = decimal.Decimal("0.202000000000000001")
    arrays = {"single": pa.array([0.1, np.nan], pa.float32()), "code": ["12", "13"], "money": [exact, None]}
    pq.write_table(pa.table(arrays), tmp_path / "a.parquet")
    read = read_files(tmp_path / "a.parquet")
    assert read.columns == {"single": [0.1, None], "code": ["12", "13"], "money": [0.202, None]}
    assert "stored as text" in read.reading.not_numeric["code"]


def test_stata_floats_dates_and_text(tmp_path):
    frame = pd.DataFrame({"x": np.float32([0.202, 1]), "day": pd.to_datetime([DAY, None]), "name": ["Zoë", ""]})
    frame.to_stata(tmp_path / "a.dta", convert_dates={"day": "td"}, write_index=False, version=118)
    expected = {"x": [0.202, 1], "day": [DAY, None], "name": ["Zoë", None]}
    assert read_files(tmp_path / "a.dta").columns == expected


def test_a_workbook_cell_is_never_guessed_at_or_lost(tmp_path):
    book = openpyxl.Workbook()
    for row in [
        ["x", "comma", "day", "broken", "formula"],
        [1.234, "1,5", DAY, 1, "=1+1"],
        [2.345, "2,5", OTHER, "#DIV/0!", 2],
    ]:
        book.active.append(row)
    book.create_sheet("Other").append(["a", "b"])
    book.save(tmp_path / "a.xlsx")
    read = read_files(tmp_path / "a.xlsx", sheet="sheet")
    assert read.columns == {
        "x": [1.234, 2.345],
        "comma": [1.5, 2.5],
        "day": [DAY, OTHER],
        "broken": ["1", "#DIV/0!"],
        "formula": ["=1+1", "2"],
    }


def test_files_are_stacked_by_name_each_in_its_own_dialect(tmp_path):
    (tmp_path / "a.csv").write_text("id,x,only\n1,1.5,a\n")
    (tmp_path / "b.csv").write_text("X;ID\n2,5;02\n")
    (tmp_path / "b (1).csv").write_text("X;ID\n2,5;02\n")
    pd.DataFrame({"x": [3], "id": [3]}).to_parquet(tmp_path / "c.parquet")
    read = read_files(*(tmp_path / name for name in ["a.csv", "b.csv", "b (1).csv", "c.parquet"]))
    assert read.columns == {"id": ["1", "02", "3"], "x": [1.5, 2.5, 3], "only": ["a", None, None]}
    assert "'only' isn't in b.csv" in read.check("uneven_columns").message
    assert "b (1).csv is a copy of b.csv" in read.check("repeated_files").message


def test_a_total_is_left_out_with_a_warning_unless_it_is_a_category():
    read = read_text("group,x\na,1\nb,2\nTotal,3\n")
    assert read.columns["x"] == [1, 2]
    assert "from row 4 on" in read.check("footer_rows").message
    assert read_text("group,x\na,1\nTotal,1\na,2\nTotal,2\n").columns["x"] == [1, 1, 2, 2]


def test_another_script_gets_a_warning_and_a_stray_byte_spoils_nothing_else():
    assert "`encoding`" in read_text("k,v\nМапо,1\n".encode("cp1251")).check("text_encoding").message
    assert read_text("k,v\nZoë Müller,1\n".encode() + b"Caf\xe9,2\n").columns["k"] == ["Zoë Müller", "Café"]


@pytest.mark.parametrize("writer", ["to_csv", "to_parquet", "to_json"])
def test_awkward_names_and_values_stay_text(writer, tmp_path):
    texts = ['a"b', "x'); DROP TABLE t; --", "<script>", "[bold]", "50%_&", "=1+1", "a/b~.c", "{x}", "*"]
    frame = pd.DataFrame(dict.fromkeys(texts, texts))
    getattr(frame, writer)(tmp_path / "a[1]", **({"orient": "records"} if writer == "to_json" else {"index": False}))
    assert read_files(tmp_path / "a[1]", missing=["'); --"], types={'a"b': "text"}).columns == frame.to_dict("list")
