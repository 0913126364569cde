"""An archive's tables are read once each, and whatever else it holds is named."""

import gzip

import pytest

from dagster_quasi.estimation.errors import InputError
from support.sources import read_text, zipped


def table(ids, value=lambda n: n * 1.5, **constants):
    header = ",".join(["id", "y", *constants])
    return header + "\n" + "".join(",".join(map(str, [n, value(n), *constants.values()])) + "\n" for n in ids)


FIRST, SECOND = table(range(1, 21)), table(range(21, 41))
NOTES = "Figures are estimates, and may change.\n\nAsk the office for more.\n"


@pytest.mark.parametrize("name", ["licensed_homes.csv", "license.csv", "dictionary_sales.txt", "notes_2020.csv"])
def test_a_table_is_read_whatever_its_name(name):
    read = read_text(zipped({name: FIRST, "unlicensed_homes.csv": SECOND}))
    assert (sorted(read.columns["id"]), read.warnings) == (list(range(1, 41)), {})


@pytest.mark.parametrize(
    ("name", "content", "status"),
    [
        ("T-Table-Notes.txt", NOTES, "warn"),
        ("about.txt", NOTES, "warn"),
        ("T-Column-Metadata.csv", "Column,Label\nid,The unit\n", "warn"),
        ("README.txt", NOTES, "pass"),
        ("guide.pdf", "%PDF-1.7", "pass"),
    ],
)
def test_what_is_skipped_is_named(name, content, status):
    archive = zipped({"T-Data.csv": FIRST, name: content})
    read = read_text(archive)
    check = read.check("skipped_members")
    assert (len(read.frame), check.status, name in check.message) == (20, status, True)
    settled = read_text(archive, members="*-data.csv")
    assert (settled.columns, settled.warnings) == (read.columns, {})


def test_a_table_of_quoted_phrases_is_not_taken_for_notes():
    rows = "".join(f'Area {n},"{"a, " * (n % 4)}b"\n' for n in range(9))
    assert len(read_text(zipped({"license.txt": f"id,y\n{rows}* Provisional", "b.csv": FIRST})).frame) == 29


def test_a_damaged_table_is_not_taken_for_notes():
    with pytest.raises(InputError, match=r"b\.txt, row 22: expected 2"):
        read_text(zipped({"a.txt": FIRST, "b.txt": SECOND + "41"}))


@pytest.mark.parametrize(
    ("name", "content"),
    [
        ("ef_rv.csv", table(range(100, 120))),
        ("other.csv", table(range(1, 21), lambda n: n * 1.5 + 1)),
        ("other.csv", FIRST + "21,2\n"),
    ],
)
def test_a_revised_copy_gets_a_warning(name, content):
    archive = zipped({"ef.csv": FIRST, name: content})
    assert "`members`" in read_text(archive).check("repeated_files", "revisions").message
    assert len(read_text(archive, members=["ef.csv"]).frame) == 20


def test_years_of_a_panel_are_no_copies():
    assert read_text(zipped({f"{year}.csv": table(range(20), year=year) for year in (2019, 2020)})).warnings == {}


@pytest.mark.filterwarnings("ignore:Duplicate name")
def test_two_members_of_one_name_are_both_read():
    class Twice(dict):
        def items(self):
            return [("a.csv", FIRST), ("a.csv", SECOND)]

    assert sorted(read_text(zipped(Twice())).columns["id"]) == list(range(1, 41))


def test_members_reach_into_inner_archives_or_are_refused():
    archive = zipped({"inner.zip": zipped({"d/a.csv": FIRST, "d/b.csv": SECOND}), "c.csv.gz": gzip.compress(b"x\n1\n")})
    assert read_text(archive, members="c.csv.gz").columns == {"x": [1]}
    assert len(read_text(archive, members="inner.zip").frame) == 40
    assert (
        read_text(zipped({"inner.zip": zipped({"a.csv": FIRST, "d/b.csv": SECOND})}), members="b.csv").frame["id"][0]
        == 21
    )
    with pytest.raises(InputError, match=r"matches `members` \(z\*\); it holds a\.csv"):
        read_text(zipped({"a.csv": FIRST}), members="z*")


@pytest.mark.parametrize(
    ("first", "second", "message"),
    [
        ("20%", "20", "percent signs in"),
        ("$5", "€5", "one currency"),
        ("1.295", '"0,5"', "`decimal`"),
        ("2017-10-01", "43009", "holds dates in"),
        ("Y", "2", "yes and no"),
    ],
)
def test_files_that_disagree_about_a_column(first, second, message):
    read = read_text(zipped({"a.csv": f"id,v\n1,{first}\n", "b.csv": f"id,v\n2,{second}\n"}))
    assert message in read.reading.ambiguous["v"]


def test_another_unit_and_lost_zeros_across_files():
    shares, percents = table(range(20), lambda n: 0.3 + n / 50), table(range(20, 40), lambda n: 30.5 + n)
    assert (
        "as if in another unit" in read_text(zipped({"a.csv": shares, "b.csv": percents})).warnings["doubtful_values"]
    )
    read = read_text(zipped({"a.csv": "zip,y\n00501,1\n", "b.csv": "zip,y\n2134,1\n"}))
    assert "lost them in data.csv/b.csv" in read.warnings["doubtful_values"]


def test_short_years_in_one_member_and_text_in_another_leave_the_column_unusable():
    read = read_text(zipped({"a.csv": "id,day\n1,7/16/52\n2,7/17/52\n", "b.csv": "id,day\n3,soon\n4,later\n"}))
    assert read.columns["day"][0] == "7/16/52"
    assert "holds dates in" in read.reading.ambiguous["day"]
