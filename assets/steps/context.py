"""What a step sees while it runs."""

from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import Any

import pandas as pd
import pyarrow as pa

from dagster_quasi.assets.study.schema import Study
from dagster_quasi.estimation.database import Connection
from dagster_quasi.estimation.parallel import Mapper


class StepContext:
    study: Study
    scratch: Path
    mapper: Mapper

    def frame(self, columns: Sequence[str] | None = None) -> pd.DataFrame:
        """Load unit columns (default: all that the step declared), indexed by id and sorted by it."""
        raise NotImplementedError

    def table(self, name: str, columns: Sequence[str] | None = None) -> pd.DataFrame:
        """Load a table of an `upstream` step, in its stored order."""
        raise NotImplementedError

    def table_files(self, name: str) -> list[Path]:
        """Return the local Parquet files of an `upstream` step's table, in order, to read a large one in pieces."""
        raise NotImplementedError

    def notes(self, step: str) -> Mapping[str, Any]:
        """Return the notes of an `upstream` step."""
        raise NotImplementedError

    def connect(self, *outputs: str) -> Connection:
        """Open a locked DuckDB with a view `units` (the id and declared columns, by id) and one for each upstream table.

        It may write only `self.output(name)` for the names in `outputs`.
        """
        raise NotImplementedError

    def output(self, table: str) -> Path:
        """Return where to write a table as Parquet."""
        raise NotImplementedError

    def model_file(self, model: str) -> Path:
        """Return a local copy, under its own name, of the file of one of `rule.models` as it was at the snapshot."""
        raise NotImplementedError

    def map_blocks(self, function: Callable[[pa.Table], pa.Table], columns: Sequence[str], table: str) -> None:
        """Make `table` by applying a picklable function to consecutive blocks of the panel's id and `columns`.

        Each block's result is one file of the table. On a cluster, the workers read and write the files themselves.
        """
        raise NotImplementedError
