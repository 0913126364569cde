"""One cached unit of work. Each step is also one Dagster asset."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any

import pandas as pd

from dagster_quasi.assets.store.records import Snapshot, StoredTable
from dagster_quasi.estimation.results import Check

if TYPE_CHECKING:
    from dagster_quasi.assets.steps.context import StepContext


@dataclass(frozen=True, kw_only=True)
class Outcome:
    """What a step made. Tables too large for memory go to `context.output(name)` or `context.map_blocks` instead."""

    tables: Mapping[str, pd.DataFrame | StoredTable] = field(default_factory=dict)
    checks: Sequence[Check] = ()
    notes: Mapping[str, Any] = field(default_factory=dict)  # JSON for the trace: scales, bandwidths, rows lost


@dataclass(frozen=True, kw_only=True)
class Step:
    """A step is recomputed only when its version, its settings, or what it declares that it reads has changed.

    So `settings` must hold every part of the study that `compute` looks at, and no other.
    """

    name: str  # the asset's key after the study's name, such as `scores` or `designs/qps`
    description: str
    version: str  # raise it when the same inputs would give other results
    settings: Mapping[str, Any]
    compute: Callable[["StepContext"], Outcome]
    # Unit columns that it reads: the panel's, `recommended`, or the rule's outputs. The id always comes along.
    columns: Mapping[str, Sequence[str]] = field(default_factory=dict)  # by the study key that named them
    upstream: Sequence[str] = ()  # steps whose tables it reads whole
    uses_models: bool = False  # it calls the rule's models, so their files are inputs too
    from_snapshot: Callable[[Snapshot], Any] | None = None  # anything else that it reads of the snapshot, as JSON
    # The tables that it makes. A step named after its table is that table's asset. Any other step's tables are
    # parts: the parts of one name, from all designs, are stacked into an asset of that name.
    tables: Sequence[str] = ()
    checks: Sequence[str] = ()  # every check that it can report; each becomes a Dagster asset check
    lineage: Mapping[str, Sequence[str]] = field(default_factory=dict)  # output column: unit columns; default all
