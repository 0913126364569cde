"""Regression with one treatment and one instrument. Least squares is the case where they are the same."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from dagster_quasi.estimation.errors import NotEstimable
from dagster_quasi.estimation.inference.normal import critical_value, normal_inference
from dagster_quasi.estimation.inference.sample import Codes, Floats

# A column counts as explained by others when less than this share of its length is left over.
COLLINEAR = 1e-9


def cluster_sums(scores: Floats, clusters: Codes | None) -> Floats:
    """Add the rows of `scores` (units × anything) within each cluster that occurs. Without clusters, return them."""
    if clusters is None:
        return scores
    present = np.bincount(clusters) > 0
    columns = scores.reshape(len(scores), -1).T
    sums: Any = np.column_stack([np.bincount(clusters, weights=column)[present] for column in columns])
    return sums.reshape(-1, *scores.shape[1:])


class Projection:
    """Removes a constant and some controls from variables, by weighted least squares.

    Results are scaled by the root of the weights, so plain dot products of them are weighted ones.
    """

    def __init__(self, n: int, controls: Sequence[Floats] = (), weights: Floats | None = None) -> None:
        self.root = np.ones(n) if weights is None else np.sqrt(weights / weights.mean())
        self.basis = [self.root / np.linalg.norm(self.root)]
        self.dropped: list[int] = []  # positions of the controls that earlier ones explain
        for position, control in enumerate(controls):
            left = self.residual(control)
            if length := np.linalg.norm(left):
                self.basis.append(left / length)
            else:
                self.dropped.append(position)

    def residual(self, values: Floats) -> Floats:
        """Return what the controls leave of `values`: exactly 0 if they explain it to rounding error."""
        left = values * self.root
        size = np.linalg.norm(left)
        left -= self.basis[0] * (self.basis[0] @ left)
        spread = np.linalg.norm(left)
        for _ in range(2):  # the second pass of Gram–Schmidt restores orthogonality lost to rounding
            for direction in self.basis:
                left -= direction * (direction @ left)
        if np.linalg.norm(left) <= max(COLLINEAR * spread, 1e-13 * size):
            left[:] = 0
        return left


@dataclass(frozen=True, kw_only=True)
class IVFit:
    """The treatment's coefficient. `covariance` is that of the reduced form and the first stage, in this order."""

    estimate: float
    std_error: float
    first_stage: float
    covariance: Floats
    n: int
    dropped_controls: tuple[int, ...]

    @property
    def first_stage_se(self) -> float:
        return float(np.sqrt(self.covariance[1, 1]))

    @property
    def first_stage_f(self) -> float:
        return (self.first_stage / self.first_stage_se) ** 2 if self.first_stage_se > 0 else np.inf

    def anderson_rubin(self, level: float) -> tuple[float, float, str]:
        """Return the effects b at which the reduced form of Y − b·D doesn't reject: (low, high, shape).

        For `two_rays`, the set is everything outside low..high.
        """
        critical = critical_value(level) ** 2
        # Solved for t = b − estimate, which keeps the quadratic well conditioned.
        a = self.first_stage**2 - critical * self.covariance[1, 1]
        half_b = critical * (self.covariance[0, 1] - self.estimate * self.covariance[1, 1])
        c = -critical * (self.std_error * self.first_stage) ** 2
        discriminant = half_b**2 - a * c
        if a <= 0 and (discriminant <= 0 or a == 0):
            return np.nan, np.nan, "whole_line"
        low, high = sorted(self.estimate + (-half_b + sign * np.sqrt(discriminant)) / a for sign in (-1, 1))
        return float(low), float(high), "interval" if a > 0 else "two_rays"

    def row(self, level: float, *, instrumented: bool = True) -> dict[str, Any]:
        """Return the fit's columns of `estimates`. A sharp first stage has no error, so its F is null."""
        row: dict[str, Any] = {**normal_inference(self.estimate, self.std_error, level), "n": self.n}
        if instrumented:
            row |= dict(zip(("ar_low", "ar_high", "ar_shape"), self.anderson_rubin(level), strict=True))
            row |= {"first_stage": self.first_stage, "first_stage_se": self.first_stage_se}
            row["first_stage_f"] = self.first_stage_f if np.isfinite(self.first_stage_f) else np.nan
        return row


def instrumental_fit(
    outcome: Floats,
    treatment: Floats,
    instrument: Floats | None = None,
    controls: Sequence[Floats] = (),
    *,
    weights: Floats | None = None,
    clusters: Codes | None = None,
) -> IVFit:
    """Regress on a constant, the treatment and the controls; with no `instrument`, by least squares.

    Rows must be complete. Errors are HC0, or clustered with the factor G/(G − 1)·(n − 1)/(n − k).
    """
    n = len(outcome)
    if n == 0:
        raise NotEstimable("no unit has all the values that it needs")
    projection = Projection(n, controls, weights)
    k = len(projection.basis) + 1
    if n <= k:
        raise NotEstimable(f"{n} units are too few for {k} coefficients")
    y, d = projection.residual(outcome), projection.residual(treatment)
    z = d if instrument is None else projection.residual(instrument)
    for name, values in (("treatment", d), ("instrument", z)):
        if not values.any():
            raise NotEstimable(f"the {name} doesn't vary among the {n:,} units, given the controls")
    zz, zd = z @ z, z @ d
    if abs(zd) <= 1e-12 * np.sqrt(zz * (d @ d)):
        raise NotEstimable("the instrument doesn't move the treatment at all")
    first_stage, reduced_form = zd / zz, (z @ y) / zz
    first_residual = d - first_stage * z
    if np.linalg.norm(first_residual) <= COLLINEAR * np.linalg.norm(d):
        first_residual[:] = 0
    estimate = reduced_form / first_stage
    y -= reduced_form * z
    scores = np.array([y, first_residual]).T
    del y, first_residual  # a panel can have tens of millions of rows
    scores *= (z / zz)[:, None]
    scores = cluster_sums(scores, clusters)
    if clusters is not None:
        groups = len(scores)
        if groups < 2:
            raise NotEstimable("all its units are in one cluster")
        scores *= np.sqrt(groups / (groups - 1) * (n - 1) / (n - k))
    return IVFit(
        estimate=float(estimate),
        std_error=float(np.linalg.norm(scores[:, 0] - estimate * scores[:, 1]) / abs(first_stage)),
        first_stage=float(first_stage),
        covariance=scores.T @ scores,
        n=n,
        dropped_controls=tuple(projection.dropped),
    )
