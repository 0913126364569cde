"""The steps of a study, in an order in which they can run."""

from collections.abc import Sequence
from functools import partial

import pandas as pd

from dagster_quasi.assets.preparation.decisions import decided_columns, decisions_step
from dagster_quasi.assets.preparation.panel import panel_step
from dagster_quasi.assets.preparation.reading import source_step
from dagster_quasi.assets.preparation.summary import summary_step
from dagster_quasi.assets.steps.context import StepContext
from dagster_quasi.assets.steps.step import Outcome, Step
from dagster_quasi.assets.study.schema import Study
from dagster_quasi.estimation.results import COLUMNS, checks_table, make_table


def plan_steps(study: Study) -> list[Step]:
    steps = [source_step(name, source) for name, source in study.sources.items()]
    steps.append(panel_step(study))
    if study.rule:
        steps.append(decisions_step(study))
    steps.append(summary_step(study))
    designs = [step for design in study.designs.values() for step in design.steps(study)]
    steps += designs
    makers: dict[str, list[str]] = {}
    for step in designs:
        for table in step.tables:
            if table != step.name:
                makers.setdefault(table, []).append(step.name)
    steps += [_stack_step(table, names) for table, names in makers.items()]
    return [*steps, _checks_step(steps)]


def dependencies(study: Study, step: Step) -> list[str]:
    """Return the steps that `step` reads from."""
    named = {column.lower() for columns in step.columns.values() for column in columns}
    names = ["panel"] if step.columns or step.name == "decisions" else []
    if step.name != "decisions" and named & {column.lower() for column in decided_columns(study)}:
        names.append("decisions")
    return list(dict.fromkeys([*names, *step.upstream]))


def _stack_step(table: str, makers: Sequence[str]) -> Step:
    return Step(
        name=table,
        description=f"The `{table}` rows of every design.",
        version="1",
        settings={},
        compute=partial(_stack, table, makers),
        upstream=makers,
        tables=[table],
    )


def _stack(table: str, makers: Sequence[str], context: StepContext) -> Outcome:
    parts = [stored for maker in makers if (stored := context.upstream[maker].tables.get(table))]
    if len(parts) == 1:
        return Outcome(tables={table: parts[0]})
    frames = [context.load(part) for part in parts]
    stacked = pd.concat(frames, ignore_index=True) if frames else pd.DataFrame(columns=["design"])
    return Outcome(tables={table: make_table(table, stacked) if table in COLUMNS else stacked})


def _checks_step(steps: Sequence[Step]) -> Step:
    return Step(
        name="checks",
        description="Every verdict on this vintage. This table is the record; Dagster's checks show the last run's.",
        version="1",
        settings={},
        compute=_gather_checks,
        upstream=[step.name for step in steps if step.checks],
        from_snapshot=lambda snapshot: snapshot.model_dump(mode="json", include={"checks"}),
        tables=["checks"],
    )


def _gather_checks(context: StepContext) -> Outcome:
    by_step = {"snapshot": context.snapshot.checks} | {name: each.checks for name, each in context.upstream.items()}
    table = pd.concat([checks_table(checks).assign(step=name) for name, checks in by_step.items()], ignore_index=True)
    shared = table.duplicated(["check", "subject"], keep=False)
    owner = table["step"].astype("str").str.replace(r"^.*/", "", regex=True)
    table["subject"] = table["subject"].mask(shared, owner + ": " + table["subject"])
    return Outcome(tables={"checks": table})
