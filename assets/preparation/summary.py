"""The step that makes the table of summary statistics."""

import pandas as pd

from dagster_quasi.assets.steps.context import StepContext
from dagster_quasi.assets.steps.step import Outcome, Step
from dagster_quasi.assets.study.schema import Study
from dagster_quasi.estimation.inference.sample import numeric
from dagster_quasi.estimation.summary import summary_table


def summary_step(study: Study) -> Step:
    columns = study.columns("outcomes", "treatment", "balance", "controls", "weights")
    if study.rule:
        columns |= {"rule.inputs": study.rule.inputs, "rule": ["recommended"]}
    return Step(
        name="summary",
        description="Means of the study's variables: for all units, the recommended, and the rest.",
        version="1",
        settings={"columns": columns},
        compute=_summarize,
        columns=columns,
        tables=["summary"],
    )


def _summarize(context: StepContext) -> Outcome:
    study = context.study
    keys = study.columns("outcomes", "treatment", "balance", "controls")
    keys["rule.inputs"] = study.rule.inputs if study.rule else []
    variables = dict.fromkeys(name for names in keys.values() for name in names)
    recommended = "recommended" if study.rule else None
    parts = []
    for variable in variables:  # one at a time, which bounds the memory
        frame = context.frame([name for name in (variable, recommended, study.weights) if name])
        key = next(key for key, names in keys.items() if variable in names)
        # Text in any other role is a design's to accept or refuse.
        if pd.api.types.is_numeric_dtype(frame[variable]) or key == "outcomes":
            numeric(frame, variable, key)  # refuses by the study's key
            parts.append(summary_table(frame, [variable], recommended, study.weights))
    return Outcome(tables={"summary": pd.concat(parts, ignore_index=True)})
