"""A file as people really save it gives the clean file's estimates."""

import bz2
import csv
import gzip
import lzma
import tarfile

import numpy as np
import pandas as pd
import pyreadstat
import pytest

from support.sas import write_sas7bdat
from support.sources import read_files, zipped
from support.studies import run_study, write_study

RNG = np.random.default_rng(0)
CLEAN = pd.DataFrame(
    {
        "id": np.arange(1, 201),
        "x": RNG.integers(-999, 1000, 200) / 1000,
        "y": RNG.integers(-400_000, 400_000, 200) / 100,
        "took": RNG.integers(0, 2, 200),
    }
)
CLEAN.loc[[5, 17], "y"] = np.nan
TEXT = CLEAN.to_csv(index=False, lineterminator="\n")
NOTED = CLEAN.assign(note="Zoë paid €5 – “late”").to_csv(index=False)


def spelled(column, spell, **settings):
    values = [spell(value) if value == value else "" for value in CLEAN[column]]
    return CLEAN.assign(**{column: values}).to_csv(index=False, **settings)


def european(number):
    return f"{number:,.2f}".translate(str.maketrans(",.", ".,"))


def tarred(path):
    (plain := path.with_name("plain")).write_text(TEXT)
    with tarfile.open(path, "w:gz") as archive:
        archive.add(plain, "data/units.csv")
    plain.unlink()


def stata_with_labels(path):
    frame = CLEAN.astype({"y": object, "took": "int32"})
    frame.loc[5, "y"] = "a"
    labels = {"took": {0: "No", 1: "Yes"}}
    pyreadstat.write_dta(frame, path, variable_value_labels=labels, missing_user_values={"y": ["a"]})


def workbook_with_title(path):
    with pd.ExcelWriter(path) as book:
        pd.DataFrame({"Read me": ["Figures are provisional."]}).to_excel(book, sheet_name="Notes", index=False)
        CLEAN.to_excel(book, sheet_name="Data", index=False, startrow=3, startcol=1)
        book.sheets["Data"]["B1"] = "Table 1: Units"


FORMS = {
    "tab.txt": TEXT.replace(",", "\t"),
    "semicolon.csv": TEXT.replace(",", ";"),
    "pipe.csv": TEXT.replace(",", "|"),
    "sep-line.csv": "sep=;\r\n" + TEXT.replace(",", ";"),
    "crlf.csv": TEXT.replace("\n", "\r\n"),
    "cr.csv": TEXT.replace("\n", "\r"),
    "mixed-line-ends.csv": TEXT.replace("\n", "\r\n", 50),
    "no-last-line-end.csv": TEXT.rstrip(),
    "title.csv": "Units, by score\nReleased 2020\n\n" + TEXT,
    "title-with-commas.csv": "Units of 2020, by score, provisional, all states\n" + TEXT,
    "padded-title.csv": "Units,,,\nReleased:,2020-01-01,,\n,,,\n" + TEXT,
    "notes-and-total.csv": TEXT + "Total,,123.5,99\n\nSource: the agency\n",
    "empty-rows.csv": TEXT.replace("\n7,", "\n\n,,,\n  \n7,") + ",,,\n\n",
    "empty-columns.csv": "".join(f",{line},,\n" for line in TEXT.splitlines()),
    "quoted-breaks.csv": CLEAN.assign(note='two\r\n"lines", here').to_csv(index=False),
    "index.csv": CLEAN.to_csv(),
    "r-row-names.txt": CLEAN.set_axis(range(1, 201)).to_csv(sep="\t", index_label=False),
    "all-quoted.csv": CLEAN.to_csv(index=False, quoting=csv.QUOTE_ALL),
    "spaces.csv": TEXT.replace(",", " , "),
    "header-case.CSV": TEXT.replace("id,x,y,took", " ID,X ,\u00a0Y,Took"),
    "moved.csv": CLEAN.assign(extra="a")[["y", "extra", "took", "x", "id"]].to_csv(index=False),
    "año [1] it's.csv": TEXT,
    **{f"{name}.csv": NOTED.encode(name) for name in ["utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "cp1252"]},
    "latin-1.csv": NOTED.encode("latin-1", "replace"),
    "thousands.csv": spelled("y", "{:,.2f}".format),
    "european.csv": spelled("y", european, sep=";", decimal=","),
    "dollars.csv": spelled("y", lambda y: f"${y:,.2f}" if y >= 0 else f"(${-y:,.2f})"),
    "exponent.csv": spelled("y", "{:.6E}".format),
    "unicode-minus.csv": TEXT.replace("-", "−"),
    "percent.csv": spelled("x", "{:.1%}".format),
    **{
        f"missing-{index}.csv": CLEAN.to_csv(index=False, na_rep=mark)
        for index, mark in enumerate(["NA", "N/A", "NaN", "NULL", ".", "#N/A", ".a"])
    },
    **{
        f"{yes}.csv": spelled("took", [no, yes].__getitem__)
        for no, yes in [("N", "Y"), ("no", "yes"), ("FALSE", "TRUE")]
    },
    "units.csv.gz": gzip.compress(TEXT.encode()),
    "units.csv.bz2": bz2.compress(TEXT.encode()),
    "units.csv.xz": lzma.compress(TEXT.encode()),
    "strays.zip": zipped({"../a/units.csv": TEXT, "__MACOSX/._units.csv": "\0", ".DS_Store": "\0", "README.txt": "Hi"}),
    "two-files.zip": zipped(
        {"1.csv": CLEAN[:90].to_csv(index=False), "2.tsv": CLEAN[90:].iloc[:, ::-1].to_csv(sep="\t")}
    ),
    "units.tar.gz": tarred,
    "units.parquet": CLEAN.to_parquet,
    "units.jsonl": CLEAN.to_json(orient="records", lines=True),
    "units.json": "\ufeff" + CLEAN.to_json(orient="records", indent=2),
    "units.dta": stata_with_labels,
    "old.dta": lambda path: CLEAN.to_stata(path, version=114, write_index=False),
    "units.xpt": lambda path: pyreadstat.write_xport(CLEAN, path),
    "units.sav": lambda path: pyreadstat.write_sav(CLEAN, path),
    "units.sas7bdat": lambda path: write_sas7bdat(CLEAN, path),
    "units.xlsx": workbook_with_title,
}


def estimates(folder, name, content):
    rule = {"sql": "x >= 0", "inputs": ["x"]}
    keys = {"id": "id", "treatment": "took", "outcomes": ["y"], "designs": {"qps": {"deltas": [0.5]}}}
    write_study(folder, sources={"units": {"files": "*"}}, rule=rule, **keys)
    path = folder / "data" / name
    content(path) if callable(content) else path.write_bytes(content.encode() if isinstance(content, str) else content)
    return run_study(folder)["estimates"]


@pytest.fixture(scope="module")
def clean_estimates(tmp_path_factory):
    table = estimates(tmp_path_factory.mktemp("clean"), "units.csv", TEXT)
    assert table["estimate"].notna().all()
    return table


@pytest.mark.system
@pytest.mark.parametrize("name", FORMS)
def test_gives_the_clean_values_and_estimates(name, tmp_path, clean_estimates):
    found = estimates(tmp_path, name, FORMS[name])

    read = read_files(tmp_path / "data" / name)
    assert set(read.warnings) == {"notes-and-total.csv": {"footer_rows"}, "two-files.zip": {"uneven_columns"}}.get(
        name, set()
    )
    values = read.frame.rename(columns=str.lower)[list(CLEAN)]
    pd.testing.assert_frame_equal(values.astype(float), CLEAN.astype(float), check_exact=True)
    pd.testing.assert_frame_equal(found, clean_estimates, rtol=1e-12)


def test_the_sas_fixture_is_one_that_pandas_reads_too(tmp_path):
    write_sas7bdat(CLEAN, tmp_path / "units.sas7bdat")
    pd.testing.assert_frame_equal(pd.read_sas(tmp_path / "units.sas7bdat"), CLEAN.astype(float))
