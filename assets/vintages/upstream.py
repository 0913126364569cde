"""Sources that are the user's own assets: their values are kept by hash, like any raw file."""

import tempfile
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq

from dagster_quasi.assets.store.locations import put_file, sha256_of
from dagster_quasi.assets.store.records import RawFile
from dagster_quasi.assets.store.store import Store
from dagster_quasi.estimation.errors import InputError


def keep_asset_value(store: Store, source: str, name: str, value: Any) -> list[RawFile]:
    """Store a table, or a file given by its path. A partitioned asset comes as a mapping, and gives a file for each."""
    if isinstance(value, Mapping) and not all(isinstance(column, list) for column in value.values()):
        return [file for key in sorted(value) for file in keep_asset_value(store, source, f"{name}/{key}", value[key])]
    with tempfile.TemporaryDirectory(prefix="quasi-") as folder:
        copy = Path(folder) / "value"
        if isinstance(value, str | Path) and Path(value).is_file():
            put_file(Path(value), copy)
            name = f"{name}/{Path(value).name}"
        else:
            pq.write_table(_as_table(source, value).replace_schema_metadata(), copy)
            name = f"{name}.parquet"
        file = RawFile(name=name, vintage=None, sha256=sha256_of(copy), size=copy.stat().st_size)
        if not store.holds(file.stored_path, file.sha256, file.size):
            put_file(copy, store.root / file.stored_path)
    return [file]


def _as_table(source: str, value: Any) -> pa.Table:
    try:
        if isinstance(value, pd.DataFrame):
            named_index = any(name is not None for name in value.index.names)
            return pa.Table.from_pandas(value.reset_index() if named_index else value, preserve_index=False)
        return pa.Table.from_pylist(value) if isinstance(value, list) else pa.table(value)
    except (TypeError, ValueError, AttributeError, pa.ArrowException) as error:
        raise InputError(
            f"sources.{source}.asset: the asset's value, a {type(value).__name__}, isn't a table ({error}). Return a "
            "pandas, Polars or Arrow table or a file's path; or add `files`, if the asset writes into the data folder."
        ) from None
