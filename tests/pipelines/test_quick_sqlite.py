"""Kept connections behave as new ones do."""

import sqlite3
from contextlib import closing

import pytest
import sqlalchemy as sa

from dagster_quasi.pipelines.quick_sqlite import quick_sqlite

NOTES = sa.Table("notes", sa.MetaData(), sa.Column("number", sa.Integer))


def engine(file):
    return sa.create_engine(f"sqlite:///{file}", poolclass=sa.NullPool)


def numbers(file):
    with closing(sqlite3.connect(file, timeout=0)) as connection:
        connection.execute("BEGIN EXCLUSIVE")  # so nothing still holds a lock
        return [number for (number,) in connection.execute("SELECT number FROM notes")]


def write(file, number):
    with engine(file).begin() as connection:
        connection.execute(NOTES.insert().values(number=number))
        if number < 0:
            raise KeyboardInterrupt
        return connection.connection.dbapi_connection


def test_each_write_is_seen_at_once_and_a_broken_one_never(tmp_path):
    inside, outside = tmp_path / "home" / "log.db", tmp_path / "export.db"
    inside.parent.mkdir()
    with quick_sqlite(inside.parent):
        for file in (inside, outside):
            NOTES.create(engine(file))
        kept = write(inside, 1)
        assert kept is write(inside, 2)
        assert write(outside, 1) is not write(outside, 2)
        with pytest.raises(KeyboardInterrupt):
            write(inside, -1)
        write(inside, 3)
        assert (numbers(inside), numbers(outside)) == ([1, 2, 3], [1, 2])
    with pytest.raises(sqlite3.ProgrammingError, match="closed"):
        kept.execute("SELECT 1")
    assert write(inside, 4) is not write(inside, 5)
