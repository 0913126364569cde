"""A study that reads from a database and exports to it, on SQLite and on a real PostgreSQL."""

import datetime as dt
import uuid

import pandas as pd
import pyarrow.parquet as pq
import pytest
import sqlalchemy as sa

from dagster_quasi.assets.failures import Unavailable
from dagster_quasi.assets.study.loading import load_study
from dagster_quasi.estimation.errors import InputError
from dagster_quasi.pipelines.automation import extract, warehouse
from dagster_quasi.pipelines.automation.export import export
from dagster_quasi.pipelines.automation.fetch import fetch
from support.pipeline import edit, free_port, small_study, units
from support.servers import postgres
from support.studies import run_study

PASSWORD = "open-sesame"


@pytest.fixture(scope="module")
def server():
    with postgres(PASSWORD) as url:
        yield url


class Warehouse:
    def __init__(self, url):
        self.engine = sa.create_engine(url.replace("postgresql:", "postgresql+psycopg:"), poolclass=sa.NullPool)
        self.schema = "" if url.startswith("sqlite") else "evaluations."

    def run(self, *statements):
        with self.engine.connect().execution_options(isolation_level="AUTOCOMMIT") as connection:
            for statement in statements:
                connection.execute(sa.text(statement))

    def exported(self, table):
        return pd.read_sql(f"SELECT * FROM {self.schema}{table}", self.engine)


@pytest.fixture(params=["sqlite", pytest.param("postgres", marks=pytest.mark.system)])
def database(request, tmp_path, monkeypatch):
    url = f"sqlite:///{tmp_path}/warehouse.db"
    if request.param == "postgres":
        server, name = request.getfixturevalue("server"), f"d{uuid.uuid4().hex}"
        Warehouse(server).run(f"CREATE DATABASE {name}")
        url = server.removesuffix("postgres") + name
    monkeypatch.setenv("WAREHOUSE_URL", url)
    units(400).to_sql("claims", (made := Warehouse(url)).engine, index=False)
    return made


def study_of(folder, query="SELECT * FROM claims WHERE 'a:b%' <> '';"):
    sources = {"claims": {"connection": "env:WAREHOUSE_URL", "query": query}}
    target = {"connection": "env:WAREHOUSE_URL", "schema": "evaluations"}
    return load_study(small_study(folder, {}, sources=sources, export=target))


def test_only_a_change_opens_a_vintage_and_the_export_follows_whole(tmp_path, database, monkeypatch):
    project = study_of(tmp_path)
    first = fetch(project, print)
    database.run("ALTER TABLE claims RENAME TO old", "CREATE TABLE claims AS SELECT * FROM old ORDER BY x")
    assert fetch(project, print) is None
    tables = run_study(tmp_path)
    export(project)
    assert database.exported("estimates")["estimate"].tolist() == tables["estimates"]["estimate"].tolist()
    assert {"estimates", "checks"} <= (names := set(database.exported("quasi_export")["table_name"]))
    assert names & {"panel", "scores", "decisions", "sources_claims"} == set()
    database.run(f"CREATE VIEW {database.schema}dashboard AS SELECT vintage FROM {database.schema}estimates")

    database.run("UPDATE claims SET y = y + 1e-9 WHERE id = 7")
    second = fetch(project, print)
    assert (fetch(project, print), len(list((tmp_path / "data").iterdir()))) == (None, 2)
    run_study(tmp_path)
    whole = warehouse.replace_tables
    with monkeypatch.context() as patch, pytest.raises(ZeroDivisionError):
        patch.setattr(warehouse, "replace_tables", lambda *arguments: (whole(*arguments), 1 / 0))
        export(project)
    assert set(database.exported("dashboard")["vintage"]) == {first}
    export(project)
    assert set(database.exported("dashboard")["vintage"]) == set(database.exported("checks")["vintage"]) == {second}


def test_an_export_leaves_other_peoples_tables_alone(tmp_path, database):
    fetch(project := study_of(tmp_path), print)
    run_study(tmp_path)
    database.run(*["CREATE SCHEMA evaluations"] if database.schema else [])
    database.run(f"CREATE TABLE {database.schema}estimates AS SELECT 1 AS mine")
    with pytest.raises(InputError, match="already has a table estimates"):
        export(project)
    assert database.exported("estimates")["mine"].tolist() == [1]


def test_a_columns_type_comes_from_all_its_rows(tmp_path, database, monkeypatch):
    monkeypatch.setattr(extract, "BATCH_CELLS", 100)
    columns = "CASE WHEN id > 390 THEN id END AS late, CASE WHEN id < 99 THEN 1 ELSE 0.5 END AS share, '007' AS code"
    if not database.schema:
        columns = columns.replace("THEN id END", "THEN id ELSE '' END")
    else:
        columns += ", 12345678901234567890123 AS wide, TIMESTAMPTZ '2020-01-01 01:00+02' AS seen, '[1]'::json AS list"
    vintage = fetch(study_of(tmp_path, f"SELECT {columns} FROM claims ORDER BY id"), print)
    rows = pq.read_table(tmp_path / "data" / vintage / "claims.parquet").to_pylist()
    assert [list(rows[at].values())[:3] for at in (0, -1)] == [[None, 1, "007"], [400, 0.5, "007"]]
    if database.schema:
        assert list(rows[0].values())[3:] == ["12345678901234567890123", dt.datetime(2019, 12, 31, 23), "[1]"]


@pytest.mark.parametrize(
    ("query", "message"),
    [
        ("SELECT * FROM claim", "claim"),
        ("SELECT * FROM claims WHERE id < 0", "no rows"),
        ("SELECT id, x AS id FROM claims", "two columns"),
        ("DELETE FROM claims RETURNING id", "refused"),
    ],
)
def test_a_bad_query_is_refused_and_changes_nothing(tmp_path, database, query, message):
    with pytest.raises(InputError, match=message):
        fetch(study_of(tmp_path, query), print)
    assert (len(pd.read_sql("SELECT id FROM claims", database.engine)), list((tmp_path / "data").iterdir())) == (
        400,
        [],
    )


@pytest.mark.system
def test_a_wrong_password_is_bad_input_and_an_absent_server_a_passing_fault(tmp_path, server):
    study_of(tmp_path)
    absent = f"postgresql://analyst:{PASSWORD}@127.0.0.1:{free_port()}/postgres"
    for url, kind in [(server.replace(PASSWORD, f"{PASSWORD}2"), InputError), (absent, Unavailable)]:
        edit(tmp_path, sources={"claims": {"connection": url, "query": "SELECT 1"}})
        with pytest.raises(kind, match=r"127\.0\.0") as failure:
            fetch(load_study(tmp_path), print)
        assert (PASSWORD in str(failure.value), failure.value.__context__) == (False, None)
