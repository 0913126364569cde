"""What a step sees while it runs."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import pandas as pd
import pyarrow as pa

from dagster_quasi.assets.steps.blocks import BlockTask, block_ranges
from dagster_quasi.assets.store.locations import bring
from dagster_quasi.assets.store.records import RawFile, Snapshot, StepRecord, StoredTable
from dagster_quasi.assets.store.tables import Workspace, column_types, to_frame
from dagster_quasi.assets.study.schema import Study
from dagster_quasi.estimation.database import Connection, connect, find_column, identifier, lock
from dagster_quasi.estimation.parallel import Mapper


@dataclass(kw_only=True)
class StepContext:
    study: Study
    snapshot: Snapshot
    workspace: Workspace
    mapper: Mapper
    raw_file: Callable[[RawFile], Path]
    upstream: Mapping[str, StepRecord]
    unit_tables: Mapping[str, StoredTable]  # `panel`, and `decisions` if it reads from that: the same units in order
    unit_columns: Mapping[str, tuple[str, str]]  # each declared name, and the id: its unit table and column there
    written: dict[str, Path] = field(default_factory=dict)
    stored: dict[str, StoredTable] = field(default_factory=dict)

    @property
    def scratch(self) -> Path:
        """A folder that is removed when the step ends."""
        folder = self.workspace.path / "scratch"
        folder.mkdir(exist_ok=True)
        return folder

    def frame(self, columns: Sequence[str] | None = None) -> pd.DataFrame:
        """Load unit columns (default: all that the step declared), indexed by id and sorted by it."""
        id_column = self.study.id_column
        names = list(dict.fromkeys(self.unit_columns if columns is None else columns))
        frame = to_frame(pa.table({name: self._unit_column(name) for name in dict.fromkeys([id_column, *names])}))
        # An index with the name of a column would be ambiguous to pandas.
        index = pd.Index(frame[id_column]).rename(None if id_column in names else id_column)
        return frame[names].set_axis(index)

    def _unit_column(self, name: str) -> pa.ChunkedArray:
        table, column = self._origin(name)
        return self.workspace.arrow(self.unit_tables[table], [column]).column(0)

    def _origin(self, name: str) -> tuple[str, str]:
        return self.unit_columns[find_column(name, self.unit_columns) or name]

    def load(self, table: StoredTable, columns: Sequence[str] | None = None) -> pd.DataFrame:
        return to_frame(self.workspace.arrow(table, columns))

    def table(self, name: str, columns: Sequence[str] | None = None) -> pd.DataFrame:
        """Load a table of an `upstream` step, in its stored order."""
        return self.load(self._upstream_tables()[name], columns)

    def _upstream_tables(self) -> dict[str, StoredTable]:
        return {name: table for record in self.upstream.values() for name, table in record.tables.items()}

    def notes(self, step: str) -> Mapping[str, Any]:
        """Return the notes of an `upstream` step."""
        return self.upstream[step].notes

    def connect(self, *outputs: str) -> Connection:
        """Open a locked DuckDB, with the view `units` (the id and declared columns, by id) and each upstream table.

        It may write only `self.output(name)` for the names in `outputs`.
        """
        connection = connect(spill=self.scratch / "spill")
        upstream = self._upstream_tables()
        for name, table in upstream.items():
            view = identifier(name.removeprefix("sources/").replace("/", "_"))
            connection.execute(f"CREATE VIEW IF NOT EXISTS {view} AS FROM {self.workspace.scan(table)}")
        if self.unit_tables:
            connection.execute(f"CREATE VIEW units AS {self._units_query()}")
        readable = [
            file for table in (*upstream.values(), *self.unit_tables.values()) for file in self.workspace.files(table)
        ]
        writable = [self.output(name) for name in outputs]
        return lock(connection, [*readable, *writable])

    def _units_query(self) -> str:
        names = {name.lower(): name for name in reversed(list(self.unit_columns))}
        selected = ", ".join(
            f"{table}.{identifier(column)} AS {identifier(name)}"
            for name, (table, column) in self.unit_columns.items()
            if names[name.lower()] == name
        )
        tables = " POSITIONAL JOIN ".join(f"{self.workspace.scan(t)} AS {name}" for name, t in self.unit_tables.items())
        return f"SELECT {selected} FROM {tables}"

    def output(self, table: str) -> Path:
        """Return where to write a table as Parquet."""
        return self.written.setdefault(table, self.workspace.path / f"output-{len(self.written)}.parquet")

    def model_file(self, model: str) -> Path:
        """Return a local copy, under its own name, of the file of one of `rule.models` as it was at the snapshot."""
        return self.workspace.model_file(self.snapshot.models[model])

    def map_blocks(self, function: Callable[[pa.Table], pa.Table], columns: Sequence[str], table: str) -> None:
        """Make `table` by applying a picklable function to consecutive blocks of the panel's id and `columns`.

        Each block's result is one file of the table. On a cluster, the workers read and write the files themselves.
        """
        store, panel = self.workspace.store, self.unit_tables["panel"]
        names = {name: self._origin(name)[1] for name in (self.study.id_column, *columns)}
        task = BlockTask(function, store.locate(panel.files[0].path), names, store, table)
        files = list(self.mapper(task, block_ranges(panel.rows)))
        first = bring(store.locate(files[0].path), self.scratch / f"first-{len(self.stored)}.parquet")
        self.stored[table] = StoredTable(files=files, columns=column_types(first))
