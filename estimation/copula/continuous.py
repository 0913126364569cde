"""The outcome at given amounts of a continuous treatment, in closed form from two sets of probits."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy.special import ndtr

from dagster_quasi.estimation.copula.bivariate import normal_pdf
from dagster_quasi.estimation.copula.curves import Conditional, Curve, Target, fit_curves
from dagster_quasi.estimation.copula.first_stage import Threshold
from dagster_quasi.estimation.copula.probit import Probit
from dagster_quasi.estimation.inference.grids import Grid
from dagster_quasi.estimation.inference.sample import Floats


def dose_curves(model: Probit, grid: Grid, thresholds: Sequence[Threshold]) -> list[Curve]:
    """Return the outcome at each threshold's treatment. `model` is the outcome's probit, with the dose."""
    lines = [_Line.of(model, threshold) for threshold in thresholds]
    targets = [Target(line.threshold.treatment, line.cdf, line.conditional, dosed=True) for line in lines]
    return fit_curves(model, grid, targets)


@dataclass(frozen=True)
class _Line:
    """The line m = a + b·t, across the instrument's values, of the outcome's index on the treatment's.

    Two values fix it. More are fitted by least squares, weighted by their shares of the units.
    """

    model: Probit
    threshold: Threshold
    arms: list[int]
    selectors: Floats  # arms × `x` × coefficients
    shares: Floats  # arms × 1
    centre: Floats  # t's mean, for each row of `x`
    deviations: Floats  # arms × rows of `x`
    variance: Floats

    @classmethod
    def of(cls, model: Probit, threshold: Threshold) -> "_Line":
        arms = [arm for arm in model.arms if arm in threshold.selectors]
        shares = np.bincount(model.sample.instrument, model.sample.weights)[arms]
        shares = shares[:, None] / shares.sum()
        t = threshold.index.T[arms]
        centre = (shares * t).sum(axis=0)
        variance = np.maximum((shares * (t - centre) ** 2).sum(axis=0), 1e-24)
        selectors = np.array([model.selector(arm, threshold.treatment) for arm in arms])
        return cls(model, threshold, arms, selectors, shares, centre, t - centre, variance)

    def _fit(self, coefficients: Floats, rows: slice = slice(None)) -> tuple[Floats, Floats, Floats]:
        """Return a, b and m's deviations from its mean, with a last axis for the columns of `coefficients`."""
        m = self.model.sample.x[rows] @ (self.selectors @ coefficients)
        mean = np.tensordot(self.shares[:, 0], m, 1)
        b = np.einsum("ar,ark->rk", self.shares * self.deviations[:, rows] / self.variance[rows], m - mean)
        return mean - b * self.centre[rows, None], b, m - mean

    def cdf(self, coefficients: Floats, rows: slice) -> Floats:
        a, b, _ = self._fit(coefficients, rows)
        return ndtr(a / np.sqrt(1 + b * b))

    def conditional(self, coefficients: Floats) -> Conditional:
        sample = self.model.sample
        a, b, m_deviations = (part[..., 0] for part in self._fit(coefficients[:, None]))
        shrink = 1 / np.sqrt(1 + b * b)
        cdf_by_a = normal_pdf(a * shrink) * shrink
        # With m's mean fixed, a falls by t's mean for each unit of b.
        cdf_by_b, rho_by_b = -cdf_by_a * (self.centre + a * b * shrink * shrink), -shrink * shrink * shrink

        def gradients(a_by: Floats, b_by: Floats) -> Floats:
            """Return arms × `x` × 2, for the averages of the CDF and the dependence, by each arm's index."""
            slopes = cdf_by_a * a_by + cdf_by_b * b_by, rho_by_b * b_by
            return np.stack([(slope * sample.shares) @ sample.x for slope in slopes], axis=-1)

        by_m = gradients(self.shares, self.shares * self.deviations / self.variance)
        by_t = gradients(-b * self.shares, self.shares * (m_deviations - 2 * b * self.deviations) / self.variance)
        return Conditional(
            values=np.column_stack([ndtr(a * shrink), -b * shrink]),
            gradients=np.einsum("axc,axk->ck", self.selectors, by_m),
            carried=self.threshold.carried(dict(zip(self.arms, by_t, strict=True))),
        )
