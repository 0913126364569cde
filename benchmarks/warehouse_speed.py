"""Fetch a million generated rows from PostgreSQL, run a study on them, and export to it, against psycopg's own read."""

import os
import tempfile
from pathlib import Path

import psycopg
import simulation  # noqa: F401 - makes the tests' helpers importable
from measure import in_fresh_process

from dagster_quasi.assets.study.loading import load_study
from dagster_quasi.assets.vintages.folders import list_vintages
from dagster_quasi.pipelines.automation.fetch import fetch
from support.pipeline import small_study
from support.servers import postgres

ROWS = 1_000_000
CLAIMS = f"""CREATE TABLE claims AS SELECT id, x, x + (x >= 0)::int + random() AS y, 'state ' || id % 50 AS state,
    (random() * 1000)::numeric(8, 2) AS paid, DATE '2020-01-01' + id % 900 AS filed
    FROM (SELECT id, random() - 0.5 AS x FROM generate_series(1, {ROWS}) id) units"""


def execute(statement):
    with psycopg.connect(os.environ["WAREHOUSE_URL"]) as connection:
        cursor = connection.execute(statement)
        return cursor.fetchall() if cursor.description else None


def fetch_once(study):
    fetch(load_study(study), lambda _: None)


def run(study):
    from dagster_quasi.pipelines.running import materialize

    materialize(project := load_study(study), list_vintages(project)[-1])


def main(folder):
    execute(CLAIMS)
    sources = {"claims": {"connection": "env:WAREHOUSE_URL", "query": "SELECT * FROM claims"}}
    export = {"connection": "env:WAREHOUSE_URL", "schema": "evaluations"}
    study = small_study(folder, {}, sources=sources, export=export)
    baseline, _ = in_fresh_process(execute, "SELECT * FROM claims")
    print("| Step | Times psycopg's read | Peak memory | Vintages |\n|---|---|---|---|")
    for label, change, step, vintages in [
        ("Fetch", None, fetch_once, 1),
        ("Fetch, rows only moved", "UPDATE claims SET y = y WHERE id < 1000", fetch_once, 1),
        ("Fetch, one row changed", "UPDATE claims SET paid = paid + 0.01 WHERE id = 77", fetch_once, 2),
        ("Run and export", None, run, 2),
    ]:
        if change:
            execute(change)
        seconds, peak = in_fresh_process(step, study)
        assert len(list_vintages(load_study(study))) == vintages
        print(f"| {label} | {seconds / baseline:.1f} | {peak:.2f} GB | {vintages} |", flush=True)
    print("Exported:", execute("SELECT vintage, estimate FROM evaluations.estimates WHERE selected"))


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as temporary, postgres("generated") as url:
        os.environ["WAREHOUSE_URL"] = url
        main(Path(temporary))
