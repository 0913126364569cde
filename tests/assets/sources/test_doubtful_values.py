"""A column proves how it is to be read, or it is refused or named."""

import datetime as dt
import decimal
import re

import pyarrow as pa
import pyarrow.parquet as pq
import pytest

from support.sources import read_files, read_text


def column(*values, separator=",", **options):
    return read_text(f"nace{separator}v\n" + "".join(f"10.11{separator}{value}\n" for value in values), **options)


@pytest.mark.parametrize(
    ("written", "separator", "key"),
    [
        (["1.295", "1.323"], ";", "`decimal`"),
        (["818", "1.295"], "\t", "`decimal`"),
        (["18", "1.250"], ",", "`decimal`"),
        (["17-10-25", "18-01-02"], ",", "`date_format`"),
        (["45-10-25", "48-01-02"], ",", "`date_format`"),
        (["20%", "15"], ",", "percent sign"),
        (["$20", "€15"], ",", "another currency"),
    ],
)
def test_what_the_column_does_not_settle_is_refused(written, separator, key):
    read = column(*written, separator=separator)
    assert key in read.reading.ambiguous["v"]
    assert read.columns["v"] == written


@pytest.mark.parametrize(
    ("written", "options", "expected"),
    [
        (["818", "1.295"], {"decimal": ","}, [818, 1295]),
        (["4", "3.667", "100"], {}, [4, 3.667, 100]),
        (["17-10-25"], {"date_format": "%y-%m-%d"}, [dt.date(2017, 10, 25)]),
        (["17-10-25", "25-10-99"], {}, [dt.date(2025, 10, 17), dt.date(1999, 10, 25)]),
        (["7/16/52", "7/16/05"], {"top_year": 2020}, [dt.date(1952, 7, 16), dt.date(2005, 7, 16)]),
        (["52.07.16"], {"top_year": 2020, "date_format": "%y.%m.%d"}, [dt.date(1952, 7, 16)]),
        (
            ["21093", "-1"],
            {"epoch": "1960-01-01", "types": {"v": "date"}},
            [dt.date(2017, 10, 1), dt.date(1959, 12, 31)],
        ),
        (["20%", "0"], {}, [0.2, 0]),
        (["20%", "0.15"], {"types": {"v": "number"}}, [0.2, 0.15]),
        (['="00501"', '"=""02134"""'], {}, ["00501", "02134"]),
        (["12.50", "12.25", "7.5"], {}, [12.5, 12.25, 7.5]),
        ([*range(6), -666666666], {"missing": -666666666}, [*range(6), None]),
        ([1, 50, 300, 700, 900, 999], {}, [1, 50, 300, 700, 900, 999]),
    ],
)
def test_what_is_settled_is_read_without_a_warning(written, options, expected):
    read = column(*written, **options)
    assert (read.columns["v"], read.warnings) == (expected, {})


@pytest.mark.parametrize(
    "codes", [["016.70", "401.9"], ["250.0", "250.00"], ["12E3", "1234"], ["0", "1", "N"], ["9007199254740993", "1.5"]]
)
def test_codes_keep_their_digits(codes):
    read = column(*codes)
    assert read.columns["v"] == codes
    assert "v" in read.reading.not_numeric


@pytest.mark.parametrize(
    ("usual", "late"),
    [("250.0", "250.00"), ("250.00", "250.0"), ("1.5", "016.70"), ("1.295", "818"), ("1.5", "20%"), ("5%", "5")],
)
def test_a_late_doubt_counts_as_much_as_an_early_one(usual, late):
    values = read_text("k,v\n" + f"1,{usual}\n" * 100_001 + f"1,{late}\n").tables[""]["v"]
    assert (values[0].as_py(), values[-1].as_py()) == (usual, late)


@pytest.mark.parametrize(
    ("written", "options", "words"),
    [
        (["7/16/68", "7/16/85"], {}, "future dates: 'v' in 1 rows.*`top_year`"),
        (["17/10/25"], {}, "could be first"),
        (["21093"], {"types": {"v": "date"}}, "`epoch`"),
        ([52_000, 61_000, -666666666], {}, "'v' has -666666666 in 1 rows.*`missing`"),
        ([18, 25, 40, 67, 99, 85, 999], {}, "'v' has 999 in"),
        ([0.5, 1800.5, 30_000, 41, 7, -999], {}, "'v' has -999 in"),
        ([5, 12, "(1)"], {}, "footnote"),
    ],
)
def test_what_is_read_on_an_assumption_gets_a_warning(written, options, words):
    assert re.search(words, column(*written, **options).warnings["doubtful_values"])


@pytest.mark.parametrize(
    "content", [b"\xef\xbb\xbfid,note,name\n1,a\xff\x81,Zo\xc3\xab\n", "id,note,name\n1,a\0,Zoë\n".encode()]
)
def test_bytes_that_are_no_text_spoil_only_their_column(content):
    read = read_text(content)
    assert (read.columns["id"], read.columns["name"], list(read.reading.ambiguous)) == ([1], ["Zoë"], ["note"])


def test_parquet_keeps_long_ids_and_sets_bad_text_aside(tmp_path):
    arrays = {"id": [decimal.Decimal(2**53 + 1)], "note": pa.array([b"a\xff"]).view(pa.string()), "zip": ['="00501"']}
    pq.write_table(pa.table(arrays), tmp_path / "a.parquet")
    read = read_files(tmp_path / "a.parquet")
    assert read.columns == {"id": [2**53 + 1], "note": [None], "zip": ["00501"]}
    assert "`encoding`" in read.reading.ambiguous["note"]
