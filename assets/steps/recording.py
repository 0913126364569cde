"""Storing what a step made, and describing it in a record."""

import json
import platform
from collections.abc import Mapping
from datetime import UTC, datetime
from functools import cache
from importlib import metadata
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq

from dagster_quasi.assets.steps.context import UNIT_TABLES
from dagster_quasi.assets.steps.graph import Node
from dagster_quasi.assets.steps.step import StepOutput, Table
from dagster_quasi.assets.store.records import StepRecord, StoredTable, digest
from dagster_quasi.assets.store.tables import Workspace, column_types
from dagster_quasi.estimation.database import connect

_LIBRARIES = "dagster-quasi dagster duckdb numpy scipy pandas pyarrow scikit-learn onnxruntime"


def record_step(
    node: Node,
    key: str,
    upstream: list[str],
    output: StepOutput,
    written: Mapping[str, Path],
    workspace: Workspace,
    seconds: float,
) -> StepRecord:
    made = {name: file for name, file in written.items() if file.exists()} | dict(output.tables)
    tables = {node.stored_name(name): _store(node, workspace, name, table) for name, table in made.items()}
    return StepRecord(
        name=node.name,
        key=key,
        version=node.step.version,
        upstream=upstream,
        tables=tables,
        checks=list(output.checks),
        notes=json.loads(json.dumps(dict(output.notes), default=_plain), parse_constant=lambda _: None),
        column_hashes=_column_hashes(workspace, tables[node.name]) if node.name in UNIT_TABLES else {},
        libraries=_library_versions(),
        computed_at=now(),
        seconds=round(seconds, 3),
    )


def _store(node: Node, workspace: Workspace, name: str, table: pd.DataFrame | Path | StoredTable) -> StoredTable:
    is_detail = name.startswith(f"{node.name}/")
    schema = Table(name, unit_values=True) if is_detail else node.tables.get(name)
    if schema is None:
        raise TypeError(f"{type(node.step).__name__} made a table {name!r} that isn't among its `tables`.")
    if isinstance(table, pd.DataFrame):
        frame = schema.conform(table)
        if node.design:
            frame = frame.assign(design=node.design).astype({"design": "str"})
        table = workspace.path / "frame.parquet"
        pq.write_table(pa.Table.from_pandas(frame, preserve_index=False).replace_schema_metadata(), table)
    if isinstance(table, Path):
        table = StoredTable(files=[workspace.store.put_parquet(table, name)], columns=column_types(table))
    return table.model_copy(update={"per_unit": schema.per_unit})


def _column_hashes(workspace: Workspace, table: StoredTable) -> dict[str, str]:
    """Hash each column's values with their positions. A new DuckDB may hash otherwise, which only recomputes."""
    aliases = [f"c{number}" for number in range(len(table.columns))]
    sums = ", ".join(f"sum(hash(hash(place, {alias})))" for alias in aliases)
    numbered = f"(SELECT row_number() OVER (), * FROM {workspace.scan(table)}) AS t(place, {', '.join(aliases)})"
    with connect() as connection:
        totals = connection.execute(f"SELECT {sums} FROM {numbered}").fetchall()[0]
    columns = zip(table.columns.items(), totals, strict=True)
    return {name: digest([kind, str(total)])[:24] for (name, kind), total in columns}


def _plain(value: Any) -> Any:
    return value.tolist() if isinstance(value, np.generic | np.ndarray) else str(value)


def now() -> str:
    return datetime.now(UTC).isoformat(timespec="seconds")


@cache
def _library_versions() -> dict[str, str]:
    versions = {"python": platform.python_version()}
    for name in _LIBRARIES.split():
        try:
            versions[name] = metadata.version(name)
        except metadata.PackageNotFoundError:
            continue
    return versions
