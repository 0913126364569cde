"""Choosing the dose's degree, and testing it."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from itertools import count

import numpy as np

from dagster_quasi.estimation.copula.dose import ADDED_TERMS, MAX_DEGREE, Dose
from dagster_quasi.estimation.copula.newton import RIDGE, Evaluation, climb
from dagster_quasi.estimation.copula.probit import Probit
from dagster_quasi.estimation.copula.sample import OutcomeSample
from dagster_quasi.estimation.inference.grids import Empirical
from dagster_quasi.estimation.inference.joint import wald_test
from dagster_quasi.estimation.inference.multipliers import Groups
from dagster_quasi.estimation.inference.sample import Flags, Floats

TESTED_QUANTILES = (0.25, 0.5, 0.75)  # of the outcome
RAISING_LEVEL = 0.05


@dataclass(frozen=True)
class Shape:
    dose: Dose
    chosen: bool  # by the data
    more_terms: float  # the p-value of the test that they would fit no better
    separate_bends: float  # and that bends for each instrument value wouldn't

    @classmethod
    def of(cls, sample: OutcomeSample, members: Flags, degree: int | str, model: Callable[[Dose], Probit]) -> "Shape":
        """For `auto`, take the least degree that needs no more terms. `model` must leave the bends separate."""
        amounts, weights, chosen = sample.treatment[members], sample.weights[members], isinstance(degree, str)
        for tried in count(1 if chosen else int(degree)):
            dose = Dose.of(amounts, weights, tried)
            more, separate = _score_tests(model(Dose.of(amounts, weights, tried, widened=True)), len(dose))
            if not chosen or more >= RAISING_LEVEL or tried == MAX_DEGREE:
                break
        return cls(dose, chosen, more, separate)


def _score_tests(model: Probit, own: int) -> tuple[float, float]:
    """Test the dose's columns after its `own`, and the arms' differences in the first two bends."""
    bends = model.dose_terms()[1:]
    if not bends:
        return 1.0, 1.0
    shared = np.column_stack([each.sum(axis=1) for each in bends])
    kept = np.hstack([np.eye(len(shared))[:, ~shared.any(axis=1)], shared[:, : own - 1]])
    added, differences = shared[:, own - 1 :], np.hstack([each[:, 1:] for each in bends[:ADDED_TERMS]])
    sample, members = model.sample, model.units.members
    outcome = sample.outcome[members]
    quartiles = Empirical.of(outcome, sample.weights[members]).quantiles(TESTED_QUANTILES)
    points = np.unique(np.minimum(quartiles, outcome[outcome < outcome[-1]].max(initial=-np.inf)))
    fits = [climb(model.likelihood(outcome <= point), 0 * model.constant, kept)[1] for point in points]
    return _score_test(sample.groups, fits, kept, added), _score_test(sample.groups, fits, kept, differences)


def _score_test(groups: Groups, fits: Sequence[Evaluation], kept: Floats, tested: Floats) -> float:
    """A curve in the mean bends every fit alike, so half of the level goes to their sum, and the rest to each alone."""
    totals, scores = [], []
    for fit in fits:
        information = kept.T @ fit.information
        explained = np.linalg.solve(information @ kept + RIDGE * np.eye(kept.shape[1]), information @ tested)
        directions = tested - kept @ explained
        totals.append(fit.gradient @ directions)
        scores.append(fit.scores(directions))

    def p_value(total: Floats, influence: Floats) -> float:
        covariance = groups.covariance(influence)
        varies = np.diag(covariance) > 1e-9
        return wald_test(total[varies], covariance[np.ix_(varies, varies)])[2] if varies.any() else 1.0

    if not tested.size:
        return 1.0
    pooled = p_value(np.sum(totals, axis=0), np.sum(scores, axis=0))
    return min(1.0, 2 * pooled, 2 * len(fits) * min(map(p_value, totals, scores)))
