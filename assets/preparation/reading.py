"""The step that reads one source."""

from dataclasses import dataclass
from pathlib import Path

from dagster_quasi.assets.preparation.panel_syntax import Wanted
from dagster_quasi.assets.sources.base import Source, SourceFile
from dagster_quasi.assets.steps.columns import REFUSALS
from dagster_quasi.assets.steps.context import StepContext
from dagster_quasi.assets.steps.step import Step, StepOutput, Table
from dagster_quasi.assets.store.records import Snapshot
from dagster_quasi.assets.store.tables import column_types, scan_parquet
from dagster_quasi.estimation.database import connect, identifier, literal


def source_step_name(source: str) -> str:
    return f"sources/{source}"


@dataclass(frozen=True, kw_only=True)
class ReadSource(Step):
    source: str
    options: Source
    wanted: Wanted | None = None  # the only columns to store

    @property
    def version(self) -> str:
        return self.options.version

    @property
    def description(self) -> str:
        return f"Source `{self.source}`, read in the `{self.options.format}` format."

    @property
    def tables(self) -> list[Table]:
        return [Table(source_step_name(self.source), unit_values=True)]

    @property
    def checks(self) -> tuple[str, ...]:
        return self.options.check_names

    def from_snapshot(self, snapshot: Snapshot) -> list[tuple[str, str]]:
        return [(file.name, file.sha256) for file in snapshot.sources[self.source]]

    def compute(self, context: StepContext) -> StepOutput:
        whole = context.scratch / "whole.parquet"

        def output(detail: str) -> Path:
            if self.wanted and not detail:
                return whole
            return context.output(f"{self.name}/{detail}" if detail else self.name)

        files = [SourceFile(name, context.raw_file(sha256)) for name, sha256 in context.given]
        reading = self.options.read(files, output, context.scratch)
        if self.wanted:
            _copy_columns(whole, self.wanted, context.output(self.name))
        notes = dict(reading.notes)
        for kind in REFUSALS:
            found = getattr(reading, kind).items()
            if refusals := {name: text for name, text in found if not self.wanted or name in self.wanted}:
                notes[kind] = refusals
        return StepOutput(checks=reading.checks, notes=notes)


def _copy_columns(source: Path, wanted: Wanted, target: Path) -> None:
    """A table needs a column, so one of which the study only counts the rows gets an empty one."""
    columns = ", ".join(identifier(name) for name in column_types(source) if name in wanted) or "NULL AS nothing"
    with connect(spill=source.with_name("spill")) as connection:
        connection.execute(
            f"COPY (SELECT {columns} FROM {scan_parquet([source])}) TO {literal(target)} (FORMAT parquet)"
        )
