"""Open files that declare their columns' types: Parquet, Stata, SAS and SPSS."""

from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path
from typing import Any

import duckdb
import pyarrow as pa
import pyarrow.parquet as pq

from dagster_quasi.assets.sources.base import SourceFile
from dagster_quasi.assets.sources.reading import limits
from dagster_quasi.assets.sources.reading.archives import damaged
from dagster_quasi.assets.sources.reading.raw_table import Column, RawTable, file_literal, no_rows
from dagster_quasi.estimation.database import Connection, first_line
from dagster_quasi.estimation.errors import InputError

READERS = {"dta": "read_dta", "sas7bdat": "read_sas7bdat", "xpt": "read_xport", "sav": "read_sav"}
CHUNK_CELLS = 4_000_000
XPT_RECORD_BYTES = 80


def open_parquet(name: str, path: Path, connection: Connection) -> RawTable:
    def refuse() -> str:
        """Run when a query fails: tell damage inside this file from a fault elsewhere."""
        try:
            connection.execute(f"SELECT max(hash(COLUMNS(*))) FROM ({query})").fetchall()
        except (duckdb.OutOfMemoryException, duckdb.InterruptException):
            raise
        except duckdb.Error as error:
            raise damaged(name, first_line(error).replace(str(path), name)) from None
        return query

    try:
        with pq.ParquetFile(path) as parquet:
            names = parquet.schema_arrow.names  # DuckDB would rename those that differ only in case
        limits.check_columns(name, len(names))
        aliases = ", ".join(f"c{position}" for position in range(len(names)))
        query = f"SELECT * FROM read_parquet({file_literal(path)}, hive_partitioning = false) AS file({aliases})"
        types = connection.execute(f"DESCRIBE {query}").fetchall()
    except (pa.ArrowException, OSError, duckdb.Error):
        raise damaged(name, "its Parquet footer can't be read") from None
    columns = [Column(column, sql, type) for column, (sql, type, *_) in zip(names, types, strict=True)]
    try:
        short = [column for column in columns if column.type == "FLOAT" and _is_short(connection, query, column.sql)]
    except duckdb.Error:
        refuse()
        raise
    if short:
        restored = ", ".join(f"{column.sql}::VARCHAR::DOUBLE AS {column.sql}" for column in short)
        query = f"SELECT * REPLACE ({restored}) FROM ({query})"
    columns = [replace(column, type="DOUBLE") if column in short else column for column in columns]
    return RawTable(name=name, query=query, columns=columns, repair=refuse)


def _is_short(connection: Connection, query: str, column: str) -> bool:
    """Say whether 4-byte floats all stand for decimals of up to 6 digits, which they always keep.

    Widened as it is, 2.8 would be 2.79999995, and would miss a cutoff of 2.8.
    """
    longer = f"isfinite({column}) AND printf('%.6g', {column}::DOUBLE)::FLOAT <> {column}"
    return not connection.execute(f"SELECT 1 FROM ({query}) WHERE {longer} LIMIT 1").fetchall()


def write_as_parquet(file: SourceFile, kind: str, encoding: str | None, target: Path) -> None:
    """Copy a statistical package's file in chunks. Labelled values keep their codes; every kind of missing is null."""
    import pyreadstat

    if kind == "xpt" and file.path.stat().st_size % XPT_RECORD_BYTES:
        raise damaged(file.name, "it ends inside a record")
    # Old files don't say how their text is encoded, or say it wrongly.
    for attempt in [encoding] if encoding else [None, "cp1252"]:
        try:
            return _write(file, _chunks(file, getattr(pyreadstat, READERS[kind]), attempt), target)
        except (pyreadstat.ReadstatError, pyreadstat.PyreadstatError, UnicodeError, OverflowError) as error:
            failure = error
    if isinstance(failure, UnicodeError) or "encoding" in str(failure):
        raise InputError(f"{file.name}: its text can't be decoded ({failure}). Set the source's `encoding`.")
    raise damaged(file.name, failure)


def _write(file: SourceFile, chunks: Iterator[pa.Table], target: Path) -> None:
    first = next(chunks, None)
    if first is None:
        raise no_rows(file.name)
    with pq.ParquetWriter(target, first.schema) as writer:
        writer.write_table(first)
        for chunk in chunks:
            writer.write_table(chunk.cast(first.schema))


def _chunks(file: SourceFile, read: Any, encoding: str | None) -> Iterator[pa.Table]:
    _, about = read(str(file.path), metadataonly=True, encoding=encoding, output_format="dict")
    limits.check_columns(file.name, about.number_columns)
    size, done = CHUNK_CELLS // max(about.number_columns, 1), 0
    while about.number_rows is None or done < about.number_rows:
        values, _ = read(str(file.path), row_offset=done, row_limit=size, encoding=encoding, output_format="dict")
        chunk = pa.table({name: _array(column, name, about) for name, column in values.items()})
        done += len(chunk)
        if len(chunk):
            yield chunk
        if len(chunk) < size:
            break
    if done < (about.number_rows or 0):
        raise damaged(file.name, f"it has {done:,} of its {about.number_rows:,} rows")


def _array(values: Any, name: str, about: Any) -> pa.Array:
    """Type a chunk's column by the file's declaration where its values, all missing, can't."""
    array = pa.array(values, from_pandas=True)
    stored, shown_as = about.readstat_variable_types[name], str(about.original_variable_types.get(name)).upper()
    number = pa.int64() if stored.startswith("int") else pa.float32() if stored == "float" else pa.float64()
    if array.type != pa.null():
        return array.cast(number) if array.type == pa.float64() and stored == "float" else array
    if stored == "string":
        return array.cast(pa.string())
    if shown_as.startswith(("%TD", "%D", "%TC", "DATE", "YYMMDD", "MMDDYY", "DDMMYY", "ADATE", "EDATE", "SDATE")):
        return array.cast(pa.timestamp("us"))
    return array.cast(number)
