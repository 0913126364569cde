import datetime as dt

import pytest

from dagster_quasi.estimation.errors import InputError
from support.hospitals import HHS_SUMS, write_hhs
from support.sources import read_files

ROWS = [
    ("a", "2022-09-16", "010001", "99"),
    ("a", "2022-09-23", "10001", "10"),
    ("b", "2022-09-23", "050515", "4"),
    ("c", "2022-09-23", "050515", "5"),
    ("d", "2022-09-23", "050515", "-999999.0"),
    ("e", "2022-09-23", "04T027", "-999999"),
    ("f", "2022-09-23", "060001", "-7"),
    ("g", "2022-09-23", "070001", "0"),
    ("h", "2022-09-23", "NA", "8"),
]


def test_one_row_a_ccn_for_the_latest_week(tmp_path):
    read = read_files(write_hhs(tmp_path / "hhs.csv", ROWS), format="hhs", measures={"mine": HHS_SUMS[1]})
    expected = {"010001": 10, "04T027": None, "050515": 9, "060001": None, "070001": 0}
    for name in ["covid_icu", "mine"]:
        assert dict(zip(read.columns["ccn"], read.columns[name], strict=True)) == expected
    assert read.reading.notes["week"] == "2022-09-23"
    assert "2022-09-23, the latest" in read.check("week").message
    assert read.reading.notes["rows"] == {
        "read": 9,
        "other_weeks": 1,
        "no_ccn": 1,
        "duplicate": 0,
        "used": 7,
        "hospitals": 5,
    }
    assert read.check("suppressed_values", "covid_icu").value == 2
    assert read.check("impossible_values", "covid_icu").value == 1


def test_a_week_is_chosen_or_refused_with_those_at_hand(tmp_path):
    path = write_hhs(tmp_path / "hhs.csv", ROWS)
    assert read_files(path, format="hhs", week="2022-09-16").columns["covid_inpatients"] == [99]
    with pytest.raises(InputError, match=r"hhs\.csv: `week` is 2020-07-31.*2022-09-16, 2022-09-23"):
        read_files(path, format="hhs", week="2020-07-31")


@pytest.mark.parametrize("week", ["2022/10/07", "10/7/22", "10/07/2022 12:00:00 AM", "07OCT2022", "44841"])
def test_weeks_are_month_first_and_commas_group_thousands(week, tmp_path):
    read = read_files(write_hhs(tmp_path / "hhs.csv", [("a", week, "010001", "1,234")]), format="hhs")
    assert (read.columns["week"], read.columns["covid_icu"]) == ([dt.date(2022, 10, 7)], [1234])


def test_a_week_in_two_downloads_counts_once(tmp_path):
    paths = [write_hhs(tmp_path / f"hhs-{n}.csv", [("a", "2022-09-23", "010001", n)]) for n in (10, 9)]
    read = read_files(*paths, format="hhs")
    assert read.columns["covid_icu"] == [10]
    assert read.check("duplicate_rows").status == "warn"


def test_text_in_a_count_is_refused(tmp_path):
    with pytest.raises(InputError, match=r"hhs\.csv, row 11: column 'total_adult.*holds '<4'"):
        read_files(write_hhs(tmp_path / "hhs.csv", [*ROWS, ("i", "2022-09-23", "080001", "<4")]), format="hhs")


def test_a_part_above_its_whole_is_counted_and_named(tmp_path):
    rows = ["a,2020-12-25,010001,41,90,5,4", "b,2020-12-25,010002,42,11,80,4", "c,2020-12-25,010003,-999999,0,4,0"]
    (tmp_path / "hhs.csv").write_text("\n".join([",".join(["hospital_pk,collection_week,ccn", *HHS_SUMS]), *rows]))
    read = read_files(tmp_path / "hhs.csv", format="hhs")
    found = {each.subject: each for each in read.reading.checks if each.check == "impossible_values" and each.value}
    assert {name: each.value for name, each in found.items()} == {"covid_inpatients_confirmed": 1, "covid_icu": 1}
    assert "CCN 010002" in found["covid_icu"].message
