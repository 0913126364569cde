"""The step that reads one source."""

from collections.abc import Iterable, Mapping, Sequence
from functools import partial
from pathlib import Path

from dagster_quasi.assets.sources.base import Source, SourceFile
from dagster_quasi.assets.steps.context import StepContext
from dagster_quasi.assets.steps.step import Outcome, Step
from dagster_quasi.assets.store.records import StepRecord
from dagster_quasi.estimation.database import find_column


def source_step_name(source: str) -> str:
    return f"sources/{source}"


def source_settings(source: Source) -> dict[str, object]:
    """Return the keys that bear on a source's table. How its files are found doesn't."""
    return {"format": source.format} | source.model_dump(mode="json", exclude_defaults=True, exclude={"files", "url"})


def source_step(name: str, source: Source) -> Step:
    return Step(
        name=source_step_name(name),
        description=f"Source `{name}`, read in the `{source.format}` format.",
        version=source.version,
        settings=source_settings(source),
        compute=partial(_read, name, source),
        from_snapshot=lambda snapshot: [(file.name, file.sha256) for file in snapshot.sources[name]],
        tables=[source_step_name(name)],
        checks=source.check_names,
    )


def _read(name: str, source: Source, context: StepContext) -> Outcome:
    def output(detail: str) -> Path:
        return context.output(source_step_name(name) + (f"/{detail}" if detail else ""))

    files = [SourceFile(file.name, context.raw_file(file)) for file in context.snapshot.sources[name]]
    reading = source.read(files, output, context.scratch)
    unsettled = {"ambiguous": reading.ambiguous, "not_numeric": reading.not_numeric}
    return Outcome(checks=reading.checks, notes={**reading.notes, **{k: v for k, v in unsettled.items() if v}})


def unsettled(sources: Mapping[str, StepRecord], kind: str, origins: Iterable[Sequence[str]]) -> str | None:
    """Return the reader's refusal of the first (source, column) of `origins` that is `ambiguous` or `not_numeric`."""
    for source, column in origins:
        messages = sources[source].notes.get(kind, {})
        if found := find_column(column, messages):
            return str(messages[found])
    return None


def flag_hint(sources: Mapping[str, StepRecord], message: str, origins: Iterable[Sequence[str]]) -> str:
    """Explain DuckDB's complaint of a boolean, if one of `origins` is a column that the reader took for one."""
    flags = [column for source, column in origins if sources[source].notes.get("types", {}).get(column) == "boolean"]
    if "BOOL" not in message or not flags:
        return ""
    return f" Column {flags[0]!r} was read as true/false. To keep its words, declare it `text` in the source's `types`."
