"""The step that rebuilds the rule's decisions."""

from collections.abc import Callable
from pathlib import Path
from typing import TYPE_CHECKING

import pyarrow.parquet as pq

from dagster_quasi.assets.steps.step import Outcome, Step
from dagster_quasi.estimation.errors import InputError
from dagster_quasi.estimation.rules import Model, Rule
from dagster_quasi.estimation.rules.decisions import DECISION_COLUMNS, decide, parse_output

if TYPE_CHECKING:
    from dagster_quasi.assets.steps.context import StepContext
    from dagster_quasi.assets.study.schema import RuleOptions, Study


def rule_options(study: "Study") -> "RuleOptions":
    if study.rule is None:
        raise InputError("rule: this study needs one. Add `rule:` with its `sql` and its continuous `inputs`.")
    return study.rule


def study_rule(study: "Study", model_file: Callable[[str], Path]) -> Rule:
    """Return the study's rule, with each model read from `model_file(name)`."""
    options = rule_options(study)
    models = {
        name: Model.from_file(model_file(name), model.features, model.function)
        for name, model in options.models.items()
    }
    return Rule(options.sql, options.inputs, models)


def rule_outline(study: "Study") -> Rule:
    """Return the rule with no model loaded: enough to check it, and to list its columns."""
    options = rule_options(study)
    return Rule(
        options.sql, options.inputs, {name: Model(None, each.features) for name, each in options.models.items()}
    )


def _output_sources(study: "Study", rule_columns: list[str]) -> dict[str, list[str]]:
    """Return the panel columns behind `probability`, `recommended` and each output."""
    options = rule_options(study)
    recorded = [options.recorded] if options.recorded else []
    sources = {"probability": rule_columns, "recommended": rule_columns + recorded}
    models = {name.lower(): model.features for name, model in options.models.items()}
    for name, sql in options.outputs.items():
        role = f"rule.outputs.{name}"
        earlier = {key.lower(): columns for key, columns in sources.items()}
        if name.lower() in (*earlier, study.id_column.lower()):
            raise InputError(f"{role}: the decisions table already has a column {name!r}. Choose another name.")
        read = parse_output(sql, role).columns
        sources[name] = [column for each in read for column in (models | earlier).get(each.lower(), [each])]
    return {name: list(dict.fromkeys(columns)) for name, columns in sources.items()}


def decisions_step(study: "Study") -> Step:
    options, outline = rule_options(study), rule_outline(study)
    lineage = _output_sources(study, outline.columns)
    columns = {
        **outline.columns_by_key,
        "rule.recorded": [options.recorded] if options.recorded else [],
        **{f"rule.outputs.{name}": read for name, read in lineage.items() if name not in DECISION_COLUMNS},
    }
    return Step(
        name="decisions",
        description="The rule, rebuilt: each unit's probability, its recommendation and the rule's outputs.",
        version="1",
        # Outputs may read earlier ones, so their order is a setting too.
        settings={**study.pick("rule", "id"), "output_order": list(options.outputs)},
        compute=_compute,
        columns={key: names for key, names in columns.items() if names},
        uses_models=bool(options.models),
        tables=["decisions"],
        checks=["dropped_rows", *(["rule_agreement"] if options.recorded else [])],
        lineage=lineage,
    )


def _compute(context: "StepContext") -> Outcome:
    study, options = context.study, rule_options(context.study)
    with context.connect() as connection:
        units = connection.sql("FROM units").to_arrow_table()
    decisions = decide(units, study_rule(study, context.model_file), options.recorded, options.outputs)
    id_name = next(name for name in units.column_names if name.lower() == study.id_column.lower())
    pq.write_table(decisions.table.add_column(0, id_name, units[id_name]), context.output("decisions"))
    recommended = decisions.table["recommended"].drop_null().to_numpy()
    return Outcome(checks=decisions.checks, notes={"units": len(units), "recommended": int(recommended.sum())})


def decided_columns(study: "Study") -> list[str]:
    """Return the unit columns that come from `decisions` and not from the panel."""
    return ["recommended", *study.rule.outputs] if study.rule else []
