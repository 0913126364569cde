"""Each design's figures, drawn from stored steps."""

from collections.abc import Iterator, Mapping

from dagster_quasi.assets.store.records import StepRecord
from dagster_quasi.assets.store.store import Store
from dagster_quasi.assets.store.tables import Tables
from dagster_quasi.assets.study.schema import Study
from dagster_quasi.estimation.plots import Plot


def design_figures(study: Study, design: str, store: Store, records: Mapping[str, StepRecord]) -> Iterator[Plot]:
    steps = ["panel", "decisions", *(step.name for step in study.designs[design].steps(study))]
    stored = {name: table for step in steps if step in records for name, table in records[step].tables.items()}
    yield from study.designs[design].figures(study, Tables(store, stored))
