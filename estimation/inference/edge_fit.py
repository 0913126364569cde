"""A local polynomial at the edge of its data: on one side of a boundary, with a triangular kernel."""

from collections.abc import Iterator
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
        self.degree, self.window, self._distances, self._weights = degree, window, distances, weights
        self.count = int(np.searchsorted(distances, window))
        self._sums = np.zeros(2 * degree + 2)
        for _, u, kernel in self._pieces():
            _add_powers(self._sums, kernel, u)
        orders = np.arange(degree + 1)
        self._inverse = solve_local(self._sums[orders[:, None] + orders], np.eye(degree + 1))
        if np.isnan(self._inverse).any():
            raise NotEstimable("too few distinct distances lie near the boundary")
        self._scale = window ** orders.astype(float)

    def _pieces(self) -> Iterator[tuple[slice, Floats, Floats]]:
        """Yield some units at a time, with their distances as shares of the window, and their weights."""
        for start in range(0, self.count, _CACHED):
            part = slice(start, min(start + _CACHED, self.count))
            u = self._distances[part] / self.window
            kernel = 1 - u
            if self._weights is not None:
                kernel *= self._weights[part]
            yield part, u, kernel

    @property
    def kernel(self) -> Floats:
        return self._weighted(np.ones(1))

    def _weighted(self, polynomial: Floats) -> Floats:
        """Return each unit's weight, times a polynomial in its share of the window."""
        found = np.empty(self.count)
        for part, u, kernel in self._pieces():
            np.multiply(_evaluate(polynomial, u), kernel, out=found[part])
        return found

    def coefficients(self, values: Floats) -> Floats:
        """Return those of 1, a, a², and so on."""
        sums = np.zeros(self.degree + 1)
        for part, u, kernel in self._pieces():
            kernel *= values[part]
            _add_powers(sums, kernel, u)
        return self._inverse @ sums / self._scale

    def weights(self, order: int) -> Floats:
        """Return ℓ, for which the coefficient of a^order is Σℓ·y."""
        return self._weighted(self._inverse[order] / self._scale[order])

    def bias(self, order: int) -> float:
        """Return Σℓ·a^(degree + 1): what the first omitted term adds to that coefficient."""
        top = self.degree + 1
        return float(self._inverse[order] @ self._sums[top:] * self.window ** (top - order))

    @cached_property
    def _inflation(self) -> Floats:
        orders = np.arange(self.degree + 1)
        by_power = np.bincount((orders[:, None] + orders).ravel(), self._inverse.ravel())
        leverage = self._weighted(by_power.astype(np.float64))
        np.subtract(1, np.minimum(leverage, _MOST_LEVERAGE, out=leverage), out=leverage)
        return np.reciprocal(leverage, out=leverage)

    def errors(self, values: Floats, count: int = 0) -> Floats:
        """Return HC3's residuals, each over 1 less its leverage. A larger `count` carries them past the window."""
        errors, curve = np.empty(max(count, self.count)), self.coefficients(values)
        for start in range(0, len(errors), _CACHED):
            part = slice(start, min(start + _CACHED, len(errors)))
            np.subtract(values[part], _evaluate(curve, self._distances[part]), out=errors[part])
        errors[: self.count] *= self._inflation
        return errors


def _add_powers(sums: Floats, weights: Floats, u: Floats) -> None:
    """Add Σw, Σw·u, Σw·u², and so on, to `sums`."""
    sums[0] += weights.sum()
    square = u * u if len(sums) > 2 else u
    for power in range(1, len(sums), 2):  # a dot product costs less than a product and a sum
        if power > 1:
            weights = weights * square
        sums[power] += weights @ u
        if power + 1 < len(sums):
            sums[power + 1] += weights @ square


def _evaluate(coefficients: Floats, u: Floats) -> Floats:
    """Evaluate one polynomial, given from its constant up."""
    values = u * (coefficients[-1] if len(coefficients) > 1 else 0.0)
    for coefficient in coefficients[-2:0:-1]:
        values += coefficient
        values *= u
    values += coefficients[0]
    return values
