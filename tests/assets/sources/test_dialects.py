"""Random tables in random dialects read back as the same values or are refused, never as other values."""

import csv
import gzip
import io
from dataclasses import dataclass

import pytest
from hypothesis import event, given, settings
from hypothesis import strategies as st

from dagster_quasi.estimation.errors import InputError
from support.sources import read_text


@dataclass
class Dialect:
    separator: str
    line_end: str
    quoting: int
    encoding: str
    european: bool
    grouped: bool
    accounting: bool
    missing: str
    date_format: str
    flags: tuple[str, str]
    title: str
    packed: bool


DIALECTS = st.builds(
    Dialect,
    separator=st.sampled_from(",;\t|"),
    line_end=st.sampled_from(["\n", "\r\n", "\r"]),
    quoting=st.sampled_from([csv.QUOTE_MINIMAL, csv.QUOTE_ALL]),
    encoding=st.sampled_from(["utf-8", "utf-8-sig", "utf-16", "cp1252"]),
    missing=st.sampled_from(["", "NA", "N/A", "NaN", "NULL", ".", "#N/A"]),
    date_format=st.sampled_from(["%Y-%m-%d", "%m/%d/%Y", "%d/%m/%Y", "%Y/%m/%d", "%d%b%Y", "%d.%m.%Y"]),
    flags=st.sampled_from([("0", "1"), ("N", "Y"), ("no", "yes"), ("FALSE", "TRUE")]),
    title=st.sampled_from(["", "", "Table 1", "Units, by year; provisional"]),
)
KINDS = {
    "whole": st.integers(-(10**7), 10**7),
    "thousands": st.integers(1000, 99_999),
    "money": st.integers(-(10**9), 10**9).map(lambda cents: cents / 100),
    "milli": st.integers(-99_999, 99_999).map(lambda units: units / 1000),
    "date": st.dates(),
    "flag": st.booleans(),
    "text": st.text("ab é€,;|\t\"'\n=1", max_size=8).map(lambda text: f"w{text}w"),
}
KINDS["date"] = KINDS["date"].map(lambda day: day.replace(year=2020))
DIGITS = {"whole": 0, "thousands": 0, "money": 2, "milli": 3}


@st.composite
def tables(draw):
    rows = draw(st.integers(1, 8))
    kinds = draw(st.lists(st.sampled_from(list(KINDS)), min_size=1, max_size=4))
    columns = {
        f"{kind}_{n}": draw(st.lists(KINDS[kind] | st.none(), min_size=rows, max_size=rows))
        for n, kind in enumerate(kinds)
    }
    return {"id": [f"0{row}" for row in range(rows)], **columns}


def spell(value, kind, dialect):
    if kind in {"id", "text"}:
        return value or ""
    if value is None:
        return dialect.missing
    if kind == "date":
        return value.strftime(dialect.date_format)
    if kind == "flag":
        return dialect.flags[value]
    text = format(value, f"{',' * dialect.grouped}.{DIGITS[kind]}f")
    text = text.translate(str.maketrans(",.", ".,")) if dialect.european else text
    return f"({text[1:]})" if dialect.accounting and value < 0 else text


def written(table, dialect):
    lines = []
    cells = [[spell(value, name.split("_")[0], dialect) for value in values] for name, values in table.items()]
    for row in [*([[dialect.title], []] if dialect.title else []), list(table), *zip(*cells, strict=True)]:
        csv.writer(line := io.StringIO(), delimiter=dialect.separator, quoting=dialect.quoting).writerow(row)
        lines.append(line.getvalue().removesuffix("\r\n") + dialect.line_end)
    content = "".join(lines).encode(dialect.encoding)
    return gzip.compress(content) if dialect.packed else content


def could_be_a_plain_decimal(name, dialect):
    """1.234 alone, in a file that nothing else marks as European, is byte for byte an ordinary decimal."""
    return dialect.european and dialect.grouped and dialect.separator != ";" and name.startswith(("whole", "thousands"))


@pytest.mark.system
@settings(max_examples=60)
@given(tables(), DIALECTS)
def test_values_come_back_or_are_refused(table, dialect):
    try:
        read = read_text(written(table, dialect))
    except InputError as error:
        raise AssertionError("an ordinary file was refused whole") from error
    assert list(read.columns) == list(table)
    for name, values in table.items():
        if name in read.reading.ambiguous or could_be_a_plain_decimal(name, dialect):
            event("needs a key")
            keys = {"decimal": "," if dialect.european else ".", "date_format": dialect.date_format}
            assert read_text(written(table, dialect), **keys).columns[name] == values
        else:
            assert read.columns[name] == values
