"""Writing an export into a database, in one transaction. Tables are refilled, so their views and grants survive."""

import zlib
from collections.abc import Mapping
from typing import Any

import pandas as pd
import sqlalchemy as sa

from dagster_quasi.assets.store.records import Manifest
from dagster_quasi.estimation.errors import InputError

CONTENTS = "quasi_export"
_TYPES: dict[str, Any] = {"b": sa.Boolean, "i": sa.BigInteger, "u": sa.BigInteger, "f": sa.Double, "M": sa.DateTime}


def lock(connection: sa.Connection) -> None:
    """Wait for any other export's transaction."""
    if connection.dialect.name == "sqlite":
        connection.exec_driver_sql("PRAGMA busy_timeout = 60000")
        connection.exec_driver_sql("BEGIN IMMEDIATE")  # which also brings CREATE TABLE into the transaction
    elif connection.dialect.name == "postgresql":
        connection.execute(sa.select(sa.func.pg_advisory_xact_lock(zlib.crc32(CONTENTS.encode()))))


def replace_tables(
    connection: sa.Connection, schema: str | None, manifest: Manifest, frames: Mapping[str, pd.DataFrame]
) -> None:
    schema = None if connection.dialect.name == "sqlite" else schema
    inspector = sa.inspect(connection)
    if schema and not inspector.has_schema(schema):
        connection.execute(sa.schema.CreateSchema(schema))
    present = {*inspector.get_table_names(schema), *inspector.get_view_names(schema)}
    owners: dict[str, str] = {}
    if CONTENTS in present:
        listed = sa.table(CONTENTS, sa.column("table_name"), sa.column("study"), schema=schema)
        owners = {name: study for name, study in connection.execute(sa.select(listed))}  # noqa: C416
    if taken := sorted({*(present & set(frames)) - set(owners), *(n for n in owners if owners[n] != manifest.study)}):
        problem = f"the database already has a table {taken[0]}, which this study didn't export."
        raise InputError(problem, "Give each study's export a `schema` of its own.", key="export")
    # A table that the study no longer has is emptied.
    names = sorted({*frames, *(set(owners) & present)})
    about = manifest.model_dump(include={"study", "vintage", "revision", "published_at"})
    contents = {name: frames.get(name, pd.DataFrame()) for name in names}
    contents[CONTENTS] = pd.DataFrame({"table_name": names, **about})
    # Some databases commit at each change of a table's form, so all those come before any row changes.
    tables = [_prepared(connection, schema, name, frame, name in present) for name, frame in contents.items()]
    for table, frame in zip(tables, contents.values(), strict=True):
        connection.execute(table.delete())
        if len(frame):
            connection.execute(table.insert(), frame.astype(object).where(frame.notna(), None).to_dict("records"))


def _prepared(connection: sa.Connection, schema: str | None, name: str, frame: pd.DataFrame, exists: bool) -> sa.Table:
    columns = [sa.Column(column, _TYPES.get(frame[column].dtype.kind, sa.Text)) for column in frame.columns]
    table = sa.Table(name, sa.MetaData(), *columns, schema=schema)
    if not exists:
        table.create(connection)
        return table
    held = {each["name"]: each["type"].python_type for each in sa.inspect(connection).get_columns(name, schema)}
    quoted = connection.dialect.identifier_preparer
    for column in columns:
        changes = []
        if column.name in held and frame[column.name].notna().any() and not _fits(column, held[column.name]):
            changes.append(f"DROP COLUMN {quoted.quote(column.name)}")
        if changes or column.name not in held:
            changes.append(f"ADD {sa.schema.CreateColumn(column).compile(connection)}")
        elif frame[column.name].isna().all():
            column.type = sa.types.NullType()
        for change in changes:
            connection.exec_driver_sql(f"ALTER TABLE {quoted.format_table(table)} {change}")
    return table


def _fits(column: "sa.Column[Any]", held: type) -> bool:
    return column.type.python_type is held or (column.type.python_type, held) == (int, float)
