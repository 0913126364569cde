"""Rows that aren't data are left out or named, and no record is lost to them."""

import pytest

from dagster_quasi.estimation.errors import InputError
from support.sources import read_text

IDS = list(range(1, 13))
RECORDS = "".join(f"{n},{40 + n},{n}.25\n" for n in IDS)
TABLE = "id,score,y\n" + RECORDS
NAMED = "state,score,y\n" + "".join(f"{name},{n},{n}.25\n" for n, name in enumerate(["Ohio", "New York", "Utah"] * 4))


@pytest.mark.parametrize("table", [TABLE, NAMED], ids=["ids", "names"])
@pytest.mark.parametrize(
    "notes",
    [
        "Source: made-up office,,\n",
        "Source: made-up office, 2019, 2020",
        "Source:,Census,\n",
        "\nNotes:\nCounts are rounded.\n",
        "-----\nCounts are rounded, and some, marked, are not final.\nRounded\n",
        "---,---,---\nProvisional\n",
        "* Provisional figure,,\n",
        "Counts were rounded to the nearest five,,\n",
        "(12 rows affected)\n",
        "\n1,Figures are not final,\n",
        'Total,99,5\n\n"Rounded" means to the nearest five\n',
        '"---"\n' + '"Dataset: deaths by cause"\n' * 150,
    ],
)
def test_notes_are_left_out_with_a_warning_that_gives_the_key(table, notes):
    read, expected = read_text(table + notes), read_text(table).columns
    assert read.columns == expected
    count = len(notes.strip().splitlines())
    assert f"`footer_rows: {count}`" in read.warnings["footer_rows"]
    settled = read_text(table + notes, footer_rows=count)
    assert (settled.columns, settled.warnings) == (expected, {})


@pytest.mark.parametrize(
    ("table", "last"), [(TABLE, "13,,"), (NAMED, "Iowa,,"), (NAMED, "* Iowa,1,2"), (NAMED, "Al,x,x")]
)
def test_a_sparse_last_record_stays(table, last):
    read = read_text(f"{table}{last}\n")
    assert (len(read.frame), read.warnings) == (13, {})


@pytest.mark.parametrize("text", [NAMED + "New Mexico,,\n", TABLE + "All schools,50,3\n", NAMED + "Total (all),5,3\n"])
def test_a_doubtful_last_row_stays_with_a_warning(text):
    read = read_text(text)
    assert len(read.frame) == 13
    assert "row 14 was kept" in read.warnings["footer_rows"]
    assert read_text(text, footer_rows=0).warnings == {}


def test_a_total_is_known_by_its_sum():
    assert (
        "the first of 13"
        in read_text(f"id,score,y\n0,{sum(40 + n for n in IDS)},1\n{RECORDS}").warnings["doubtful_values"]
    )


def test_a_declared_footer_that_has_shrunk_is_noticed():
    assert "leaves out row 13" in read_text(TABLE + "Source: us\n", footer_rows=2).warnings["footer_rows"]


@pytest.mark.parametrize(
    ("text", "cut_off"), [(TABLE + "13,5", True), (TABLE + "13,5\n", False), ("a,b\n1\n2,3", False)]
)
def test_only_a_file_that_ends_inside_a_row_may_be_cut_off(text, cut_off):
    with pytest.raises(InputError, match=r"expected . values but found") as refusal:
        read_text(text)
    assert ("cut off" in str(refusal.value)) == cut_off


@pytest.mark.parametrize(("first", "options"), [("S0,SUPP,NE", {}), ("Alpha,zz,qq", {"missing": ["zz", "qq"]})])
def test_a_first_row_of_marks_is_no_header(first, options):
    read = read_text(f"School id,Mean score,Pass rate\n{first}\n{RECORDS}", **options)
    assert (list(read.columns), len(read.frame), read.warnings) == (["School id", "Mean score", "Pass rate"], 13, {})


def test_a_full_row_above_the_header_is_named():
    text = "The unit,Its score,Its pay\n" + TABLE
    assert "row 1, which is as wide" in read_text(text).warnings["header_rows"]
    assert read_text(text, header_row=2).warnings == {}


@pytest.mark.parametrize("labels", ["Geography,Estimate!!Score,Estimate!!Earnings", ",(points),", "(1),(2),(3)"])
def test_labels_under_the_header_name_their_key(labels):
    text = f"id,score,y\n{labels}\n{RECORDS}"
    read = read_text(text)
    assert "`skip_rows: [2]`" in read.warnings["header_rows"]
    assert "(1)" in labels or "`skip_rows: [2]`" in read.reading.not_numeric["score"]
    settled = read_text(text, skip_rows=[2])
    assert (settled.columns, settled.warnings) == (read_text(TABLE).columns, {})


@pytest.mark.parametrize(
    ("header", "names"),
    [
        (",2019,,2020,\nid,n,y,n,y", ["id", "2019 n", "2019 y", "2020 n", "2020 y"]),
        ("id,Score,,Pay,\n,math,reading,gross,net", ["id", "math", "reading", "gross", "net"]),
        ("id,Score,,Pay,\n,2019,2020,2019,2020", ["id", "Score 2019", "Score 2020", "Pay 2019", "Pay 2020"]),
        ("id,All,,,\n,Men,,Women,\n,n,y,n,y", ["id", "All Men n", "All Men y", "All Women n", "All Women y"]),
        (",A,A,B,B\n,n,y,n,y\nid,,,,", ["id", "A n", "A y", "B n", "B y"]),
        (",Scores,,Pay,\nid,a,b,c,d", ["id", "a", "b", "c", "d"]),
        ("id,a,b,c,d\n--,---,---,---,---", ["id", "a", "b", "c", "d"]),
    ],
)
def test_a_header_of_several_rows(header, names):
    read = read_text(f"Table 1\n\n{header}\n" + "".join(f"{n},1.5,2,3,4\n" for n in IDS))
    assert list(read.columns) == names
    assert read.columns["id"] == IDS


def test_declared_header_rows_give_names_in_full():
    read = read_text("id,Score,\n,math,reading\n" + RECORDS, header_row=[1, 2])
    assert (list(read.columns), read.warnings) == (["id", "Score math", "Score reading"], {})


@pytest.mark.parametrize("rows", [12, 60_000])
@pytest.mark.parametrize("closed", ['DRIVER"', "DRIVER"])
def test_stray_quotation_marks_swallow_no_row(closed, rows):
    jobs = ["CLERK"] * rows
    jobs[-9], jobs[-3] = '"RETIRED', closed
    text = "id|job|y\n" + "".join(f"{n}|{job}|1.5\n" for n, job in enumerate(jobs))
    with pytest.raises(InputError, match=rf"row {rows - 7}: a quotation mark joins.*`quote: none`"):
        read_text(text)
    assert read_text(text, quote="none").columns["job"] == jobs


def test_a_declared_quote_is_believed():
    assert read_text('a,b\n1,"x\n2,y"\n', quote='"').columns == {"a": [1], "b": ["x\n2,y"]}
    assert read_text("a,b\n'x,''y',\"\n", quote="'").columns == {"a": ["x,'y"], "b": ['"']}


def test_json_as_a_list_of_lists():
    assert read_text('[["id","y"],\n["01","1.5"],\n["02",null]]').columns == {"id": ["01", "02"], "y": [1.5, None]}
    for text, message in [('[["a","b"],[1,2],[3]]', "record 3: expected 2"), ("[[1,2],[3,4]]", "the columns' names")]:
        with pytest.raises(InputError, match=message):
            read_text(text)


def test_stray_quotation_marks_do_not_make_a_decimal_comma_the_separator():
    jobs = ['"RETIRED', "CLERK", "CLERK", 'DRIVER"'] * 3
    with pytest.raises(InputError, match="`quote: none`"):
        read_text("id\trate\tjob\n" + "".join(f"{n}\t0,{n}5\t{job}\n" for n, job in enumerate(jobs)))
