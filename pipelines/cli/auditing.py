"""The commands that say where a number came from, why it moved, and whether it still stands."""

import sys
from enum import StrEnum
from typing import Annotated

import typer

from dagster_quasi.pipelines.cli.common import (
    DataOption,
    Format,
    FormatOption,
    ResultsOption,
    RevisionOption,
    StudyArgument,
    VintageOption,
    print_frame,
    tell,
)


class TraceFormat(StrEnum):
    table = "table"
    json = "json"


def trace(
    study: StudyArgument,
    vintage: VintageOption = None,
    revision: RevisionOption = None,
    outcome: Annotated[str | None, typer.Option(metavar="Y", help="Trace all of this outcome's estimates.")] = None,
    unit: Annotated[str | None, typer.Option("--id", metavar="ID", help="Explain one unit.")] = None,
    kind: Annotated[TraceFormat, typer.Option("--format")] = TraceFormat.table,
    data: DataOption = None,
    results: ResultsOption = None,
) -> None:
    """Go from the estimates back to each raw file's name and SHA-256."""
    from dagster_quasi.assets.audit.trace import trace as trace_estimates
    from dagster_quasi.assets.study.loading import open_project
    from dagster_quasi.assets.vintages.revisions import open_revision
    from dagster_quasi.pipelines.display.records import write_json
    from dagster_quasi.pipelines.display.trace import trace_text

    opened = open_revision(open_project(study, data=data, results=results), vintage, revision)
    if unit is None:
        records = trace_estimates(opened, outcome)
    else:
        from dagster_quasi.assets.audit.unit import trace_unit

        records = trace_unit(opened, unit)
    write_json(records, sys.stdout) if kind is TraceFormat.json else print(trace_text(records, opened.level))


def diff(
    study: StudyArgument,
    old: Annotated[str, typer.Argument(metavar="OLD", help="A vintage, or VINTAGE@REVISION.")],
    new: Annotated[str, typer.Argument(metavar="NEW", help="A vintage, or VINTAGE@REVISION.")],
    units: Annotated[
        bool, typer.Option("--units", help="List the units that entered, left or changed decision.")
    ] = False,
    kind: FormatOption = Format.table,
    data: DataOption = None,
    results: ResultsOption = None,
) -> None:
    """Show how the estimates moved, and split the change among the sample, the rule and the outcomes."""
    from dagster_quasi.assets.audit.diff import diff as compare
    from dagster_quasi.assets.audit.diff import unit_changes
    from dagster_quasi.assets.layout.layouts import plain_layout
    from dagster_quasi.assets.study.loading import open_project
    from dagster_quasi.assets.vintages.revisions import open_labelled
    from dagster_quasi.pipelines.display.diff import diff_layout

    project = open_project(study, data=data, results=results)
    before, after = open_labelled(project, old), open_labelled(project, new)
    title = f"{project.name}: from {before.manifest.label} to {after.manifest.label}"
    if units:
        moved = unit_changes(before, after)
        print_frame(moved, kind, lambda: [plain_layout(title, moved)])
    else:
        found = compare(before, after, tell)
        print_frame(found.estimates, kind, lambda: [diff_layout(title, found)])


def verify(
    study: StudyArgument,
    quick: Annotated[bool, typer.Option("--quick", help="Check the hashes only; recompute nothing.")] = False,
    data: DataOption = None,
    results: ResultsOption = None,
) -> None:
    """Check every stored file's hash, and recompute every revision from its recorded inputs."""
    from dagster_quasi.assets.audit.verify import verify as verdicts
    from dagster_quasi.assets.study.loading import open_project
    from dagster_quasi.pipelines.display.terminal import printable

    failed = False
    for verdict in verdicts(open_project(study, data=data, results=results), recompute=not quick, report=tell):
        lines = [f"FAILED: {problem}" for problem in verdict.problems] or [f"ok: {verdict.done}"]
        print("\n".join(printable(f"{verdict.revision} {line}") for line in lines))
        failed |= bool(verdict.problems)
    raise typer.Exit(int(failed))
