"""The design as one call on a DataFrame."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import cache

import pandas as pd

from dagster_quasi.estimation.distances.measure import measure, plain_text
from dagster_quasi.estimation.frames import FACET, as_frame, column_name, column_names, listed_names, with_ids
from dagster_quasi.estimation.inference.sample import Floats
from dagster_quasi.estimation.qps.analysis import QPSResult, analyse
from dagster_quasi.estimation.qps.frontier_checks import MANIPULATION_DELTA
from dagster_quasi.estimation.qps.policies import policy_rules
from dagster_quasi.estimation.qps.sample import Ball, StudySample, upper_share
from dagster_quasi.estimation.qps.specification import Specification
from dagster_quasi.estimation.rules import dialect
from dagster_quasi.estimation.rules.decisions import ARM, DECISION_COLUMNS, decide
from dagster_quasi.estimation.rules.rule import Rule, require_rule
from dagster_quasi.estimation.scores.scales import Scale, input_scales
from dagster_quasi.estimation.scores.scorer import (
    DEFAULT_DELTAS,
    Scorer,
    Scores,
    checked_deltas,
    require_scorable,
    scores_columns,
)

Names = str | Sequence[str]


def qps_effects(
    frame: pd.DataFrame,
    rule: Rule,
    *,
    outcomes: Names,
    treatment: str | None = None,
    recorded: str | None = None,
    balance: Names = (),
    controls: Names = (),
    cluster: Names | None = None,
    weights: str | None = None,
    deltas: Sequence[float] | float = DEFAULT_DELTAS,
    draws: int = 1000,
    exact: bool = True,
    scale: Scale = "sd",
    trim: float = 0.0,
    policies: Mapping[str, str] | None = None,
    seed: int = 0,
    level: float = 0.95,
    fixed_effects: Names = (),
    subgroups: Names = (),
    headline: str = "boundary",
    bandwidth: float | str = "auto",
    donut: float = 0.0,
) -> QPSResult:
    """Estimate a treatment's effect from the experiment at a rule's boundary.

    The headline is the jump at the boundary, with Calonico, Cattaneo and Titiunik's bandwidth and robust interval.
    Narita and Yata's estimator stands beside it at each δ.

    Args:
        frame: One row a unit, identified by the index.
        rule: The rule that made the recommendations.
        outcomes: The columns to explain.
        treatment: What units received, which may be an amount. Default: `recorded`, else the recommendation.
        recorded: The column with the decision really made. A random rule needs it.
        balance: Covariates from before the decision, to compare between the arms.
        controls: Covariates to adjust for. Text and categories are sets of levels.
        cluster: One or two columns within whose groups errors may be correlated.
        weights: The column of sampling weights.
        deltas: The radii. `draws`, `exact`, `scale` and `seed` are as in `quasi_propensity`.
        trim: Keep only scores between this and 1 minus it in `qps_iv` and its reduced form.
        policies: Other rules to value, as SQL by name. That assumes a constant effect.
        level: The intervals' confidence level.
        fixed_effects: Columns whose levels are absorbed.
        subgroups: Columns by which to split the effect. `facet` is the comparison of the rule that binds.
        headline: The `selected` row: `boundary`, `qps_iv`, `qps_iv_corrected` or `iv_probability`.
        bandwidth: That of `boundary`, in the units of the distance.
        donut: Leave out of `boundary` the units nearer than this.
    """
    frame, rule = as_frame(frame), require_rule(rule)
    require_scorable(rule, draws, len(frame))
    recorded = column_name(frame, recorded, "rule.recorded")
    decisions = decide(frame, rule, recorded)
    decided = decisions.table.to_pandas().astype({"recommended": "boolean"})
    if (treatment is None and recorded is None) or "recommended" not in frame.columns:
        frame["recommended"] = decided["recommended"].array
    if ARM in decided and ARM not in map(str.lower, frame.columns):
        frame[ARM] = decided[ARM].array
    roles = {
        "outcomes": outcomes,
        "balance": balance,
        "controls": controls,
        "fixed_effects": fixed_effects,
        "cluster": cluster,
    }
    splits = [
        name if name == FACET else column_name(frame, name, "subgroups")
        for name in listed_names(subgroups, "subgroups")
    ]
    specification = Specification(
        rule=rule,
        **{role: column_names(frame, names, role) for role, names in roles.items()},
        treatment=column_name(frame, treatment, "treatment") or recorded or "recommended",
        recorded=recorded,
        weights=column_name(frame, weights, "weights"),
        subgroups=[name for name in dict.fromkeys(splits) if name],
        deltas=checked_deltas(deltas),
        scales=input_scales(frame, rule.inputs, scale),
        headline=headline,
        bandwidth=bandwidth,
        donut=donut,
        trim=trim,
        policies=policy_rules({} if policies is None else policies, rule),
        level=level,
    )
    probability, recommended = (dialect.floats(decisions.table[name]) for name in DECISION_COLUMNS)
    known = None if rule.stepped else probability
    distances = measure(frame, rule, lambda searcher: searcher(frame, frame.index), seed, known)
    sample = StudySample.of(lambda _: frame, specification, probability, recommended, distances)
    sample.validate()
    scorer = Scorer(rule=rule, scales=specification.scales, draws=draws, seed=seed, exact=exact)
    needed = [*specification.deltas, MANIPULATION_DELTA]

    @cache  # on first use, so that the boundary is fitted meanwhile
    def scored() -> tuple[dict[float, Scores], dict[str, pd.DataFrame]]:
        scores = scorer.score(frame, frame.index, [*needed, *(2 * delta for delta in needed)])
        by_unit = {
            "scores": pd.DataFrame(scores_columns(scores, specification.deltas), copy=False),
            "decisions": decided,
            "distances": plain_text(distances.table).to_pandas().astype({"above": "boolean"}),
        }
        return scores, {name: with_ids(table, frame.index) for name, table in by_unit.items()}

    def score_at(radius: float) -> Floats:
        found = scored()[0][radius]
        return found.values if found.higher is None else upper_share(found.values, found.higher, sample.above)

    result = analyse(sample, lambda delta: Ball(delta, score_at(delta), score_at(2 * delta)))
    tables = {**result.tables, **scored()[1]}
    return replace(result, tables=tables, checks=decisions.checks + result.checks)
