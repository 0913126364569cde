"""Dates and text in the files of Stata, SAS and SPSS."""

import datetime as dt
import struct

import pandas as pd
import pyreadstat
import pytest

from dagster_quasi.estimation.errors import InputError
from support.sources import read_files

DAY, MOMENT = dt.date(2017, 10, 1), dt.datetime(2017, 10, 1, 13, 30)
DAYS, CLOCK = 21_093, 48_600
SECONDS, SPSS_SECONDS = DAYS * 86_400 + CLOCK, (DAY - dt.date(1582, 10, 14)).days * 86_400
FORMATS = {
    pyreadstat.write_dta: {
        **dict.fromkeys(["%td", "%tdnn/dd/CCYY", "%-tdDD_Mon_YY", "%d", "%dM_d,_CY"], (DAYS, DAY)),
        **dict.fromkeys(["%tc", "%tcCCYY.NN.DD_HH:MM"], (SECONDS * 1000, MOMENT)),
        "%tC": ((SECONDS + 27) * 1000, MOMENT),
        "%tcHH:MM": (CLOCK * 1000, MOMENT.time()),
        "%tw": (57 * 52 + 39, DAY),
        "%tmMon_CCYY": (693, DAY),
        "%tm": (-1, dt.date(1959, 12, 1)),
        "%tq": (231, DAY),
        "%th": (115, dt.date(2017, 7, 1)),
        **dict.fromkeys(["%ty", "%9.0g", "%tg"], (2017, 2017)),
    },
    pyreadstat.write_xport: {
        **dict.fromkeys(["DATE9.", "YYMMDDN8.", "WORDDATE18.", "MONYY7.", "YYQ6.", "JULIAN7.", "YEAR4."], (DAYS, DAY)),
        **dict.fromkeys(["EURDFDD10.", "NLDATE20.", "E8601DA10.", "MMYYS7."], (DAYS, DAY)),
        **dict.fromkeys(["DATETIME22.3", "E8601DZ25.", "NLDATM30.", "TOD8."], (SECONDS, MOMENT)),
        **dict.fromkeys(["DTDATE9.", "E8601DN10."], (SECONDS, DAY)),
        "HHMM5.": (CLOCK, MOMENT.time()),
        "TIME9.": (100_000, 100_000),
        "DOLLAR12.2": (DAYS, DAYS),
    },
    pyreadstat.write_sav: {
        **dict.fromkeys(["DATE11", "ADATE10", "SDATE10", "QYR8", "MOYR8", "WKYR10"], (SPSS_SECONDS, DAY)),
        **dict.fromkeys(["DATETIME20", "YMDHMS19"], (SPSS_SECONDS + CLOCK, MOMENT)),
        "TIME8": (CLOCK, MOMENT.time()),
        "DTIME11": (100_000, 100_000),
        "WKDAY3": (3, 3),
    },
}


def write(writer, path, values, formats):
    frame = pd.DataFrame({f"v{n}": [float(value), None] for n, value in enumerate(values)}).assign(id=[1.0, 2.0])
    writer(frame, path, variable_format={f"v{n}": each for n, each in enumerate(formats) if each})
    return path


@pytest.mark.parametrize("writer", FORMATS)
def test_every_date_format(writer, tmp_path):
    cases = FORMATS[writer]
    read = read_files(write(writer, tmp_path / "a", [stored for stored, _ in cases.values()], cases))
    assert dict(zip(cases, read.columns.values(), strict=False)) == {
        display: [expected, None] for display, (_, expected) in cases.items()
    }


def test_declared_types_meet_the_format(tmp_path):
    path = write(pyreadstat.write_dta, tmp_path / "a", [DAYS, 693, 2017, DAYS], ["%tdnn/dd/CCYY", "%tm", "%ty", None])
    read = read_files(path, types={"v0": "date", "month": "integer", "v2": "date"}, columns={"month": "v1"})
    assert [values[0] for values in read.columns.values()][:3] == [DAY, 693, dt.date(2017, 1, 1)]
    with pytest.raises(InputError, match=r"numbers with no date format.*`epoch`"):
        read_files(path, types={"v3": "date"})
    assert read_files(path, types={"v3": "date"}, epoch="1960-01-01").columns["v3"] == [DAY, None]


def test_numbers_that_fit_no_calendar_stop_only_their_use(tmp_path):
    read = read_files(write(pyreadstat.write_dta, tmp_path / "a", [1e12, 5], ["%td", "%tbnyse"]))
    assert list(read.reading.ambiguous) == ["v0", "v1"]


@pytest.mark.parametrize("writer", [pyreadstat.write_dta, pyreadstat.write_sav, pyreadstat.write_xport])
def test_undecodable_text_spoils_only_its_column(writer, tmp_path):
    writer(pd.DataFrame({"name": ["Zoë", "Li"], "cut": ["Zoë", "abcd"], "old": ["CafX", "x"]}), path := tmp_path / "a")
    path.write_bytes(path.read_bytes().replace(b"abcd", b"a\x81\xffd").replace(b"CafX", b"Caf\xe9"))
    read = read_files(path)
    assert (read.columns["name"], read.columns["old"]) == (["Zoë", "Li"], ["Café", "x"])
    assert list(read.reading.ambiguous) == ["cut"]


@pytest.mark.parametrize("release", [102, 103, 104, 105])
def test_early_stata_releases(release, tmp_path):
    count = struct.pack("<H" if release == 102 else "<I", 2)
    header = bytes([release, 0 if release == 102 else 2, 1, 0]) + struct.pack("<H", 2) + count + bytes(32)
    formats = b"%9.0g".ljust(12 if release == 105 else 7, b"\0") * 2
    names = b"id".ljust(9, b"\0") + b"x".ljust(9, b"\0")
    stamp, expansion = (bytes(18), bytes(3)) if release == 105 else (b"", b"")
    rows = struct.pack("<ifif", 1, 2.8, 2, 2.0**127)
    (tmp_path / "a").write_bytes(
        header + stamp + b"lf" + names + bytes(6) + formats + bytes(18 + 64) + expansion + rows
    )
    assert read_files(tmp_path / "a").columns == {"id": [1, 2], "x": [2.8, None]}
