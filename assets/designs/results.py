"""What a design is given to show: its own stored tables, and the study as it was."""

from collections.abc import Iterable, Mapping
from contextlib import suppress
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import pandas as pd
import pyarrow as pa

from dagster_quasi.assets.preparation.analysis import Analysis
from dagster_quasi.assets.steps.context import UNIT_TABLES
from dagster_quasi.assets.store.records import StepRecord, ancestors
from dagster_quasi.assets.store.store import Erased, Store
from dagster_quasi.assets.store.tables import Tables, Workspace
from dagster_quasi.estimation.database import find_column


@dataclass(frozen=True)
class DesignResults:
    name: str  # under `designs`
    study: Analysis
    labels: Mapping[str, str]
    store: Store
    records: Mapping[str, StepRecord]
    previews: bool = False  # figures may show single units

    @cached_property
    def steps(self) -> list[str]:
        """The steps that the design made or shares."""
        own = [name for name in self.records if name.split("/")[:2] == ["designs", self.name]]
        before = ancestors(self.records, *(name for name in UNIT_TABLES if name in self.records))
        return [name for name in self.records if name in ancestors(self.records, *own) - before]

    @cached_property
    def tables(self) -> Tables:
        """Its own rows, under the tables' plain names. Each is loaded on first use."""
        records = (self.records[step] for step in self.steps)
        return Tables(self.store, {name.split("/")[0]: each for r in records for name, each in r.tables.items()})

    @property
    def notes(self) -> Mapping[str, Any]:
        """The notes of the step that made its estimates."""
        return self.records[f"designs/{self.name}"].notes

    def label(self, column: str) -> str:
        """Return a column's name for print."""
        return self.labels.get(column, column)

    def labelled(self, table: str) -> pd.DataFrame:
        return with_labels(self.tables[table], self.labels)

    def is_binary(self, name: str) -> bool:
        for table in reversed(UNIT_TABLES):
            stored = self.records[table].main_table if table in self.records else None
            if stored and (column := find_column(name, stored.columns)):
                with suppress(Erased, pa.ArrowException), Workspace(self.store) as workspace:
                    return _is_binary(workspace.batches(stored, columns=[column]))
        return False


def _is_binary(batches: Iterable[pa.RecordBatch]) -> bool:
    """Most columns are told apart by their first rows."""
    seen: set[float] = set()
    for batch in batches:
        seen.update(batch[0].cast(pa.float64(), safe=False).drop_null().unique().to_pylist())
        if not seen <= {0, 1}:
            return False
    return bool(seen)


def with_labels(frame: pd.DataFrame, labels: Mapping[str, str]) -> pd.DataFrame:
    named = [column for column in ("outcome", "covariate", "variable") if column in frame]
    return frame.assign(**{name: frame[name].map(lambda x: labels.get(x, x), na_action="ignore") for name in named})
