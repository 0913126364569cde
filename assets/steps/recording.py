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

from dagster_quasi.assets.steps.step import Outcome, Step
from dagster_quasi.assets.store.records import StepRecord, StoredTable, digest
from dagster_quasi.assets.store.tables import Workspace, column_types
from dagster_quasi.estimation.database import connect

UNIT_TABLES = ("panel", "decisions")
_LIBRARIES = "dagster-quasi dagster duckdb numpy scipy pandas pyarrow scikit-learn onnxruntime"


def record_step(
    step: Step,
    key: str,
    upstream: list[str],
    outcome: Outcome,
    written: Mapping[str, Path],
    workspace: Workspace,
    seconds: float,
) -> StepRecord:
    tables = {name: _store(workspace, name, file) for name, file in written.items() if file.exists()}
    for name, table in outcome.tables.items():
        tables[name] = _store(workspace, name, _write(workspace, table)) if isinstance(table, pd.DataFrame) else table
    return StepRecord(
        name=step.name,
        key=key,
        version=step.version,
        upstream=upstream,
        tables=tables,
        checks=list(outcome.checks),
        notes=json.loads(json.dumps(dict(outcome.notes), default=_plain), parse_constant=lambda _: None),
        column_hashes=_column_hashes(workspace, tables[step.name]) if step.name in UNIT_TABLES else {},
        libraries=_library_versions(),
        computed_at=now(),
        seconds=round(seconds, 3),
    )


def _write(workspace: Workspace, frame: pd.DataFrame) -> Path:
    file = workspace.path / "frame.parquet"
    pq.write_table(pa.Table.from_pandas(frame, preserve_index=False).replace_schema_metadata(), file)
    return file


def _store(workspace: Workspace, name: str, file: Path) -> StoredTable:
    return StoredTable(files=[workspace.store.put_parquet(file, name)], columns=column_types(file))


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
