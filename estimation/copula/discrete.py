"""The outcome at one level of a binary or ordered treatment, by bivariate distribution regression."""

from collections.abc import Sequence

import numpy as np
from scipy import linalg
from scipy.special import ndtr

from dagster_quasi.estimation.copula.bivariate import bivariate_cdf, normal_pdf
from dagster_quasi.estimation.copula.curves import Conditional, Curve, Target, fit_curves
from dagster_quasi.estimation.copula.first_stage import Threshold
from dagster_quasi.estimation.copula.newton import Evaluation, Likelihood
from dagster_quasi.estimation.copula.sample import OutcomeSample, Units
from dagster_quasi.estimation.inference.grids import Grid
from dagster_quasi.estimation.inference.sample import Flags, Floats

LIMIT = 0.9999  # the correlation is LIMIT·tanh(index): at ±1 the likelihood has corners
FLOOR = 1e-11  # added to a probability, whose rounding error would otherwise rule its logarithm


def level_curve(
    sample: OutcomeSample, grid: Grid, thresholds: Sequence[Threshold], treatment: float, arms: Sequence[int]
) -> Curve:
    """Fit the units at one level and the instrument values `arms`. `thresholds` are those of all but the top level."""
    model = LevelModel(sample, thresholds, treatment, arms)
    width = sample.x.shape[1]
    target = Target(
        treatment, lambda coefficients, rows: ndtr(sample.x[rows] @ coefficients[:width]), model.conditional
    )
    return fit_curves(model, grid, [target])[0]


class LevelModel:
    """P(Y ≤ y, D = d) is the mass of a bivariate normal below x′β, and between the level's two thresholds.

    The coefficients are β and then γ, the correlation's, which has only the first columns of x.
    """

    instrumented = True

    def __init__(
        self, sample: OutcomeSample, thresholds: Sequence[Threshold], treatment: float, arms: Sequence[int]
    ) -> None:
        self.sample, self._thresholds = sample, thresholds
        members = np.flatnonzero((sample.treatment == treatment) & np.isin(sample.instrument, arms))
        self.units = Units(sample, members, sample.instrument)
        self.constant = np.eye(sample.x.shape[1] + sample.varying)[0]
        pattern, self._arm = sample.pattern[self.units.examples], sample.instrument[self.units.examples]
        self._x = np.asfortranarray(sample.x[pattern])
        indices = np.column_stack([threshold.index[pattern, self._arm] for threshold in thresholds])
        origins = np.argsort(indices, axis=1, kind="stable")  # sorted, in case the probits cross
        level = sum(threshold.treatment < treatment for threshold in thresholds)
        # The top level is the mass above its threshold: the mass below it, with the taste's sign turned.
        self._turn = -1.0 if level == len(thresholds) else 1.0
        ends = {level - 1: 1.0} if level == len(thresholds) else {level: 1.0, level - 1: -1.0}
        rows = np.arange(len(pattern))
        self._ends = [
            (sign, origins[:, end], self._turn * indices[rows, origins[:, end]])
            for end, sign in ends.items()
            if end >= 0
        ]

    def on_covariates(self, directions: Floats) -> Floats:
        beta, gamma = self._split(directions)
        return np.hstack([beta, np.pad(gamma, [(0, len(beta) - len(gamma)), (0, 0)])])

    def _split(self, coefficients: Floats) -> list[Floats]:
        return np.split(coefficients, [self.sample.x.shape[1]])

    def dependence(self, coefficients: Floats) -> Floats:
        return LIMIT * np.tanh(self.sample.x[:, : self.sample.varying] @ self._split(coefficients)[1])

    def conditional(self, coefficients: Floats) -> Conditional:
        x, shares = self.sample.x, self.sample.shares
        (beta, gamma), varying = self._split(coefficients), x[:, : self.sample.varying]
        index, tanh = x @ beta, np.tanh(varying @ gamma)
        slopes = (shares * normal_pdf(index)) @ x, (shares * LIMIT * (1 - tanh * tanh)) @ varying
        gradients = linalg.block_diag(*slopes).T
        return Conditional(values=np.column_stack([ndtr(index), LIMIT * tanh]), gradients=gradients)

    def likelihood(self, response: Flags) -> Likelihood:
        merged = self.units.merge(response)
        x, arm, signs, weights = self._x[merged.rows], self._arm[merged.rows], merged.signs, merged.weights
        ends = [(sign, origin[merged.rows], limit[merged.rows]) for sign, origin, limit in self._ends]
        varying = x[:, : self.sample.varying]
        scale = LIMIT * self._turn * signs  # an outcome above y turns the correlation's sign along with β's

        def evaluate(coefficients: Floats) -> Evaluation:
            beta, gamma = self._split(coefficients)
            a, tanh = signs * (x @ beta), np.tanh(varying @ gamma)
            rho, rho_slope = scale * tanh, scale * (1 - tanh * tanh)
            corners = [_Corner(a, limit, rho, sign) for sign, _, limit in ends]
            mass, by_a, by_r, by_aa, by_ar, by_rr = np.sum([corner.terms for corner in corners], axis=0)
            mass = np.maximum(mass, 0) + FLOOR
            first, second = signs * by_a / mass, rho_slope * by_r / mass  # the scores of the two indices
            curvatures = (
                first * first - by_aa / mass,
                first * second - signs * rho_slope * by_ar / mass,
                second * second + 2 * tanh * second - rho_slope * rho_slope * by_rr / mass,
            )
            upper, cross, lower = (
                (left.T * (weights * curvature)) @ right
                for left, curvature, right in zip((x, x, varying), curvatures, (x, varying, varying), strict=True)
            )

            def scores(directions: Floats) -> Floats:
                on_beta, on_gamma = self._split(directions)
                along_beta, along_gamma = x @ on_beta, varying @ on_gamma
                total = merged.sums(first[:, None] * along_beta + second[:, None] * along_gamma)
                for corner, (_, origin, _) in zip(corners, ends, strict=True):
                    by_t, by_at, by_rt = corner.threshold_terms() * (self._turn * weights / mass)
                    moved = (signs * by_at - first * by_t)[:, None] * along_beta
                    moved += (rho_slope * by_rt - second * by_t)[:, None] * along_gamma
                    for source in np.flatnonzero(np.bincount(origin)).tolist():
                        threshold = self._thresholds[source]
                        rows = {each: ((origin == source) & (arm == each))[:, None] for each in threshold.selectors}
                        total += threshold.carried({each: x.T @ (moved * rows[each]) for each in rows}) if rows else 0
                return total

            return Evaluation(
                value=float(weights @ np.log(mass)),
                gradient=np.concatenate([(weights * first) @ x, (weights * second) @ varying]),
                information=np.block([[upper, cross], [cross.T, lower]]),
                scores=scores,
            )

        return evaluate


class _Corner:
    """`sign` times Φ₂(a, t; r), and its derivatives."""

    def __init__(self, a: Floats, t: Floats, r: Floats, sign: float) -> None:
        root = np.sqrt(1 - r * r)
        u, v = (a - r * t) / root, (t - r * a) / root
        marginal = sign * normal_pdf(a)
        density, by_a = marginal * normal_pdf(v) / root, marginal * ndtr(v)
        by_aa, by_ar, by_rr = -a * by_a - r * density, -density * u / root, density * (r + u * v) / (root * root)
        self.terms = sign * bivariate_cdf(a, t, r), by_a, density, by_aa, by_ar, by_rr
        self._parts = sign, t, u, density, v / root

    def threshold_terms(self) -> Floats:
        """Return the derivatives by t, by a and t, and by r and t."""
        sign, t, u, density, ratio = self._parts
        return np.array([sign * normal_pdf(t) * ndtr(u), density, -density * ratio])
