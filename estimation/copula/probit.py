"""Probits on the covariates, the instrument and perhaps the treatment's amount."""

from collections.abc import Sequence

import numpy as np
from scipy.special import ndtr

from dagster_quasi.estimation.copula.bivariate import normal_pdf
from dagster_quasi.estimation.copula.dose import Dose
from dagster_quasi.estimation.copula.newton import Evaluation, Likelihood
from dagster_quasi.estimation.copula.sample import OutcomeSample, Units
from dagster_quasi.estimation.inference.sample import Flags, Floats

BEND_RIDGE = 0.1  # a prior sd of about 3: it only settles a bend among amounts at which the response never varies


class Probit:
    """A probit among the `members`, whose response is given later.

    With instrument values `arms`, it has all its coefficients (`saturated`) or its constant for each of them.
    With `dose`, its functions of the treatment are regressors. The arms share the bends: a curved response bends
    all of them alike, and where events are few, bends of their own would turn the dependence into noise.
    """

    def __init__(
        self,
        sample: OutcomeSample,
        members: Flags,
        *,
        arms: Sequence[int] = (),
        saturated: bool = True,
        dose: Dose | None = None,
        separate_bends: bool = False,
    ) -> None:
        self.sample, self.arms, self.dose = sample, list(arms), dose
        self.instrumented = bool(self.arms)
        instrument = sample.instrument if self.arms else np.zeros_like(sample.instrument)
        positions = np.flatnonzero(members & np.isin(instrument, self.arms or [0]))
        regressors = [instrument] if dose is None else [instrument, sample.treatment]
        self.units = Units(sample, positions, *regressors)
        examples = self.units.examples
        x = sample.x[sample.pattern[examples]]
        if dose is not None:
            x = np.hstack([x, dose.columns(sample.treatment[examples])])
        own = x.shape[1] - (len(dose) - 1 if dose and not separate_bends else 0) if saturated else 1
        self._selectors = dict(zip(self.arms or [0], _selectors(x.shape[1], len(arms) or 1, own), strict=True))
        # Adding this to the coefficients adds 1 to every unit's index.
        self.constant = np.max([selector[0] for selector in self._selectors.values()], axis=0)
        bends = np.array(list(self._selectors.values()))[:, sample.x.shape[1] + 1 :]
        self._ridge = BEND_RIDGE * bends.any(axis=(0, 1))
        self._design = np.empty((len(x), len(self.constant)), order="F")
        for arm, selector in self._selectors.items():
            rows = instrument[examples] == arm
            self._design[rows] = x[rows] @ selector

    def selector(self, arm: int = 0, treatment: float | None = None) -> Floats:
        """Return S such that `sample.x @ S @ coefficients` is the index at one instrument value and treatment."""
        selector, on_dose = np.split(self._selectors[arm].copy(), [self.sample.x.shape[1]])
        if self.dose is not None and treatment is not None:
            selector[0] += self.dose.columns(np.array([treatment]))[0] @ on_dose
        return selector

    def dose_terms(self) -> list[Floats]:
        """Return, for each of the dose's columns, the directions of its coefficients: one, or one for each arm."""
        rows = np.array(list(self._selectors.values()))[:, self.sample.x.shape[1] :]
        return [np.unique(term, axis=0).T for term in rows.swapaxes(0, 1)]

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
                value=float(weights @ np.log(probability) - self._ridge @ coefficients**2 / 2),
                gradient=(weights * slope) @ design - self._ridge * coefficients,
                information=scaled.T @ scaled + np.diag(self._ridge),
                scores=lambda directions: merged.sums(slope[:, None] * (design @ directions)),
            )

        return evaluate


def _selectors(columns: int, arms: int, own: int) -> list[Floats]:
    """Return, for each instrument value, the matrix that picks its coefficients: the first `own`, then the shared."""
    identity = np.eye(arms * own + columns - own)
    return [identity[[*range(arm * own, (arm + 1) * own), *range(arms * own, len(identity))]] for arm in range(arms)]
