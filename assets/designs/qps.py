"""The `qps` design: a step for the scores, and one for what is estimated from them."""

import re
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Annotated, Any, ClassVar

import numpy as np
import pandas as pd
import pyarrow as pa
from pydantic import BeforeValidator, Field, field_validator

from dagster_quasi.assets.designs.base import Design
from dagster_quasi.assets.designs.findings import Finding, Row
from dagster_quasi.assets.designs.qps_layouts import balance_layout, qps_layout
from dagster_quasi.assets.designs.results import DesignResults
from dagster_quasi.assets.designs.tables import ESTIMATES, POLICIES, TESTS
from dagster_quasi.assets.layout.layouts import Layout, interval
from dagster_quasi.assets.layout.numbers import beside_error, is_missing
from dagster_quasi.assets.preparation.analysis import Analysis, RuleOptions
from dagster_quasi.assets.steps.context import StepContext
from dagster_quasi.assets.steps.options import NullIsNone, Sql, as_list
from dagster_quasi.assets.steps.step import Step, StepOutput, Table
from dagster_quasi.estimation.plots import Plot
from dagster_quasi.estimation.qps.checks import CHECKS, MANIPULATION_DELTA
from dagster_quasi.estimation.qps.estimator import analyse
from dagster_quasi.estimation.qps.figures import qps_figures
from dagster_quasi.estimation.qps.policies import policy_rules
from dagster_quasi.estimation.qps.sample import Ball, Sample, Specification
from dagster_quasi.estimation.results import rows_where
from dagster_quasi.estimation.rules import Rule, dialect
from dagster_quasi.estimation.scores.scales import given_scales, input_scales
from dagster_quasi.estimation.scores.scorer import DEFAULT_DELTAS, MAX_DELTAS, Scorer, require_scorable, scores_table

BALANCE = Table("balance", "design covariate delta")
FRONTIER_SAMPLE = Table("frontier_sample", "design point input", unit_values=True)

Deltas = Annotated[list[Annotated[float, Field(gt=0)]], BeforeValidator(as_list)]


class QPS(Design):
    title: ClassVar[str] = "Quasi propensity scores"
    assumption: ClassVar[str] = (
        "Units just on either side of the rule's boundary are alike: they can't place themselves precisely, and "
        "nothing else changes there. The recommendation affects outcomes only through the treatment."
    )
    reported_tables: ClassVar[Sequence[str]] = ("estimates", "balance", "policies", "tests")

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

    def validate_for(self, study: Analysis) -> None:
        rule = study.required_rule().build()
        require_scorable(rule, self.draws, 1)
        given_scales(self.scale, rule.inputs)

    def steps(self, study: Analysis) -> list[Step]:
        rule = study.required_rule().without("recorded", "outputs")
        scores = partial(Score, rule=rule, seed=study.seed, **self.pick("draws", "exact", "scale"))
        scoring = [scores(table="scores", deltas=self.deltas)]
        if MANIPULATION_DELTA not in self.deltas:  # where the test for manipulation always runs
            scoring.append(scores(table="manipulation_scores", deltas=[MANIPULATION_DELTA]))
        return [*scoring, Estimate(study=study, options=self, scoring=[step.name for step in scoring])]

    @property
    def frontier_scale(self) -> Any:
        return self.scale

    def population(self, study: Analysis, row: Row) -> str:
        units = "units on the rule's frontier (near its boundary, or randomized by it)"
        return units if study.treatment == "recommended" else f"{units} whose treatment the rule changes"

    def finding(self, results: DesignResults, row: Row, beside: str = "") -> Finding:
        paper = rows_where(results.tables["estimates"], method="qps_iv", outcome=row["outcome"], delta=row["delta"])
        for each in paper.dropna(subset="estimate").to_dict("records"):
            estimate = beside_error(each["estimate"], each["std_error"])
            beside = f"That extends Narita and Yata's estimator, which gives {estimate} ({interval(each)})."
        return super().finding(results, row, beside)

    def bears_on(self, selected: Sequence[Row], check: str, subject: str) -> bool:
        """A warning about another δ doesn't bear on the headline."""
        deltas = {f"{row['delta']:g}" for row in selected if not is_missing(row["delta"])}
        named = re.search(r"(?:δ|delta)\s*=?\s*(\d[\d.]*(?:e-?\d+)?)$", subject)
        return check == "manipulation" or not (named and deltas) or f"{float(named[1]):g}" in deltas

    def paper_layout(self, results: DesignResults, table: str) -> Layout:
        study = results.study
        if table == "estimates":
            return qps_layout(results.labelled(table), results.label(str(study.treatment)), study.cluster)
        if table == "balance":
            return balance_layout(results.labelled(table), results.tables["tests"], study.cluster)
        return super().paper_layout(results, table)

    def figures(self, results: DesignResults) -> Iterable[Plot]:
        return qps_figures(results.tables)


@dataclass(frozen=True, kw_only=True)
class Score(Step):
    """Each unit's quasi propensity score at each δ."""

    table: str
    rule: RuleOptions
    deltas: list[float]
    draws: int
    exact: bool
    scale: Any
    seed: int

    @property
    def tables(self) -> list[Table]:
        return [Table(self.table, "id delta")]

    @property
    def columns(self) -> dict[str, list[str]]:
        return self.rule.build().columns_by_key

    @property
    def uses_models(self) -> bool:
        return bool(self.rule.models)

    def compute(self, context: StepContext) -> StepOutput:
        rule = self.rule.build(context.model_file)
        scales: dict[str, float] = {}
        given = given_scales(self.scale, rule.inputs)
        for name in rule.inputs:  # one at a time, since there may be many
            frame = context.frame([name])
            require_scorable(rule, self.draws, len(frame))
            scales |= input_scales(frame, [name], given[name] if given else self.scale)
        scorer = Scorer(rule=rule, scales=scales, draws=self.draws, seed=self.seed, exact=self.exact)
        context.map_blocks(_BlockScorer(scorer, context.id_column, self.deltas), rule.columns, self.table)
        return StepOutput(notes={"scales": scales, "seed": self.seed, "draws": self.draws, "deltas": self.deltas})


@dataclass(frozen=True, kw_only=True)
class Estimate(Step):
    """Effects on the rule's frontier at each δ, with balance and the other tests."""

    study: Analysis
    options: QPS
    scoring: list[str]

    @property
    def tables(self) -> list[Table]:
        optional = [(BALANCE, self.study.balance), (POLICIES, self.options.policies)]
        return [ESTIMATES, TESTS, FRONTIER_SAMPLE, *(table for table, wanted in optional if wanted)]

    @property
    def checks(self) -> list[str]:
        study = self.study
        optional = {"joint_balance": study.balance, "collinear_controls": study.controls, "few_clusters": study.cluster}
        return [*CHECKS, *(name for name, wanted in optional.items() if wanted)]

    @property
    def columns(self) -> dict[str, list[str]]:
        rule = self.study.required_rule()
        return {
            **self.study.columns("outcomes", "treatment", "balance", "controls", "cluster", "weights"),
            "rule.inputs": rule.inputs,
            **{policy.role: policy.columns for policy in self._policies(rule.build()).values()},
        }

    @property
    def upstream(self) -> list[str]:
        return ["decisions", *self.scoring]

    @property
    def uses_models(self) -> bool:
        return any(policy.used_models for policy in self._policies(self.study.required_rule().build()).values())

    def _policies(self, rule: Rule) -> dict[str, Rule]:
        return policy_rules(self.options.policies, rule)

    def compute(self, context: StepContext) -> StepOutput:
        rule = self.study.required_rule().build(context.model_file if self.uses_models else None)
        scales = context.notes("scores")["scales"]
        specification = Specification(
            **self.study.pick("outcomes", "treatment", "balance", "controls", "cluster", "weights", "level"),
            **self.options.pick("deltas", "trim"),
            scales={name: scales[name] for name in rule.inputs},
            policies=self._policies(rule),
        )
        probability, recommended = _read(context, "SELECT probability, recommended FROM decisions")
        result = analyse(Sample(context.frame, specification, probability, recommended), partial(self._ball, context))
        notes = {"selected_delta": result.selected_delta, "scales": scales}
        return StepOutput(tables=result.tables, checks=result.checks, notes=notes)

    def _ball(self, context: StepContext, delta: float) -> Ball:
        table = "scores" if delta in self.options.deltas else "manipulation_scores"
        return Ball(delta, *_read(context, f"SELECT qps, qps_wide FROM {table} WHERE delta = {dialect.double(delta)}"))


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


def _read(context: StepContext, query: str) -> list[np.ndarray]:
    """Return columns of an upstream table as floats. Its rows for one δ are in the panel's order."""
    with context.connect() as connection:
        batches = [
            [dialect.floats(column) for column in batch.columns] for batch in connection.sql(query).to_arrow_reader()
        ]
    return [np.concatenate(parts) for parts in zip(*batches, strict=True)]
