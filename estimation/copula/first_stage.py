"""The treatment's distribution given the instrument and the covariates, one threshold at a time."""

from dataclasses import dataclass

import numpy as np
from scipy.special import ndtr

from dagster_quasi.estimation.copula.bivariate import normal_pdf
from dagster_quasi.estimation.copula.newton import maximize
from dagster_quasi.estimation.copula.probit import Probit
from dagster_quasi.estimation.copula.sample import OutcomeSample
from dagster_quasi.estimation.inference.sample import Floats

CERTAIN = 8.0  # the index of an instrument value whose units all lie on one side of the threshold


@dataclass(frozen=True, kw_only=True)
class Threshold:
    """The probit of 1{D ≤ `treatment`}."""

    treatment: float
    index: Floats  # rows of `sample.x` × instrument values
    selectors: dict[int, Floats]  # for each instrument value with units on both sides
    influence: Floats  # groups × coefficients
    cdf: Floats  # P(D ≤ treatment) at each instrument value, averaged over the covariates
    cdf_influence: Floats
    f_statistic: float  # robust, for the null that the instrument doesn't move `cdf`
    separated: bool
    culprit: str | None  # the covariate that separates

    @classmethod
    def fit(cls, sample: OutcomeSample, treatment: float, *, saturated: bool) -> "Threshold":
        below = sample.treatment <= treatment
        shares = np.bincount(sample.instrument, below) / np.bincount(sample.instrument)
        arms = np.flatnonzero((shares > 0) & (shares < 1)).tolist()
        index = np.tile(np.where(shares > 0, CERTAIN, -CERTAIN), (len(sample.x), 1))
        selectors, influence, separated, culprit = {}, np.zeros((len(sample.groups), 0)), False, None
        if arms:
            model = Probit(sample, np.ones(len(sample), dtype=bool), arms=arms, saturated=saturated)
            fit = maximize(model.likelihood(below[model.units.members]), 0 * model.constant)
            selectors = {arm: model.selector(arm) for arm in arms}
            influence = fit.influence(np.eye(len(fit.coefficients)))
            separated = fit.flat.size > 0 or not fit.converged
            culprit = sample.undetermined(model.on_covariates(fit.flat))[1]
            for arm, selector in selectors.items():
                index[:, arm] = (sample.x @ (selector @ fit.coefficients)).clip(-CERTAIN, CERTAIN)
        cdf, cdf_influence = sample.average(ndtr(index))
        for arm, selector in selectors.items():
            cdf_influence[:, arm] += influence @ ((sample.shares * normal_pdf(index[:, arm])) @ sample.x @ selector)
        return cls(
            treatment=treatment,
            index=index,
            selectors=selectors,
            influence=influence,
            cdf=cdf,
            cdf_influence=cdf_influence,
            f_statistic=_f_statistic(sample, cdf, cdf_influence),
            separated=separated,
            culprit=culprit,
        )

    def carried(self, gradients: dict[int, Floats]) -> Floats:
        """Return this fit's influence on k estimates, from their gradients (`x` × k) at each instrument value."""
        total = np.zeros((self.influence.shape[1], next(iter(gradients.values())).shape[1]))
        for arm in gradients.keys() & self.selectors.keys():
            total += self.selectors[arm].T @ gradients[arm]
        return self.influence @ total


def _f_statistic(sample: OutcomeSample, cdf: Floats, influence: Floats) -> float:
    shifts = cdf[1:] - cdf[0]
    covariance = sample.groups.covariance(influence[:, 1:] - influence[:, :1]) + 1e-18 * np.eye(len(shifts))
    return float(shifts @ np.linalg.pinv(covariance, hermitian=True) @ shifts / len(shifts))
