"""Write a random table in a random mix of the forms that agencies publish, and judge what is read back."""

import csv
import datetime as dt
import gzip
import io
import json
import random
from dataclasses import dataclass, field

import openpyxl
import pandas as pd

from dagster_quasi.estimation.errors import InputError
from support.sources import read_text, zipped

PLACES = ["Ohio", "New York", "Côte d'Or", "Utah", "St. Louis, MO", "Isle of Man", "Åre", "Kent"]
JOBS = ["CLERK", "NURSE", 'PIPE 5"', "A|B", "a;b", "two\nlines", "self employed", "O'Neil"]
DATES = ["%Y-%m-%d", "%m/%d/%Y", "%d/%m/%Y", "%d%b%Y", "%d.%m.%Y", "%m/%d/%y", "%d/%m/%y", "%y-%m-%d", "%d-%b-%y"]
DATA_MEMBERS = ["a_data.csv", "licensed.txt", "notes_2020.csv"]
TITLES = [[["Table 1"]], [["Units, by year; provisional"], []], [["Office of Data"], ["Released: 2020-01-31"], []]]
NOTES = [
    [["Source: made-up office"]],
    [["Source:", "Census"]],
    [[], ["Notes:"], ["Counts are rounded."]],
    [["-----"], ["Provisional"], ["1 Counts are rounded, and some are not final."]],
    [["* Provisional figure"]],
    [["(1) Excludes the armed forces"], ["(2) Revised"]],
    [["Data extracted on 12 Mar 2021 from the register"]],
    [[], ["Last updated", "2021-03-12"]],
    [["Copyright 2020 Made-up Office"]],
    [["End"]],
]


@dataclass
class Case:
    rng: random.Random
    forms: list[str] = field(default_factory=list)
    truth: dict[str, list] = field(default_factory=dict)
    cells: dict[str, list[str]] = field(default_factory=dict)
    content: bytes = b""

    def has(self, form, chance):
        if taken := self.rng.random() < chance:
            self.forms.append(form)
        return taken


def make_case(seed):
    case = Case(rng := random.Random(seed))
    container = rng.choice(["text"] * 6 + ["xlsx", "xlsx", "lists", "jsonl", "parquet", "dta"])
    european = container in {"text", "xlsx"} and case.has("european", 0.25)
    rows = rng.choice([8, 15, 40, 350])
    case.forms.append(container)
    ids = rng.choice(["{}", "{:05}", "S{}", "Area {}"])
    case.cells["id"] = [ids.format(n) for n in range(1, rows + 1)]
    case.truth["id"] = list(range(1, rows + 1)) if ids == "{}" else case.cells["id"]
    for kind in rng.sample(sorted(COLUMNS), rng.randint(1, 4)):
        pairs = COLUMNS[kind](case, rows, european)
        blank = rng.choice(["", "NA", ".", "NULL"]) if kind not in {"place", "job", "zip", "diagnosis"} else ""
        holes = rng.sample(range(rows), rng.choice([0, 0, 1, 2]))
        case.truth[kind] = [None if n in holes else value for n, (value, _) in enumerate(pairs)]
        case.cells[kind] = [blank if n in holes else text for n, (_, text) in enumerate(pairs)]
    case.content = WRITERS[container](case, european)
    return case


def _numbers(low, high, digits):
    def column(case, rows, european):
        values = [round(case.rng.uniform(low, high), digits) + 0 for _ in range(rows)]
        grouping, brackets = case.rng.choice(["", ","]), case.has("brackets", 0.15)
        texts = [format(value, f"{grouping}.{digits}f") for value in values]
        texts = [text.translate(str.maketrans(",.", ".,")) if european else text for text in texts]
        texts = [f"({text[1:]})" if brackets and text[0] == "-" else text for text in texts]
        pairs = list(zip(values, texts, strict=True))
        if case.has("sentinel", 0.08):
            pairs[case.rng.randrange(rows)] = (None, case.rng.choice(["-666666666", "-999999999", "999999999"]))
        elif case.has("error cell", 0.05):
            pairs[case.rng.randrange(rows)] = ("an error", case.rng.choice(["#DIV/0!", "#REF!", "#VALUE!"]))
        return pairs

    return column


def _shares(case, rows, european):
    percents = [case.rng.randint(20, 990) for _ in range(rows)]
    signs = ["%"] * rows
    if case.has("some percent signs", 0.3):
        signs[case.rng.randrange(rows)] = ""
    texts = [f"{value / 10}{sign}" for value, sign in zip(percents, signs, strict=True)]
    return [(n / 1000, text.replace(".", ",") if european else text) for n, text in zip(percents, texts, strict=True)]


def _dates(case, rows, _):
    form, first = case.rng.choice(DATES), dt.date(case.rng.choice([1940, 1985, 2015]), 1, 1)
    case.forms.append(form)
    days = [first + dt.timedelta(case.rng.randrange(case.rng.choice([10, 3000]))) for _ in range(rows)]
    return [(day, day.strftime(form)) for day in days]


def _zips(case, rows, _):
    codes = [f"{case.rng.randrange(100, 9999 if n % 3 else 99_999):05}" for n in range(rows)]
    protected = case.has("formulas", 0.5)
    return [(code, f'="{code}"' if protected else code) for code in codes]


def _diagnoses(case, rows, _):
    codes = case.rng.choice([["016.70", "401.9"], ["250.0", "250.00"], ["V10.3", "250.0"]])
    return [(codes[n % 2],) * 2 for n in range(rows)]


def _flags(case, rows, _):
    words = case.rng.choice([("N", "Y"), ("no", "yes"), ("FALSE", "TRUE"), ("0", "1")])
    return [(bool(n % 2), words[n % 2]) for n in range(rows)]


COLUMNS = {
    "staff": _numbers(200, 1800, 0),
    "score": _numbers(0, 100, 0),
    "income": _numbers(-20_000, 90_000, 2),
    "rate": _numbers(-3, 3, 3),
    "share": _shares,
    "day": _dates,
    "zip": _zips,
    "diagnosis": _diagnoses,
    "flag": _flags,
    "place": lambda case, rows, _: [(case.rng.choice(PLACES),) * 2 for _ in range(rows)],
    "job": lambda case, rows, _: [(case.rng.choice(JOBS),) * 2 for _ in range(rows)],
}


def _records(case):
    return [list(row) for row in zip(*case.cells.values(), strict=True)]


def _laid_out(case, records):
    rng, names = case.rng, list(case.cells)
    rows = [*(rng.choice(TITLES) if case.has("title", 0.25) else [])]
    if case.has("upper header", 0.1):
        rows.append(["", "Figures", *[""] * (len(names) - 2)])
    rows.append(names)
    if case.has("labels", 0.1):
        rows.append([f"The {name} of the unit" for name in names])
    rows += records
    if case.has("empty row", 0.1):
        rows.insert(len(rows) - rng.randrange(len(records)), [])
    if case.has("notes", 0.35):
        rows += rng.choice(NOTES)
    return [[*row, *[""] * (len(names) - len(row))] for row in rows] if case.has("padded", 0.5) else rows


def _text(case, european):
    rng = case.rng
    separator, end = rng.choice(";\t|" if european else ",,;\t|"), rng.choice(["\n", "\r\n", "\r"])
    encoding, quoting = rng.choice(["utf-8", "utf-8-sig", "utf-16", "cp1252"]), rng.choice([0, 0, csv.QUOTE_ALL])
    unquoted = "job" in case.cells and separator == "\t" and case.has("stray quotes", 0.7)
    if unquoted:
        jobs = [rng.choice(["CLERK"] * 6 + ['"RETIRED', 'DRIVER"']) for _ in case.cells["job"]]
        case.cells["job"] = case.truth["job"] = jobs

    def written(records):
        lines = []
        for row in _laid_out(case, records):
            csv.writer(line := io.StringIO(), delimiter=separator, quoting=quoting).writerow(row)
            lines.append(separator.join(row) if unquoted else line.getvalue().removesuffix("\r\n"))
        return (end.join(lines) + rng.choice([end, end, ""])).encode(encoding)

    records = _records(case)
    if not case.has("zip", 0.3):
        return gzip.compress(written(records)) if case.has("gzip", 0.1) else written(records)
    half = len(records) // 2 if case.has("two parts", 0.4) else len(records)
    members = {rng.choice(DATA_MEMBERS): written(records[:half])}
    if records[half:]:
        members["part2.csv"] = written(records[half:])
    if case.has("notes file", 0.4):
        members[rng.choice(["README.txt", "about.txt"])] = "Figures are estimates, and may change.\nAsk us for more.\n"
    if case.has("revised copy", 0.15):
        members[rng.choice(["second.csv", "a_data_rv.csv"])] = written(records[:half][:-1])
    return zipped(members)


def _xlsx(case, _):
    stored = {name for name in case.cells if case.rng.random() < 0.7}
    records = _records(case)
    for column, name in enumerate(case.cells):
        for row, value in enumerate(case.truth[name]):
            if name in stored and value is not None and not isinstance(value, str):
                records[row][column] = value
    book = openpyxl.Workbook()
    for row in _laid_out(case, records):
        book.active.append([None if cell == "" else cell for cell in row])
    for cell in (cell for row in book.active for cell in row if cell.data_type == "f"):
        cell.data_type = "s"
    book.save(buffer := io.BytesIO())
    return buffer.getvalue()


def _typed(case):
    """Numbers and dates are stored as such, unless a cell holds something else."""
    frame = pd.DataFrame(case.cells)
    for name, values in case.truth.items():
        if not any(isinstance(value, str) for value in values):
            codes = [float(text) if text.lstrip("-").isdecimal() else None for text in case.cells[name]]
            kept = [code if value is None else value for value, code in zip(values, codes, strict=True)]
            frame[name] = pd.to_datetime(kept) if name == "day" else pd.Series(kept, dtype=float)
    return frame


def _dta(case, _):
    dates = {"day": case.rng.choice(["td", "tc"])} if "day" in case.cells else None
    _typed(case).to_stata(buffer := io.BytesIO(), write_index=False, convert_dates=dates, version=118)
    return buffer.getvalue()


WRITERS = {
    "text": _text,
    "xlsx": _xlsx,
    "dta": _dta,
    "parquet": lambda case, _: _typed(case).to_parquet(index=False),
    "lists": lambda case, _: json.dumps([list(case.cells), *_records(case)]).encode(),
    "jsonl": lambda case, _: "\n".join(
        json.dumps(dict(zip(case.cells, r, strict=True))) for r in _records(case)
    ).encode(),
}


def judge(case):
    """Return `equal`, `refused`, `column refused`, `warned` (the table differs), or the silent differences."""
    try:
        read = read_text(case.content)
    except InputError:
        return "refused"
    columns = {
        name: [value.date() if isinstance(value, dt.datetime) else value for value in values]
        for name, values in read.columns.items()
    }
    wrong = [name for name in {**case.truth, **columns} if columns.get(name) != case.truth.get(name)]
    if not wrong:
        return "equal"
    if len(read.frame) != len(case.truth["id"]) or list(columns) != list(case.truth):
        excused = {"header_rows", "footer_rows", "repeated_files", "uneven_columns"} & set(read.warnings)
        excused |= {name for name in DATA_MEMBERS if name in read.warnings.get("skipped_members", "")}
        return "warned" if excused else f"other rows or columns: {len(read.frame)} rows of {list(columns)}"
    # Text is refused only where a number is needed, so that excuses no other column.
    numeric = {name for name in wrong if any(isinstance(value, int | float) for value in case.truth[name])}
    wrong = [name for name in wrong if name not in {*read.reading.ambiguous, *numeric & set(read.reading.not_numeric)}]
    doubts = " ".join(each.message for each in read.reading.checks if each.status == "warn")
    silent = [name for name in wrong if repr(name) not in doubts]
    return f"other values in {silent}" if silent else "warned" if wrong else "column refused"
