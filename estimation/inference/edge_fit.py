"""A local polynomial at the edge of its data: on one side of a boundary, with a triangular kernel."""

from functools import cached_property

import numpy as np

from dagster_quasi.estimation.errors import NotEstimable
from dagster_quasi.estimation.inference.local_polynomial import solve_local
from dagster_quasi.estimation.inference.sample import Floats

_MOST_LEVERAGE = 1 - 1e-8
_CACHED = 10_000  # arrays of this length stay in the processor's cache, and BLAS starts no threads for them


class EdgeFit:
    """Least squares on 1, a, ..., a^degree, for the sorted distances a that lie within `window`.

    Those are the first `count`, and every array that it returns is for them. It holds only sums of powers, so that
    one fit serves any number of variables.
    """

    def __init__(self, distances: Floats, weights: Floats | None, degree: int, window: float) -> None:
        self.degree, self.window, self._distances = degree, window, distances
        self.count = int(np.searchsorted(distances, window))
        self._u = distances[: self.count] / window
        self.kernel = 1 - self._u
        if weights is not None:
            self.kernel *= weights[: self.count]
        self._sums = power_sums(self.kernel, self._u, 2 * degree + 1)
        orders = np.arange(degree + 1)
        self._inverse = solve_local(self._sums[orders[:, None] + orders], np.eye(degree + 1))
        if np.isnan(self._inverse).any():
            raise NotEstimable("too few distinct distances lie near the boundary")
        self._scale = window ** orders.astype(float)

    def coefficients(self, values: Floats) -> Floats:
        """Return those of 1, a, a², and so on."""
        return self._inverse @ power_sums(self.kernel * values[: self.count], self._u, self.degree) / self._scale

    def weights(self, order: int) -> Floats:
        """Return ℓ, for which the coefficient of a^order is Σℓ·y."""
        weights = evaluate_polynomial(self._inverse[order] / self._scale[order], self._u)
        weights *= self.kernel
        return weights

    def bias(self, order: int) -> float:
        """Return Σℓ·a^(degree + 1): what the first omitted term adds to that coefficient."""
        top = self.degree + 1
        return float(self._inverse[order] @ self._sums[top:] * self.window ** (top - order))

    @cached_property
    def _inflation(self) -> Floats:
        orders = np.arange(self.degree + 1)
        by_power = np.bincount((orders[:, None] + orders).ravel(), self._inverse.ravel())
        leverage = evaluate_polynomial(by_power.astype(np.float64), self._u)
        leverage *= self.kernel
        np.subtract(1, np.minimum(leverage, _MOST_LEVERAGE, out=leverage), out=leverage)
        return np.reciprocal(leverage, out=leverage)

    def errors(self, values: Floats, count: int = 0) -> Floats:
        """Return HC3's residuals, each over 1 less its leverage. A larger `count` carries them past the window."""
        count = max(count, self.count)
        errors = evaluate_polynomial(-self.coefficients(values), self._distances[:count])
        errors += values[:count]
        errors[: self.count] *= self._inflation
        return errors


def power_sums(weights: Floats, u: Floats, highest: int) -> Floats:
    """Return Σw, Σw·u, ..., Σw·u^highest."""
    sums = np.zeros(highest + 1)
    for start in range(0, len(u), _CACHED):
        term, part = weights[start : start + _CACHED], u[start : start + _CACHED]
        sums[0] += term.sum()
        square = part * part if highest > 1 else part
        for power in range(1, highest + 1, 2):  # a dot product costs less than a product and a sum
            if power > 1:
                term = term * square
            sums[power] += term @ part
            if power < highest:
                sums[power + 1] += term @ square
    return sums


def evaluate_polynomial(coefficients: Floats, u: Floats) -> Floats:
    """Evaluate one polynomial, given from its constant up."""
    values = np.empty(len(u))
    for start in range(0, len(u), _CACHED):
        value, part = values[start : start + _CACHED], u[start : start + _CACHED]
        np.multiply(part, coefficients[-1] if len(coefficients) > 1 else 0.0, out=value)
        for coefficient in coefficients[-2:0:-1]:
            value += coefficient
            value *= part
        value += coefficients[0]
    return values
