"""The rows of `estimates`, and the choice of each outcome's headline."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from dagster_quasi.estimation.boundary.fit import Effect
from dagster_quasi.estimation.errors import NotEstimable
from dagster_quasi.estimation.inference.checks import WEAK_F
from dagster_quasi.estimation.inference.joint import step_down
from dagster_quasi.estimation.inference.normal import detectable_effect
from dagster_quasi.estimation.qps.comparisons import Comparison
from dagster_quasi.estimation.qps.methods import Method, Regression, joint_covariance
from dagster_quasi.estimation.qps.sample import StudySample
from dagster_quasi.estimation.qps.specification import BOUNDARY, PAPER, RANDOMIZED

_NOISIER = 2  # times the boundary's error, at which a random rule's own estimate gives way


@dataclass(frozen=True, eq=False)
class Estimate:
    """One row. It has an `effect` only if it could be formed, and else a `problem`."""

    method: Method
    comparison: Comparison
    row: dict[str, Any]
    effect: Effect | None = None
    problem: str = ""
    collinear: Sequence[str] = ()

    @property
    def outcome(self) -> str:
        return str(self.row["outcome"])

    @property
    def error(self) -> float:
        return self.effect.fit.std_error if self.effect else np.inf

    def note(self, text: str) -> None:
        self.row["note"] = f"{self.row['note']} {text}" if self.row.get("note") else text


def estimate(method: Method, comparison: Comparison, outcome: str) -> Estimate:
    sample, key = method.sample, method.key(comparison, outcome)
    values = sample.column(outcome, "outcomes")
    try:
        effect = method.effect(comparison, values)
        row = key | method.figures(comparison, effect)
    except NotEstimable as reason:
        n = 0
        if isinstance(method, Regression):
            n = len(method.rows(comparison, values, comparison.treatment, controlled=True))
        return Estimate(method, comparison, key | {"n": n, "note": f"No estimate: {reason}."}, problem=str(reason))
    row["mde"] = detectable_effect(row["std_error"], sample.specification.level)
    dropped = [list(sample.controls)[place] for place in effect.fit.dropped_controls]
    found = Estimate(method, comparison, row, effect, collinear=dropped)
    if row.get("first_stage_f", np.inf) < WEAK_F:
        found.note("The first stage is weak: use the Anderson–Rubin set.")
    if dropped:
        found.note(f"Left out as collinear: {', '.join(dropped)}.")
    return found


def choose_headline(wanted: str, candidates: dict[str, Estimate]) -> Estimate:
    """Pick among one outcome's rows by method. The paper's are those at the selected δ."""
    if wanted != BOUNDARY:
        return candidates[wanted]
    boundary, randomized = candidates.get(BOUNDARY), candidates.get(RANDOMIZED)
    if randomized and randomized.effect and not (boundary and _NOISIER * boundary.error < randomized.error):
        return randomized
    return boundary if boundary and boundary.effect else candidates[PAPER]


def adjust_p_values(sample: StudySample, headlines: Sequence[Estimate]) -> None:
    """Fill in `p_adjusted`, which allows for having looked at every outcome."""
    tested = [each for each in headlines if 0 < each.error < np.inf]
    if effects := [each.effect for each in tested if each.effect]:
        ratios = np.array([effect.fit.estimate / effect.fit.std_error for effect in effects])
        for each, p_value in zip(tested, step_down(ratios, joint_covariance(sample, effects)), strict=True):
            each.row["p_adjusted"] = max(float(p_value), each.row["p_value"])


def is_small(delta: float, scored_units: int) -> bool:
    """Is δ at most 1.6·n^(−1/5)? That rate undersmooths. The largest such δ is selected, or else the smallest."""
    return bool(delta <= 1.6 * max(scored_units, 1) ** -0.2 * (1 + 1e-12))
