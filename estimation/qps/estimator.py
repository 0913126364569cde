"""From scores to every table and check of the design, holding one δ's scores at a time."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd

from dagster_quasi.estimation.inference.sample import Flags, as_names, numeric
from dagster_quasi.estimation.plots import Plot
from dagster_quasi.estimation.qps import balance
from dagster_quasi.estimation.qps.checks import (
    MANIPULATION_DELTA,
    cluster_checks,
    frontier_check,
    input_checks,
    manipulation_check,
    manipulation_test,
    unscored_check,
)
from dagster_quasi.estimation.qps.estimates import SELECTED_METHOD, OutcomeEstimates, selected_delta
from dagster_quasi.estimation.qps.figures import frontier_sample, qps_figures
from dagster_quasi.estimation.qps.policies import policy_rules, value_policy
from dagster_quasi.estimation.qps.sample import Ball, Sample, Specification
from dagster_quasi.estimation.results import Check, Result, make_table
from dagster_quasi.estimation.rules.decisions import DECISION_COLUMNS, decide
from dagster_quasi.estimation.rules.rule import Rule
from dagster_quasi.estimation.scores.scales import Scale, input_scales
from dagster_quasi.estimation.scores.scorer import (
    DEFAULT_DELTAS,
    Scorer,
    checked_deltas,
    require_scorable,
    scores_table,
)

_METHODS = ("ols", "iv", "iv_probability", "qps_iv", SELECTED_METHOD, "qps_reduced_form")
_CORRECTED = {
    "sd": "float64",
    **{f"corrected_{name}": "float64" for name in ("difference", "std_error", "p_value")},
    "corrected_n": "Int64",
}


@dataclass(frozen=True, kw_only=True, eq=False)
class QPSResult(Result):
    """Tables `estimates`, `tests` and `frontier_sample`, and if asked for, `balance` and `policies`.

    From `qps_effects`, it also has `scores` and `decisions`.
    """

    selected_delta: float
    scales: Mapping[str, float]

    def figures(self) -> list[Plot]:
        return list(qps_figures(self.tables))


@dataclass
class _Findings:
    """The rows and checks so far."""

    sample: Sample
    outcomes: list[OutcomeEstimates]
    balance: list[dict[str, Any]]
    tests: list[dict[str, Any]] = field(default_factory=list)
    checks: list[Check] = field(default_factory=list)
    unscored: dict[float, int] = field(default_factory=dict)

    def add_delta(self, ball: Ball) -> None:
        self.unscored[ball.delta] = int(np.isnan(ball.score).sum())
        self.checks.append(frontier_check(self.sample, ball))
        for outcome in self.outcomes:
            outcome.add_frontier(ball)
        if rows := balance.balance_rows(self.sample, ball):
            self.balance += rows
            self.tests.append(balance.joint_balance(self.sample, ball, rows))

    def add_selected(self, ball: Ball) -> None:
        """Run the checks that bear on the headline estimate alone."""
        for test in self.tests:
            if test["delta"] == ball.delta:
                rows = [row for row in self.balance if row["delta"] == ball.delta]
                self.checks.append(balance.balance_check(test, rows))
        for each in self.outcomes:
            self.checks.append(balance.attrition_check(self.sample, ball, each.outcome, each.missing))
        self.checks += cluster_checks(self.sample, ball)

    def add_density(self, ball: Ball, selected_frontier: Flags) -> None:
        on_inputs = input_checks(self.sample, ball, selected_frontier | ball.wide_frontier)
        test = manipulation_test(self.sample, ball)
        self.tests.append(test)
        self.checks += [*on_inputs, manipulation_check(test, on_inputs)]


def analyse(sample: Sample, ball_at: Callable[[float], Ball]) -> QPSResult:
    """Estimate and test. `ball_at` must give the scores at each δ, and at `MANIPULATION_DELTA`."""
    names, total = sample.specification, len(sample.probability)
    outcomes = [OutcomeEstimates(sample, outcome) for outcome in names.outcomes]
    found = _Findings(sample, outcomes, balance.balance_rows(sample, None))
    for outcome in outcomes:
        outcome.add_benchmarks()
    for delta in sorted(names.deltas):
        found.add_delta(ball_at(delta))
    selected = ball_at(selected_delta({delta: total - lost for delta, lost in found.unscored.items()}))
    found.add_selected(selected)
    found.add_density(ball_at(MANIPULATION_DELTA), selected.wide_frontier)
    estimates = [
        row | {"selected": row["method"] == SELECTED_METHOD and row["delta"] == selected.delta}
        for outcome in outcomes
        for row in sorted(outcome.rows, key=lambda row: _METHODS.index(row["method"]))
    ]
    tables = {
        "estimates": make_table("estimates", estimates),
        "tests": make_table("tests", found.tests),
        "frontier_sample": frontier_sample(sample, selected),
    }
    checks = [check for outcome in outcomes for check in outcome.checks()]
    checks += [unscored_check(found.unscored, total), *found.checks]
    if found.balance:
        rows = sorted(found.balance, key=lambda row: list(names.balance).index(row["covariate"]))
        tables["balance"] = make_table("balance", rows).astype(_CORRECTED)
    if valued := [value_policy(sample, name, estimates) for name in names.policies]:
        tables["policies"] = make_table("policies", [row for rows, _ in valued for row in rows])
        checks += [check for _, check in valued]
    return QPSResult(tables=tables, checks=tuple(checks), selected_delta=selected.delta, scales=dict(names.scales))


def qps_effects(
    frame: pd.DataFrame,
    rule: Rule,
    *,
    outcomes: str | Sequence[str],
    treatment: str | None = None,
    recorded: str | None = None,
    balance: str | Sequence[str] = (),
    controls: str | Sequence[str] = (),
    cluster: str | None = None,
    weights: str | None = None,
    deltas: Sequence[float] | float = DEFAULT_DELTAS,
    draws: int = 1000,
    exact: bool = True,
    scale: Scale = "sd",
    trim: float = 0.0,
    policies: Mapping[str, str] | None = None,
    seed: int = 0,
    level: float = 0.95,
) -> QPSResult:
    """Estimate a treatment's effect from the experiment at a rule's boundary (Narita and Yata).

    Args:
        frame: One row a unit, identified by the index.
        rule: The rule that made the recommendations.
        outcomes: The columns to explain.
        treatment: What units received, which may be an amount. Default: `recorded`, else the recommendation.
        recorded: The column with the decision really made. A random rule needs it.
        balance: Covariates from before the decision, to compare between the arms.
        controls: Covariates to add to both stages.
        cluster: The column within whose groups errors may be correlated.
        weights: The column of sampling weights.
        deltas: The radii. `draws`, `exact`, `scale` and `seed` are as in `quasi_propensity`.
        trim: Keep only scores between this and 1 minus it in `qps_iv` and its reduced form.
        policies: Other rules to value, as SQL by name. That assumes a constant effect.
        level: The intervals' confidence level.
    """
    require_scorable(rule, draws, len(frame))
    decisions = decide(frame, rule, recorded)
    decided = decisions.table.to_pandas().set_axis(frame.index).astype({"recommended": "boolean"})
    if not (treatment or recorded) or "recommended" not in frame.columns:
        frame = frame.assign(recommended=decided["recommended"].array)
    specification = Specification(
        outcomes=as_names(outcomes),
        treatment=treatment or recorded or "recommended",
        deltas=checked_deltas(deltas),
        scales=input_scales(frame, rule.inputs, scale),
        balance=as_names(balance),
        controls=as_names(controls),
        cluster=cluster,
        weights=weights,
        trim=trim,
        policies=policy_rules(policies or {}, rule),
        level=level,
    )
    sample = Sample(lambda _: frame, specification, *(numeric(decided, name, "rule") for name in DECISION_COLUMNS))
    sample.validate()
    scorer = Scorer(rule=rule, scales=specification.scales, draws=draws, seed=seed, exact=exact)
    needed = [*specification.deltas, MANIPULATION_DELTA]
    scores = scorer.score(frame, frame.index, [*needed, *(2 * delta for delta in needed)])
    result = analyse(sample, lambda delta: Ball(delta, scores[delta].values, scores[2 * delta].values))
    id_name = str(frame.index.name or "id")
    ids = np.tile(frame.index.to_numpy(), len(specification.deltas))
    by_unit = {
        "scores": scores_table(scores, specification.deltas).to_pandas(),
        "decisions": decided.reset_index(drop=True),
    }
    for table in by_unit.values():
        table.insert(0, id_name, ids[: len(table)])
    return QPSResult(
        tables={**result.tables, **by_unit},
        checks=decisions.checks + result.checks,
        selected_delta=result.selected_delta,
        scales=result.scales,
    )
