"""A local polynomial at the edge of its data: on one side of a boundary, with a triangular kernel."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field

import numpy as np

from dagster_quasi.estimation.errors import NotEstimable
from dagster_quasi.estimation.inference.local_polynomial import powers, solve_local
from dagster_quasi.estimation.inference.sample import Floats

MOST_DEGREE = 4
_LEAST_KEPT = 1e-8  # of an error's variance, by its residual
_PIECE = 32_768  # units whose arrays stay in the processor's cache

Pull = tuple[int, Floats]
"""The weights ℓ of a sum Σℓ·y over the first so many units, as a polynomial in their share of a window."""


@dataclass(frozen=True, eq=False)
class Moments:
    """Sums of powers of sorted distances, times their weights and any `values` less a `level`.

    They are kept for each whole piece of the units, so that a fit in any window reads only the last piece again.
    """

    distances: Floats
    weights: Floats | None
    values: Floats | None = None
    level: float = 0.0
    degree: int = MOST_DEGREE  # of the highest fit that will ask
    _pieces: list[Floats] = field(default_factory=list, repr=False)

    def of(self, values: Floats, degree: int, level: float = 0.0) -> "Moments":
        return Moments(self.distances, self.weights, values, level, degree)

    def _count(self, degree: int) -> int:
        return 2 * degree + 2 if self.values is None else degree + 1

    def _factors(self, part: slice) -> Floats:
        own = np.ones(part.stop - part.start) if self.values is None else self.values[part] - self.level
        return own if self.weights is None else own * self.weights[part]

    def within(self, window: float, count: int, degree: int) -> Floats:
        """Return what a fit needs of Σ(1 − u)·u^k, where u is the share of the window of the first `count` units."""
        whole = count // _PIECE
        rest = slice(whole * _PIECE, count)
        u = self.distances[rest] / window
        sums = _power_sums((1 - u) * self._factors(rest), u, self._count(degree))
        if not whole:
            return sums
        ends = self.distances[_PIECE - 1 : whole * _PIECE : _PIECE]  # each piece's own scale, so that none overflows
        for place in range(len(self._pieces), whole):
            part = slice(place * _PIECE, (place + 1) * _PIECE)
            shares = self.distances[part] / (ends[place] or 1.0)
            self._pieces.append(_power_sums(self._factors(part), shares, self._count(self.degree) + 1))
        plain = (np.array(self._pieces[:whole]).T[: len(sums) + 1] * powers(ends / window, len(sums))).sum(axis=1)
        return sums + (plain[:-1] - plain[1:])


class EdgeFit:
    """Least squares on 1, a, ..., a^degree, for the sorted distances a that lie within `window`.

    Those are the first `count`, and every array that it returns is for them. It holds only sums of powers, so that
    one fit serves any number of variables.
    """

    def __init__(self, units: Moments, degree: int, window: float) -> None:
        self.degree, self.window, self._units = degree, window, units
        self.count = int(np.searchsorted(units.distances, window))
        self._sums = units.within(window, self.count, degree)
        orders = np.arange(degree + 1)
        self._inverse = solve_local(self._sums[orders[:, None] + orders], np.eye(degree + 1))
        if np.isnan(self._inverse).any():
            raise NotEstimable("too few distinct distances lie near the boundary")
        self._scale = window ** orders.astype(float)

    def _in_shares(self, variable: Moments) -> Floats:
        return self._inverse @ variable.within(self.window, self.count, self.degree)

    def coefficients(self, variable: Moments) -> Floats:
        """Return those of 1, a, a², and so on, for the variable less its level."""
        return self._in_shares(variable) / self._scale

    def pull(self, order: int, window: float | None = None, factor: float = 1.0) -> Pull:
        """Return the ℓ for which the coefficient of a^order is Σℓ·y, times a factor, in shares of some window."""
        polynomial = _tapered(self._inverse[order]) * (factor / self._scale[order])
        return self.count, polynomial * ((window or self.window) / self.window) ** np.arange(len(polynomial))

    def bias(self, order: int) -> float:
        """Return Σℓ·a^(degree + 1): what the first omitted term adds to that coefficient."""
        top = self.degree + 1
        return float(self._inverse[order] @ self._sums[top:] * self.window ** (top - order))

    def weights(self, *pulls: Pull) -> Floats:
        """Return each unit's weight in the sum of some pulls."""
        found = np.empty(max(count for count, _ in pulls))
        for part, (weights,) in self._evaluated([pulls]):
            found[part] = weights if self._units.weights is None else weights * self._units.weights[part]
        return found

    def errors(self, variable: Moments, *pulls: Pull) -> Iterator[tuple[slice, Floats, Floats]]:
        """Yield some units at a time, with their HC3 residuals and their weights in the sum of some pulls.

        A residual is divided by 1 less its leverage. A pull that reaches past the window carries the curve with it.
        """
        assert variable.values is not None
        orders, reach = np.arange(self.degree + 1), max(count for count, _ in pulls)
        leverage = _tapered(np.bincount((orders[:, None] + orders).ravel(), self._inverse.ravel()).astype(np.float64))
        rows = [[(reach, self._in_shares(variable))], [(self.count, -leverage)], pulls]
        for part, (fitted, kept, weights) in self._evaluated(rows):
            if self._units.weights is not None:
                kept *= self._units.weights[part]
                weights *= self._units.weights[part]
            kept += 1
            errors = variable.values[part] - variable.level
            errors -= fitted
            errors /= kept if kept.min() > _LEAST_KEPT else np.maximum(kept, _LEAST_KEPT)
            yield part, errors, weights

    def _evaluated(self, rows: Sequence[Sequence[Pull]]) -> Iterator[tuple[slice, list[Floats]]]:
        """Yield some units at a time, with each row's sum of polynomials. Each holds only up to its own count."""
        start = 0
        for stop in sorted({count for row in rows for count, _ in row}):
            sums = [np.zeros(max(len(polynomial) for _, polynomial in row)) for row in rows]
            for total, row in zip(sums, rows, strict=True):
                for count, polynomial in row:
                    total[: len(polynomial)] += polynomial * (count >= stop)
            for first in range(start, stop, _PIECE):
                part = slice(first, min(first + _PIECE, stop))
                u = self._units.distances[part] / self.window
                yield part, [_evaluate(total, u) for total in sums]
            start = stop


def _evaluate(polynomial: Floats, u: Floats) -> Floats:
    """Evaluate a polynomial of degree 1 or more, given from its constant up."""
    constant, *middle, highest = polynomial.tolist()
    values = u * highest
    for coefficient in reversed(middle):
        values += coefficient
        values *= u
    values += constant
    return values


def _tapered(polynomial: Floats) -> Floats:
    """Multiply a polynomial in u, given from its constant up, by the kernel 1 − u."""
    return np.convolve(polynomial, (1.0, -1.0))


def _power_sums(weights: Floats, u: Floats, count: int) -> Floats:
    """Return Σw, Σw·u, Σw·u², and so on."""
    sums = np.empty(count)
    sums[0] = weights.sum()
    square = u * u if count > 2 else u
    for power in range(1, count, 2):  # a dot product costs less than a product and a sum
        if power > 1:
            weights = weights * square
        sums[power] = weights.dot(u)
        if power + 1 < count:
            sums[power + 1] = weights.dot(square)
    return sums
