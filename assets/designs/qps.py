"""The `qps` design: a step for the scores, and one for what is estimated from them."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from typing import TYPE_CHECKING, Annotated, Any, ClassVar

import numpy as np
import pandas as pd
import pyarrow as pa
from pydantic import BeforeValidator, Field, field_validator

from dagster_quasi.assets.designs.base import Design
from dagster_quasi.assets.preparation.decisions import rule_options, rule_outline, study_rule
from dagster_quasi.assets.steps.step import Outcome, Step
from dagster_quasi.assets.study.options import NullIsNone, Sql, as_list
from dagster_quasi.estimation.plots import Plot
from dagster_quasi.estimation.qps.checks import CHECKS, MANIPULATION_DELTA
from dagster_quasi.estimation.qps.estimator import analyse
from dagster_quasi.estimation.qps.figures import qps_figures
from dagster_quasi.estimation.qps.policies import policy_rules
from dagster_quasi.estimation.qps.sample import Ball, Sample, Specification
from dagster_quasi.estimation.rules import dialect
from dagster_quasi.estimation.scores.scales import given_scales, input_scales
from dagster_quasi.estimation.scores.scorer import DEFAULT_DELTAS, MAX_DELTAS, Scorer, require_scorable, scores_table

if TYPE_CHECKING:
    from dagster_quasi.assets.steps.context import StepContext
    from dagster_quasi.assets.study.schema import Study

KEY = "designs.qps"
_ROLES = ("outcomes", "treatment", "balance", "controls", "cluster", "weights")

Deltas = Annotated[list[Annotated[float, Field(gt=0)]], BeforeValidator(as_list)]


class QPS(Design):
    title: ClassVar[str] = "Quasi propensity scores"
    assumption: ClassVar[str] = (
        "Units just on either side of the rule's boundary are alike: they can't place themselves precisely, and "
        "nothing else changes there. The recommendation affects outcomes only through the treatment."
    )

    deltas: Deltas = Field(default=list(DEFAULT_DELTAS), min_length=1, max_length=MAX_DELTAS)
    draws: int = Field(default=1000, ge=1)
    exact: bool = True
    scale: Annotated[Any, NullIsNone] = "sd"
    trim: float = Field(default=0, ge=0, lt=0.5)
    policies: dict[str, Sql] = Field(default_factory=dict)

    @field_validator("deltas")
    @classmethod
    def _sorted_without_repeats(cls, deltas: list[float]) -> list[float]:
        if repeated := [delta for delta in deltas if deltas.count(delta) > 1]:
            raise ValueError(f"{repeated[0]:g} is listed twice; remove one")
        return sorted(deltas)

    def steps(self, study: "Study") -> list[Step]:
        rule = rule_outline(study)
        require_scorable(rule, self.draws, 1, f"{KEY}.draws")
        given_scales(self.scale, rule.inputs, f"{KEY}.scale")
        scoring = [self._scores_step(study, "scores", self.deltas, "Each unit's quasi propensity score at each δ.")]
        if MANIPULATION_DELTA not in self.deltas:
            description = f"The scores at δ = {MANIPULATION_DELTA}, where the test for manipulation always runs."
            scoring.append(self._scores_step(study, "manipulation_scores", [MANIPULATION_DELTA], description))
        return [*scoring, self._estimates_step(study, [step.name for step in scoring])]

    def _scores_step(self, study: "Study", name: str, deltas: Sequence[float], description: str) -> Step:
        rule = rule_outline(study)
        return Step(
            name=name,
            description=description,
            version="1",
            settings={
                "rule": rule_options(study).model_dump(mode="json", include={"sql", "inputs", "models"}),
                "deltas": list(deltas),
                **self.model_dump(mode="json", include={"draws", "exact", "scale"}),
                **study.pick("seed", "id"),
            },
            compute=partial(self._score, name, deltas),
            columns={key: names for key, names in rule.columns_by_key.items() if names} or {"id": [study.id_column]},
            uses_models=bool(rule.used_models),
            tables=[name],
        )

    def _score(self, table: str, deltas: Sequence[float], context: "StepContext") -> Outcome:
        study, rule = context.study, study_rule(context.study, context.model_file)
        scales: dict[str, float] = {}
        given = given_scales(self.scale, rule.inputs)
        for name in rule.inputs:  # one at a time, since there may be many
            frame = context.frame([name])
            require_scorable(rule, self.draws, len(frame), f"{KEY}.draws")
            scales |= input_scales(frame, [name], given[name] if given else self.scale)
        scorer = Scorer(rule=rule, scales=scales, draws=self.draws, seed=study.seed, exact=self.exact)
        context.map_blocks(_BlockScorer(scorer, study.id_column, deltas), rule.columns, table)
        return Outcome(notes={"scales": scales, "seed": study.seed, "draws": self.draws, "deltas": list(deltas)})

    def _estimates_step(self, study: "Study", scoring: list[str]) -> Step:
        rule = rule_outline(study)
        policies = policy_rules(self.policies, rule, f"{KEY}.policies").values()
        optional_tables = {"balance": study.balance, "policies": self.policies}
        optional_checks = {
            "joint_balance": study.balance,
            "collinear_controls": study.controls,
            "few_clusters": study.cluster,
        }
        return Step(
            name="designs/qps",
            description="Effects on the rule's frontier at each δ, with balance and the other tests.",
            version="1",
            settings={
                **study.columns(*_ROLES),
                **study.pick("level"),
                **self.model_dump(mode="json", include={"deltas", "trim", "policies"}),
                "models": rule_options(study).model_dump(mode="json")["models"] if self.policies else None,
            },
            compute=self._estimate,
            columns={
                **study.columns(*_ROLES),
                "rule.inputs": list(rule.inputs),
                **{policy.role: policy.columns for policy in policies if policy.columns},
            },
            upstream=["decisions", *scoring],
            uses_models=any(policy.used_models for policy in policies),
            tables=["estimates", "tests", "frontier_sample", *(name for name, on in optional_tables.items() if on)],
            checks=[*CHECKS, *(name for name, on in optional_checks.items() if on)],
        )

    def _estimate(self, context: "StepContext") -> Outcome:
        study = context.study
        rule = study_rule(study, context.model_file) if self.policies else rule_outline(study)
        scales = context.notes("scores")["scales"]
        specification = Specification(
            outcomes=study.outcomes,
            treatment=str(study.treatment_column),
            deltas=self.deltas,
            scales={name: scales[name] for name in rule.inputs},
            balance=study.balance,
            controls=study.controls,
            cluster=study.cluster,
            weights=study.weights,
            trim=self.trim,
            policies=policy_rules(self.policies, rule, f"{KEY}.policies"),
            level=study.level,
        )
        probability, recommended = _read(context, "SELECT probability, recommended FROM decisions")
        result = analyse(Sample(context.frame, specification, probability, recommended), partial(self._ball, context))
        notes = {"selected_delta": result.selected_delta, "scales": scales}
        return Outcome(tables=result.tables, checks=result.checks, notes=notes)

    def _ball(self, context: "StepContext", delta: float) -> Ball:
        table = "scores" if delta in self.deltas else "manipulation_scores"
        return Ball(delta, *_read(context, f"SELECT qps, qps_wide FROM {table} WHERE delta = {dialect.double(delta)}"))

    def figures(self, study: "Study", tables: Mapping[str, pd.DataFrame]) -> Iterable[Plot]:
        return qps_figures(tables)

    def population(self, study: "Study", row: Mapping[str, Any]) -> str:
        units = "units on the rule's frontier (near its boundary, or randomized by it)"
        return units if study.treatment_column == "recommended" else f"{units} whose treatment the rule changes"


@dataclass(frozen=True)
class _BlockScorer:
    """Turns a block of the panel into its rows of a scores table, here or on a worker."""

    scorer: Scorer
    id_column: str
    deltas: Sequence[float]

    def __call__(self, units: pa.Table) -> pa.Table:
        ids = units[self.id_column]
        scores = self.scorer.score(units, pd.Index(ids.to_pandas()), [*self.deltas, *(2 * d for d in self.deltas)])
        repeated = pa.chunked_array(ids.chunks * len(self.deltas), ids.type)
        return scores_table(scores, self.deltas).add_column(0, self.id_column, repeated)


def _read(context: "StepContext", query: str) -> list[np.ndarray]:
    """Return columns of an upstream table as floats. Its rows for one δ are in the panel's order."""
    with context.connect() as connection:
        batches = [
            [dialect.floats(column) for column in batch.columns] for batch in connection.sql(query).to_arrow_reader()
        ]
    return [np.concatenate(parts) for parts in zip(*batches, strict=True)]
