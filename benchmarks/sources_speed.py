"""How fast raw files are read, against DuckDB alone on the same generated files.

python benchmarks/sources_speed.py
"""

import shutil
import tempfile
import zipfile
from pathlib import Path

import duckdb
import yaml
from measure import in_fresh_process

from dagster_quasi.assets.sources.base import SourceFile
from dagster_quasi.assets.sources.hcris.cells import standard_cells
from dagster_quasi.assets.sources.hhs import MEASURES
from dagster_quasi.assets.study.plugins import FORMATS
from dagster_quasi.pipelines import templates

duckdb.execute("SET enable_progress_bar = false")

REPORTS, CELLS, LABELS = 6000, 20_000_000, 3_750_000
TEMPLATE = yaml.safe_load((Path(templates.__file__).parent / "cares.yaml").read_text(encoding="utf-8"))


def write_archive(folder):
    """Write an archive the size of a real year's, with the wanted cells scattered among others."""
    reports = f"""SELECT 700000 + r, 2, printf('%02d%04d', 1 + r % 39, 1 + r // 39), NULL, 1,
        '10/01/2017', '09/30/2018',
        '03/20/2019', 'N', 'N', 'M', 10001, 4, '03/12/2019', 'F', NULL, NULL, '02/27/2019'
        FROM range({REPORTS}) t(r)"""
    queries = {"RPT": reports, "NMRC": cell_rows(CELLS, labels=False), "ALPHA": cell_rows(LABELS, labels=True)}
    with zipfile.ZipFile(folder / "HOSP10FY2018.zip", "w", zipfile.ZIP_DEFLATED, compresslevel=1) as archive:
        for member, query in queries.items():
            duckdb.execute(f"COPY ({query}) TO '{folder / member}' (FORMAT csv, HEADER false)")
            archive.write(folder / member, f"HOSP10_2018_{member}.CSV")
            (folder / member).unlink()


def cell_rows(count, *, labels):
    cells = [cell for cell in standard_cells().values() if (cell.kind == "label") == labels]
    addresses = [[cell.worksheet[-1], cell.line, cell.column] for cell in cells]
    sheets = ["A000000", "B000001", "C000001", "D00A183", "S300001", "G300000", "E00A18A"]
    value = "'GENERATED TEXT ' || hash(i) % 100000" if labels else "hash(i) % 1000000"
    each = count // REPORTS + 1
    return f"""SELECT 700000 + i // {each}, cell[1], cell[2], cell[3], {value} FROM (
        SELECT i, i % {each} AS c, coalesce({addresses}[c + 1],
            [{sheets}[1 + c % 7], printf('%03d00', c // 70), printf('%03d01', c // 7 % 10)]) AS cell
        FROM range({count}) t(i))"""


def unzip_and_scan(folder):
    with zipfile.ZipFile(folder / "HOSP10FY2018.zip") as archive:
        archive.extractall(folder / "unzipped")
    for path in (folder / "unzipped").iterdir():
        duckdb.sql(f"SELECT count(COLUMNS(*)) FROM read_csv('{path}', header = false)").fetchall()
    shutil.rmtree(folder / "unzipped")


def read(path, format, **options):
    source = FORMATS[format](**options)
    files = source.select_files([[SourceFile(path.name, path)]])
    source.read(files, lambda name: path.with_name(f"{format}{name}.parquet"), path.parent)


def archive_to_panel(folder):
    read(folder / "HOSP10FY2018.zip", "hcris", fiscal_year=2018, partial_year=True)
    duckdb.execute(f"CREATE VIEW cost_reports AS FROM '{folder}/hcris.parquet'")
    duckdb.execute(f"CREATE VIEW capacity AS SELECT '010001' AS ccn, {', '.join(f'1 AS {name}' for name in MEASURES)}")
    [(hospitals,)] = duckdb.execute(f"COPY ({TEMPLATE['panel']}) TO '{folder}/panel.parquet'").fetchall()
    assert hospitals > 0.99 * REPORTS


def write_table(path, rows, *, european=False):
    amount = "round(hash(i, 3) % 1000000 / 100, 2)"
    amount = f"replace({amount}::VARCHAR, '.', ',')" if european else amount
    settings = "(DELIMITER ';')" if european else ""
    duckdb.execute(
        f"""COPY (SELECT i AS id, hash(i, 1) % 2 AS treated, {amount} AS amount, 'state ' || i % 50 AS state,
            {"hash(i, 2) % 1000" if european else "hash(i, 2) / 2e19"} AS score FROM range({rows}) t(i))
        TO '{path}' {settings}"""
    )


def bare_copy(path, european):
    rows = f"read_csv('{path}', decimal_separator = ',')" if european else f"'{path}'"
    duckdb.execute(f"COPY (FROM {rows}) TO '{path.with_name('bare.parquet')}'")


def compare(label, baseline, ours):
    (base_seconds, _), (seconds, peak) = (min(in_fresh_process(*call) for _ in range(2)) for call in (baseline, ours))
    print(f"| {label} | {base_seconds:.1f} s | {seconds:.1f} s | {seconds / base_seconds:.2f} | {peak:.2f} GB |")


def main():
    print("| Input | DuckDB alone | dagster-quasi | Ratio | Peak memory |\n|---|---|---|---|---|")
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        write_archive(folder)
        compare("HCRIS archive, 20 million cells", (unzip_and_scan, folder), (archive_to_panel, folder))
        for label, file, rows, european in [
            ("CSV, 1 million rows", "units.csv", 10**6, False),
            ("CSV, 10 million rows", "units.csv", 10**7, False),
            ("Parquet, 10 million rows", "units.parquet", 10**7, False),
            ("CSV with decimal commas, 1 million rows", "units.csv", 10**6, True),
        ]:
            write_table(folder / file, rows, european=european)
            compare(label, (bare_copy, folder / file, european), (read, folder / file, "table"))


if __name__ == "__main__":
    main()
