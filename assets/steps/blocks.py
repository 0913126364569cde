"""Applying a function to blocks of the panel's rows. A worker needs only a `BlockTask` and access to the store."""

import math
import tempfile
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from pathlib import Path

import pyarrow as pa
import pyarrow.parquet as pq

from dagster_quasi.assets.store.locations import Location
from dagster_quasi.assets.store.records import StoredFile
from dagster_quasi.assets.store.store import Store

ROW_GROUP = 122_880  # DuckDB's, so that a full block is one read
LEAST_BLOCK, AIMED_BLOCKS = 2_000, 32


def block_ranges(rows: int) -> list[range]:
    """Split by the count of rows alone, so that a table is the same whoever computes it."""
    size = min(ROW_GROUP, max(LEAST_BLOCK, math.ceil(rows / AIMED_BLOCKS)))
    return [range(start, min(start + size, rows)) for start in range(0, rows, size)]


@dataclass(frozen=True)
class BlockTask:
    function: Callable[[pa.Table], pa.Table]
    panel: Location
    columns: Mapping[str, str]  # the name asked for: the panel's
    store: Store
    table: str

    def __call__(self, rows: range) -> StoredFile:
        block = _read_rows(self.panel, list(dict.fromkeys(self.columns.values())), rows)
        result = self.function(pa.table({name: block[column] for name, column in self.columns.items()}))
        with tempfile.TemporaryDirectory(prefix="quasi-") as folder:
            file = Path(folder) / "block.parquet"
            # One row group for each δ, so that reading one δ skips the others.
            repeated = [name for name in result.column_names if name == "delta"]
            pq.write_table(result, file, row_group_size=len(rows), use_dictionary=repeated)
            return self.store.put_parquet(file, self.table)


def _read_rows(file: Location, columns: list[str], rows: range) -> pa.Table:
    with file.open("rb") as stream:
        parquet = pq.ParquetFile(stream)
        groups, start, skipped = [], 0, 0
        for group in range(parquet.num_row_groups):
            stop = start + parquet.metadata.row_group(group).num_rows
            if stop <= rows.start:
                skipped = stop
            elif start < rows.stop:
                groups.append(group)
            start = stop
        return parquet.read_row_groups(groups, columns).slice(rows.start - skipped, len(rows)).combine_chunks()
