"""Newton's method for likelihoods that may be flat, or not concave, far from their maximum."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from dagster_quasi.estimation.inference.sample import Floats

RIDGE = 1e-6  # keeps a separated fit finite; the covariates are whitened and a unit's weight averages 1
FLAT = 1e-3  # a direction with less information than this is one that the data don't pin down
TOLERANCE = 1e-6  # on the squared length of the step, in standard errors
MAX_STEPS = 60


@dataclass(frozen=True, kw_only=True)
class Evaluation:
    """A log likelihood at one point."""

    value: float
    gradient: Floats
    information: Floats  # minus the Hessian
    # From directions (coefficients × k) to each group's part in the gradient along them, earlier stages included.
    scores: Callable[[Floats], Floats]


Likelihood = Callable[[Floats], Evaluation]


@dataclass(frozen=True, kw_only=True)
class Fit:
    coefficients: Floats
    converged: bool
    flat: Floats  # coefficients × directions that the data don't pin down
    # From the gradients of k functions of the coefficients (coefficients × k) to their influence (groups × k).
    influence: Callable[[Floats], Floats]


def maximize(likelihood: Likelihood, start: Floats) -> Fit:
    """Fit every coefficient."""
    coefficients, last, converged = climb(likelihood, start, np.eye(len(start)))
    values, vectors = np.linalg.eigh(last.information)
    inverse = (vectors / (np.abs(values) + RIDGE)) @ vectors.T
    return Fit(
        coefficients=coefficients,
        converged=converged,
        flat=vectors[:, values < FLAT],
        influence=lambda gradients: last.scores(inverse @ gradients),
    )


def shift(likelihood: Likelihood, anchor: Fit, direction: Floats) -> Fit:
    """Fit one coefficient: how far to move from another fit along `direction`. That fit's error carries over."""
    along = direction[:, None]
    coefficients, last, converged = climb(likelihood, anchor.coefficients, along)
    pull = last.information @ along

    def influence(gradients: Floats) -> Floats:
        size = along.T @ gradients / (np.abs(along.T @ pull) + RIDGE)
        return anchor.influence(gradients - pull @ size) + last.scores(along @ size)

    return Fit(coefficients=coefficients, converged=converged, flat=anchor.flat, influence=influence)


def climb(likelihood: Likelihood, start: Floats, free: Floats) -> tuple[Floats, Evaluation, bool]:
    """Maximize over the span of the columns of `free`."""
    point, here = start, likelihood(start)
    for _ in range(MAX_STEPS):
        values, vectors = np.linalg.eigh(free.T @ here.information @ free)
        slopes = vectors.T @ free.T @ (here.gradient - RIDGE * point)
        # Absolute curvatures make the step go uphill; a limit on each part keeps a flat direction from ruling it.
        reach = max(1.0, float(np.linalg.norm(point)) / 3)
        parts = (slopes / (np.abs(values) + RIDGE)).clip(-reach, reach)
        step, gain = free @ vectors @ parts, slopes @ parts
        if gain < TOLERANCE:
            return (point + step if np.abs(parts).max() < 0.01 else point), here, True
        for length in 0.3 ** np.arange(10):
            trial = point + length * step
            there = likelihood(trial)
            if there.value - here.value - RIDGE * (trial @ trial - point @ point) / 2 >= 1e-4 * length * gain:
                break
        else:
            return point, here, bool(gain < 1e3 * TOLERANCE)  # rounding in the likelihood hides so small a gain
        point, here = trial, there
    return point, here, False
