"""Probits on the covariates, the instrument and perhaps the treatment's amount."""

from collections.abc import Sequence

import numpy as np
from scipy.special import ndtr

from dagster_quasi.estimation.copula.bivariate import normal_pdf
from dagster_quasi.estimation.copula.newton import Evaluation, Likelihood
from dagster_quasi.estimation.copula.sample import Sample, Units
from dagster_quasi.estimation.inference.sample import Flags, Floats


class Probit:
    """A probit among the `members`, whose response is given later.

    With instrument values `arms`, it has all its coefficients (`saturated`) or its constant for each of them.
    With `dose`, the treatment is a regressor.
    """

    def __init__(
        self, sample: Sample, members: Flags, *, arms: Sequence[int] = (), saturated: bool = True, dose: bool = False
    ) -> None:
        self.sample, self.arms, self.dose = sample, list(arms), dose
        self.instrumented = bool(self.arms)
        instrument = sample.instrument if self.arms else np.zeros_like(sample.instrument)
        positions = np.flatnonzero(members & np.isin(instrument, self.arms or [0]))
        self.units = Units(sample, positions, instrument, *[sample.treatment] * dose)
        examples = self.units.examples
        x = sample.x[sample.pattern[examples]]
        if dose:
            amounts = sample.treatment[positions]
            self._centre, self._spread = amounts.mean(), amounts.std() or 1.0
            x = np.column_stack([x, (sample.treatment[examples] - self._centre) / self._spread])
        self._selectors = dict(zip(self.arms or [0], _selectors(x.shape[1], len(arms) or 1, saturated), strict=True))
        # Adding this to the coefficients adds 1 to every unit's index.
        self.constant = np.max([selector[0] for selector in self._selectors.values()], axis=0)
        self._design = np.empty((len(x), len(self.constant)), order="F")
        for arm, selector in self._selectors.items():
            rows = instrument[examples] == arm
            self._design[rows] = x[rows] @ selector

    def selector(self, arm: int = 0, treatment: float | None = None) -> Floats:
        """Return S such that `sample.x @ S @ coefficients` is the index at one instrument value and treatment."""
        selector = self._selectors[arm]
        if not self.dose:
            return selector
        reduced = selector[:-1].copy()
        if treatment is not None:
            reduced[0] += selector[-1] * (treatment - self._centre) / self._spread
        return reduced

    def on_covariates(self, directions: Floats) -> Floats:
        """Turn directions of the coefficients into directions on `sample.x`, side by side."""
        return np.hstack([self.selector(arm) @ directions for arm in self._selectors])

    def dependence(self, coefficients: Floats) -> None:
        """A probit has no correlation among its coefficients."""

    def likelihood(self, response: Flags) -> Likelihood:
        """`response` has an entry for each of `units.members`."""
        merged = self.units.merge(response)
        design, signs, weights = self._design[merged.rows], merged.signs, merged.weights

        def evaluate(coefficients: Floats) -> Evaluation:
            index = np.maximum(signs * (design @ coefficients), -24)
            probability = ndtr(index)
            ratio = normal_pdf(index) / probability
            scaled = design * np.sqrt(weights * ratio * (ratio + index))[:, None]
            slope = signs * ratio
            return Evaluation(
                value=float(weights @ np.log(probability)),
                gradient=(weights * slope) @ design,
                information=scaled.T @ scaled,
                scores=lambda directions: merged.sums(slope[:, None] * (design @ directions)),
            )

        return evaluate


def _selectors(columns: int, arms: int, saturated: bool) -> list[Floats]:
    """Return, for each instrument value, the matrix that picks its coefficients out of all of them."""
    if saturated:
        return np.split(np.eye(columns * arms), arms)
    identity = np.eye(arms + columns - 1)
    return [identity[[arm, *range(arms, len(identity))]] for arm in range(arms)]
