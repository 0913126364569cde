"""Storing a query's result as Parquet, a batch of rows at a time."""

import json
import tempfile
from collections import Counter
from collections.abc import Sequence
from decimal import Decimal
from pathlib import Path
from typing import Any

import pyarrow as pa
import pyarrow.parquet as pq
import sqlalchemy as sa

from dagster_quasi.assets.sources.reading.raw_table import file_literal
from dagster_quasi.estimation.database import connect
from dagster_quasi.estimation.errors import InputError

BATCH_CELLS = 500_000
FIRST_BATCH_ROWS = 1000  # before the number of columns is known


def extract(connection: sa.Connection, query: str, target: Path, key: str) -> int:
    """Write the rows in the query's order, and return their number."""
    if connection.dialect.name == "sqlite":
        connection.exec_driver_sql("PRAGMA query_only = true")
    elif connection.dialect.name == "postgresql":
        connection.execution_options(postgresql_readonly=True)
    streamed = {"stream_results": True, "no_parameters": True, "max_row_buffer": FIRST_BATCH_ROWS}
    with (
        connection.exec_driver_sql(query.strip().rstrip(";"), execution_options=streamed) as result,
        tempfile.TemporaryDirectory(dir=target.parent) as folder,
    ):
        names = list(result.keys()) if result.returns_rows else []
        if repeated := [name for name, count in Counter(map(str.lower, names)).items() if count > 1]:
            raise InputError(f"it returns two columns called {repeated[0]!r}.", "Rename one with AS.", key=key)
        # A column's type is known only after its last row: SQLite's can vary, and any column's first rows may be null.
        parts, types = [], [set[pa.DataType]() for _ in names]
        for number, rows in enumerate(result.partitions(max(1, BATCH_CELLS // len(names))) if names else []):
            arrays = [_array(values) for values in zip(*rows, strict=True)]
            for seen, array in zip(types, arrays, strict=True):
                seen.add(array.type)
            parts.append(Path(folder) / str(number))
            pq.write_table(pa.table(arrays, names=names), parts[-1])
        if not parts:
            raise InputError("it returns no rows, so no vintage was opened.", "Check the query.", key=key)
        schema = pa.schema(zip(names, map(_common_type, types), strict=True))
        with pq.ParquetWriter(target, schema) as writer:
            for part in parts:
                with pq.ParquetFile(part) as batch:
                    writer.write_table(batch.read().cast(schema, safe=False))
    return int(pq.read_metadata(target).num_rows)


def same_rows(one: Path, other: Path) -> bool:
    """Compare two results whatever the order of their rows, which a database doesn't promise to keep."""
    try:
        if pq.read_schema(one) != pq.read_schema(other):
            return False
    except pa.ArrowException:
        return False
    with connect() as connection:
        digest = "SELECT count(*), sum(md5_number_lower(to_json(each_row)::VARCHAR)) FROM read_parquet({}) each_row"
        first, second = (connection.execute(digest.format(file_literal(file))).fetchall() for file in (one, other))
    return first == second


def _array(values: Sequence[Any]) -> pa.Array:
    kinds = set(map(type, values)) - {type(None)}
    if str in kinds and "" in values:  # missing, as in any file. SQLite lets it stand among numbers
        values = [None if value == "" else value for value in values]
    if Decimal in kinds:
        whole = all(value is None or (isinstance(value, Decimal) and _is_whole(value)) for value in values)
        values = [(int if whole else float)(value) if isinstance(value, Decimal) else value for value in values]
    try:
        array = pa.array(values)
        if pa.types.is_timestamp(array.type):
            return array.cast(pa.timestamp("us"))  # in UTC
        if pa.types.is_duration(array.type):
            return pa.array([None if value is None else value.total_seconds() for value in values])
        if pa.types.is_primitive(array.type) or array.type in (pa.string(), pa.null()):
            return array
    except (pa.ArrowException, OverflowError):
        pass
    return pa.array([None if value is None else _text(value) for value in values], pa.string())


def _is_whole(value: Decimal) -> bool:
    return value.is_finite() and int(value.as_tuple().exponent) >= 0


def _text(value: Any) -> str:
    if isinstance(value, dict | list):
        return json.dumps(value, default=str, sort_keys=True)
    return value.hex() if isinstance(value, bytes | memoryview) else str(value)


def _common_type(types: set[pa.DataType]) -> pa.DataType:
    found = types - {pa.null()}
    if found <= {pa.int64(), pa.float64()} and found != {pa.int64()}:
        return pa.float64()
    return found.pop() if len(found) == 1 else pa.string()
