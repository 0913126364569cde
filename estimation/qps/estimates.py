"""The effect of the treatment on one outcome, by each method."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np

from dagster_quasi.estimation.errors import NotEstimable
from dagster_quasi.estimation.inference.checks import WEAK_F, complete_rows
from dagster_quasi.estimation.inference.sample import Flags, Floats
from dagster_quasi.estimation.qps.sample import DESIGN, Ball, Sample, between, delta_label
from dagster_quasi.estimation.results import Check

SELECTED_METHOD = "qps_iv_corrected"
_LEAST_SQUARES = ("ols", "qps_reduced_form")


@dataclass
class OutcomeEstimates:
    """Collects one outcome's rows of `estimates`, and what went wrong on the way."""

    sample: Sample
    outcome: str
    rows: list[dict[str, Any]] = field(default_factory=list)
    failures: dict[str, list[str]] = field(default_factory=dict)  # reason: fits
    collinear: dict[str, list[str]] = field(default_factory=dict)  # control: fits

    def __post_init__(self) -> None:
        sample, names = self.sample, self.sample.specification
        self.missing = np.isnan(sample.column(self.outcome, "outcomes"))
        reasons = {
            f"lack {self.outcome!r}": self.missing,
            f"lack the treatment {names.treatment!r}": np.isnan(sample.treatment),
            **{f"lack {name!r}": np.isnan(each) for name, each in zip(names.controls, sample.controls, strict=True)},
            **sample.sampling.losses,
        }
        self.complete = ~np.any(list(reasons.values()), axis=0)
        reasons["have no decision, and enter `ols` only"] = np.isnan(sample.recommended)
        self.decided, self.losses = complete_rows(self.outcome, len(self.missing), reasons)

    def add_benchmarks(self) -> None:
        """Add the estimates that use no score."""
        values = self.sample.column(self.outcome, "outcomes")
        self._add(values, "ols", None, self.complete)
        self._add(values, "iv", None, self.decided)
        if (random := between(self.sample.probability)).any():
            self._add(values, "iv_probability", None, self.decided & random, score=self.sample.probability)

    def add_frontier(self, ball: Ball) -> None:
        values = self.sample.column(self.outcome, "outcomes")
        trimmed = between(ball.score, self.sample.specification.trim)
        self._add(values, "qps_iv", ball, self.decided & trimmed, score=ball.score)
        self._add(values, SELECTED_METHOD, ball, self.decided & ball.wide_frontier)
        self._add(values, "qps_reduced_form", ball, self.decided & trimmed, score=ball.score)

    def _add(self, values: Floats, method: str, ball: Ball | None, used: Flags, score: Floats | None = None) -> None:
        sample, rows = self.sample, np.flatnonzero(used)
        instrumented, reduced = method not in _LEAST_SQUARES, method == "qps_reduced_form"
        instrument = sample.recommended[rows] if instrumented else None
        if ball and method == SELECTED_METHOD:
            instrument = sample.recommended[rows] - ball.corrected_score(rows)
        row = {
            "design": DESIGN,
            "method": method,
            "outcome": self.outcome,
            "population": "compliers" if instrumented else "all",
            "contrast": "1-0" if reduced else sample.contrast,
            "delta": ball.delta if ball else None,
        }
        label = f"{method} at {delta_label(ball.delta)}" if ball else method
        scores = [] if score is None else [score]  # dropped like any other control if it is constant
        regressor = sample.recommended if reduced else sample.treatment
        try:
            if ball and not len(rows) and self.decided.any():
                raise NotEstimable("no unit with complete data is on the frontier")
            fit = sample.fit(rows, values, regressor, instrument, scores + sample.controls)
        except NotEstimable as reason:
            self.failures.setdefault(str(reason), []).append(label)
            self.rows.append(row | {"n": len(rows)})
            return
        for position in fit.dropped_controls:
            if position >= len(scores):
                self.collinear.setdefault(sample.specification.controls[position - len(scores)], []).append(label)
        self.rows.append(row | fit.row(sample.specification.level, instrumented=instrumented))

    def checks(self) -> list[Check]:
        checks = [self.losses, self._estimable(), *self._strength()]
        return [*checks, self._collinearity()] if self.sample.controls else checks

    def _estimable(self) -> Check:
        count = sum(map(len, self.failures.values()))
        reasons = " ".join(f"{_some(fits)}: {reason}." for reason, fits in self.failures.items())
        message = f"{count} estimates can't be formed. {reasons} Use a larger δ, or check the columns' missing values."
        passed = "Every estimate could be formed."
        return Check.verdict(
            "not_estimable", self.outcome, warn=count > 0, value=count, message=message if count else passed
        )

    def _strength(self) -> list[Check]:
        fitted = [row for row in self.rows if row["delta"] is not None and "first_stage" in row]
        if not fitted:
            return []
        noisy = [row for row in fitted if not np.isnan(row["first_stage_f"])]
        least = min((row["first_stage_f"] for row in noisy), default=None)
        weak = [f"{row['method']} at {delta_label(row['delta'])}" for row in noisy if row["first_stage_f"] < WEAK_F]
        if least is None:
            message = "The recommendation determines the treatment."
        elif weak:
            message = (
                f"The first-stage F is under {WEAK_F} (least {least:.1f}) for {_some(weak)}. For those rows, report "
                "the Anderson–Rubin set (ar_low, ar_high, ar_shape) in place of the usual interval."
            )
        else:
            message = f"The first-stage F is at least {least:.1f} at every δ."
        return [Check.verdict("weak_first_stage", self.outcome, warn=bool(weak), value=least, message=message)]

    def _collinearity(self) -> Check:
        dropped = " ".join(f"{name!r} is dropped from {_some(fits)}." for name, fits in self.collinear.items())
        message = f"{dropped} Each is constant there, or collinear with the score and earlier controls."
        return Check.verdict(
            "collinear_controls",
            self.outcome,
            warn=bool(dropped),
            value=len(self.collinear),
            message=f"{message} Remove it from `controls`." if dropped else "Every control is used in every fit.",
        )


def _some(labels: list[str], most: int = 4) -> str:
    return ", ".join(labels[:most]) + (f" and {len(labels) - most} more" if len(labels) > most else "")


def selected_delta(scored_units: dict[float, int]) -> float:
    """Return the largest δ that is at most 1.6·n^(−1/5), or else the smallest. That rate undersmooths."""
    small = [delta for delta, n in scored_units.items() if delta <= 1.6 * max(n, 1) ** -0.2 * (1 + 1e-12)]
    return max(small, default=min(scored_units))
