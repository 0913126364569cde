"""The step that reads one source."""

from dataclasses import dataclass
from pathlib import Path

from dagster_quasi.assets.sources.base import Source, SourceFile
from dagster_quasi.assets.steps.context import StepContext
from dagster_quasi.assets.steps.step import Step, StepOutput, Table
from dagster_quasi.assets.store.records import Snapshot


def source_step_name(source: str) -> str:
    return f"sources/{source}"


@dataclass(frozen=True, kw_only=True)
class ReadSource(Step):
    source: str
    options: Source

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
        def output(detail: str) -> Path:
            return context.output(f"{self.name}/{detail}" if detail else self.name)

        files = [SourceFile(name, context.raw_file(sha256)) for name, sha256 in context.given]
        reading = self.options.read(files, output, context.scratch)
        unsettled = {"ambiguous": reading.ambiguous, "not_numeric": reading.not_numeric}
        return StepOutput(checks=reading.checks, notes={**reading.notes, **{k: v for k, v in unsettled.items() if v}})
