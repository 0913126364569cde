"""One cached unit of work. Each step is also one Dagster asset."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, fields, is_dataclass
from typing import Any

import pandas as pd
from pydantic import BaseModel
from pydantic_core import to_jsonable_python

from dagster_quasi.assets.steps.context import StepContext
from dagster_quasi.assets.store.records import Snapshot, StoredTable
from dagster_quasi.estimation.results import COLUMNS, Check, make_table


@dataclass(frozen=True)
class Table:
    """A table's schema. One with `design` among its keys is stacked with the other designs' tables of its name."""

    name: str
    keys: str = ""  # the columns that identify a row, between spaces; `id` stands for the study's id
    columns: Mapping[str, str] = field(default_factory=dict)  # pandas types, beyond those in `results.COLUMNS`
    unit_values: bool = False  # it holds single units' values, though `id` isn't a key

    @property
    def per_unit(self) -> bool:
        return self.unit_values or "id" in self.keys.split()

    @property
    def is_stacked(self) -> bool:
        return "design" in self.keys.split()

    def conform(self, frame: pd.DataFrame) -> pd.DataFrame:
        """Give `frame` every declared column, with its type. Those that it lacks are null."""
        if self.name in COLUMNS:
            frame = make_table(self.name, frame)
        return frame.reindex(columns=list(dict.fromkeys([*frame.columns, *self.columns]))).astype(dict(self.columns))


@dataclass(frozen=True, kw_only=True)
class StepOutput:
    """What a step made. Tables too large for memory go to `context.output(name)` or `context.map_blocks` instead."""

    tables: Mapping[str, pd.DataFrame | StoredTable] = field(default_factory=dict)
    checks: Sequence[Check] = ()
    notes: Mapping[str, Any] = field(default_factory=dict)  # JSON for the trace: scales, bandwidths, rows lost


@dataclass(frozen=True, kw_only=True)
class Step:
    """A frozen dataclass whose fields are its settings, and whose docstring describes its asset.

    `compute` sees those fields and the inputs declared below, and all of them are in its cache key. Override each
    declaration with a property or a class attribute.
    """

    @property
    def version(self) -> str:
        """Raise it when the same inputs would give other results."""
        return "1"

    @property
    def tables(self) -> Sequence[Table]:
        raise NotImplementedError

    @property
    def name(self) -> str:
        return self.tables[0].name

    @property
    def description(self) -> str:
        return str(self.__doc__)

    @property
    def checks(self) -> Sequence[str]:
        """Every check that it can report. Each becomes a Dagster asset check."""
        return ()

    @property
    def columns(self) -> Mapping[str, Sequence[str]]:
        """The unit columns that it reads (the panel's, `recommended` or an output), by the key that names them."""
        return {}

    @property
    def upstream(self) -> Sequence[str]:
        """The steps whose tables and notes it reads."""
        return ()

    @property
    def uses_models(self) -> bool:
        """Whether it calls the rule's models, whose files are then inputs too."""
        return False

    @property
    def lineage(self) -> Mapping[str, Sequence[str]]:
        """The unit columns behind some columns of its table. Any other comes from all that it reads."""
        return {}

    def from_snapshot(self, snapshot: Snapshot) -> Any:
        """Choose anything else that it needs of the run's snapshot, which becomes `context.given`."""
        return None

    def compute(self, context: StepContext) -> StepOutput:
        raise NotImplementedError

    @property
    def reads_snapshot(self) -> bool:
        return self.uses_models or type(self).from_snapshot is not Step.from_snapshot


def as_json(value: Any) -> Any:
    """Return all that a step's settings hold. Nothing is left out, and a value with no JSON form is an error."""
    if isinstance(value, BaseModel):
        value = vars(value)
    elif is_dataclass(value):
        value = {each.name: getattr(value, each.name) for each in fields(value)}
    if isinstance(value, Mapping):
        return {str(key): as_json(each) for key, each in value.items()}
    if isinstance(value, set | frozenset):
        value = sorted(value)
    return [as_json(each) for each in value] if isinstance(value, list | tuple) else to_jsonable_python(value)
