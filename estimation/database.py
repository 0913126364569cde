"""DuckDB connections, and quoting for the SQL that we write."""

import os
from collections.abc import Iterable
from pathlib import Path

import duckdb

Connection = duckdb.DuckDBPyConnection

DEFAULT_MEMORY_LIMIT = "1GB"


def connect(*, spill: Path | None = None, threads: int | None = None, memory_limit: str | None = None) -> Connection:
    """Open a private in-memory database. `QUASI_THREADS` and `QUASI_MEMORY_LIMIT` set the defaults.

    Without a folder to `spill` to there is no memory limit of ours, since it could only make a query fail.
    """
    config: dict[str, str] = {"autoinstall_known_extensions": "false", "autoload_known_extensions": "false"}
    if count := threads or os.environ.get("QUASI_THREADS"):
        config["threads"] = str(count)
    config["temp_directory"] = str(spill or "")
    if limit := memory_limit or os.environ.get("QUASI_MEMORY_LIMIT") or (spill and DEFAULT_MEMORY_LIMIT):
        config["memory_limit"] = str(limit)
    connection = duckdb.connect(config={**config})
    connection.execute("SET enable_progress_bar = false")
    connection.execute("SET TimeZone = 'UTC'")
    # Otherwise a table name in a user's SQL could resolve to one of our Python variables.
    connection.execute("SET python_enable_replacements = false")
    return connection


def lock(connection: Connection, allowed: Iterable[Path] = ()) -> Connection:
    """Turn off file and network access, but for the `allowed` files, for good. Call it before any SQL of a user's."""
    paths = sorted({str(form) for path in allowed for form in (path, path.resolve())})
    if paths:
        connection.execute(f"SET allowed_paths = [{', '.join(map(literal, paths))}]")
    connection.execute("SET enable_external_access = false")
    connection.execute("SET lock_configuration = true")
    return connection


def identifier(name: str) -> str:
    """Quote a column or table name."""
    return '"' + name.replace('"', '""') + '"'


def literal(text: str | Path) -> str:
    """Quote a string."""
    return "'" + str(text).replace("'", "''") + "'"


def first_line(error: Exception) -> str:
    """Return DuckDB's message without its echo of the query, which would show our SQL and not the user's."""
    lines = str(error).split("\n\nLINE ")[0].split("\nLINE ")[0].splitlines()
    return " ".join(line.strip() for line in lines if line.strip())


def find_column(name: str, columns: Iterable[str]) -> str | None:
    """Match a name as SQL does, ignoring letter case."""
    return next((column for column in columns if column.lower() == name.lower()), None)
