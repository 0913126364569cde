"""Running one snapshot's steps through the cache."""

import time
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property, partial
from pathlib import Path
from typing import Any

from dagster_quasi.assets.steps.columns import UnitColumns
from dagster_quasi.assets.steps.context import StepContext
from dagster_quasi.assets.steps.plan import dependencies, plan_steps
from dagster_quasi.assets.steps.recording import now, record_step
from dagster_quasi.assets.steps.step import Step
from dagster_quasi.assets.store.locations import Location, bring
from dagster_quasi.assets.store.records import Manifest, RawFile, Snapshot, StepRecord, digest
from dagster_quasi.assets.store.store import DamagedStore, Store
from dagster_quasi.assets.store.tables import Workspace
from dagster_quasi.assets.study.document import parse_document
from dagster_quasi.assets.study.schema import Study
from dagster_quasi.assets.vintages.snapshot import (
    changed_during_run,
    content_of,
    original_location,
)
from dagster_quasi.estimation.errors import InputError
from dagster_quasi.estimation.parallel import Mapper

SECONDS_BETWEEN_REPORTS = 3


class NotMaterialized(Exception):
    """A step that a revision needs hasn't been computed for this snapshot."""


@dataclass(kw_only=True)
class Execution:
    study: Study
    snapshot: Snapshot
    store: Store
    data: Location  # where the raw files are, if the store doesn't keep them
    mapper: Mapper = map
    report: Callable[[str], None] = lambda message: None
    records: dict[str, StepRecord] = field(default_factory=dict)
    computed: list[str] = field(default_factory=list)  # the steps that the cache couldn't supply
    _columns: UnitColumns | None = field(default=None, init=False)

    @cached_property
    def steps(self) -> dict[str, Step]:
        return {step.name: step for step in plan_steps(self.study)}

    def run(self, name: str, *, compute: bool = True) -> StepRecord:
        """Return a step's result, from the cache if its inputs are unchanged. Steps before it are run as needed."""
        if name not in self.records:
            step = self.steps[name]
            inputs = {each: self.run(each, compute=compute) for each in dependencies(self.study, step)}
            try:
                key = self._key(step, inputs)
                record = self.store.finished_step(key)
                if record is None and not compute:
                    raise NotMaterialized(name)
                self.records[name] = record or self.store.finish_step(self._compute(step, key, inputs))
            except InputError as error:
                raise InputError(self._explain(step, error)) from None
        return self.records[name]

    def manifest(self, run_id: str | None = None, *, compute: bool = True) -> Manifest:
        """Gather every step into a manifest, which has no number until it is published."""
        steps = {name: self.run(name, compute=compute) for name in self.steps}
        tables = {
            table: stored
            for name, record in steps.items()
            for table, stored in record.tables.items()
            if table == name or table.startswith(f"{name}/")
        }
        return Manifest(
            study=self.study.name,
            vintage=self.snapshot.vintage,
            revision=0,
            published_at=now(),
            run_id=run_id,
            fingerprint=self.snapshot.fingerprint,
            snapshot=self.snapshot,
            steps=steps,
            tables=tables,
        )

    def _key(self, step: Step, inputs: Mapping[str, StepRecord]) -> str:
        columns = self._unit_columns(step, inputs)
        return digest(
            {
                "step": [step.name, step.version, step.settings],
                "columns": {name: inputs[table].column_hashes[column] for name, (table, column) in columns.items()},
                "upstream": {name: inputs[name].output_hash for name in step.upstream},
                "models": {name: file.sha256 for name, file in self.snapshot.models.items() if step.uses_models},
                "snapshot": step.from_snapshot(self.snapshot) if step.from_snapshot else None,
            }
        )

    def _unit_columns(self, step: Step, inputs: Mapping[str, StepRecord]) -> dict[str, tuple[str, str]]:
        if "panel" not in inputs:
            return {}
        if self._columns is None:
            # Every step's columns are checked as soon as any step asks, so that no heavy work comes before a refusal.
            columns = UnitColumns(self.study, self.store, self.records)
            columns.validate(self.steps.values())
            self._columns = columns
        return self._columns.resolve(step)

    def _compute(self, step: Step, key: str, inputs: Mapping[str, StepRecord]) -> StepRecord:
        self.report(f"{step.name}: computing")
        started = time.perf_counter()
        with Workspace(self.store) as workspace:
            originals: dict[Location, RawFile] = {}
            columns = self._unit_columns(step, inputs)
            context = StepContext(
                study=self.study,
                snapshot=self.snapshot,
                workspace=workspace,
                mapper=partial(self._map_with_progress, step.name),
                raw_file=partial(self._raw_file, workspace, originals),
                upstream={name: inputs[name] for name in step.upstream},
                unit_tables={table: inputs[table].tables[table] for table, _ in columns.values()},
                unit_columns=columns,
            )
            outcome = step.compute(context)
            for original, file in originals.items():
                if content_of(original)[0] != file.sha256:
                    raise changed_during_run(original)
            outcome = replace(outcome, tables={**context.stored, **outcome.tables})
            self.computed.append(step.name)
            return record_step(
                step, key, list(inputs), outcome, context.written, workspace, time.perf_counter() - started
            )

    def _raw_file(self, workspace: Workspace, originals: dict[Location, RawFile], file: RawFile) -> Path:
        """Read the stored copy; without one, read the user's file, and note it to be checked again afterwards."""
        target = workspace.path / f"raw-{file.sha256}"
        if target.exists():
            return target
        try:
            return self.store.fetch(file.stored_path, file.sha256, target)
        except DamagedStore:
            if self.snapshot.keeps_raw:
                raise
        original = original_location(self.data, file)
        if content_of(original)[0] != file.sha256:
            raise changed_during_run(original)
        originals[original] = file
        return bring(original, target)

    def _map_with_progress(self, name: str, function: Callable[[Any], Any], items: Sequence[Any]) -> Iterator[Any]:
        reported = time.monotonic()
        for done, result in enumerate(self.mapper(function, items), start=1):
            if time.monotonic() - reported > SECONDS_BETWEEN_REPORTS:
                self.report(f"{name}: {done} of {len(items)} blocks")
                reported = time.monotonic()
            yield result

    def _explain(self, step: Step, error: InputError) -> str:
        message = self._columns.explain(step, error) if self._columns else str(error)
        document = parse_document(self.snapshot.study_text, self.snapshot.study_file)
        return document.locate(message, within=tuple(step.name.split("/")))
