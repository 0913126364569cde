"""The bandwidths that minimize the jump's mean squared error (Calonico, Cattaneo and Titiunik, 2014)."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from dagster_quasi.estimation.boundary.sides import JUST_PAST, LEAST_DISTINCT, Pair, Side, Sides
from dagster_quasi.estimation.errors import NotEstimable
from dagster_quasi.estimation.inference.edge_fit import MOST_DEGREE, EdgeFit, Moments
from dagster_quasi.estimation.spill import joined


@dataclass(frozen=True)
class Windows:
    """`line` is h, that of the linear fit; `curve` is b, that of the quadratic which corrects its bias."""

    line: float
    curve: float

    @property
    def widest(self) -> float:
        return max(self.line, self.curve)

    def times(self, factor: float) -> "Windows":
        return Windows(self.line * factor, self.curve * factor)


def choose_windows(sides: Sides, values: Pair, pilot: float, *, rough: bool = False) -> Windows:
    """Work down from a quartic over each side's whole range: each fit measures the bias of the next.

    Where far distances are `rough`, as a search leaves them, the quartic's own noise is allowed for too.
    """
    variables = [side.moments.of(own, MOST_DEGREE, level=own[0]) for side, own in zip(sides, values, strict=True)]
    window = _window(sides, variables, pilot, 3, 3, [_whole_fit(side) for side in sides], regularized=rough)
    third = max(sides.bounded(window, LEAST_DISTINCT), sides.heaped_reach)
    curve = sides.bounded(_window(sides, variables, pilot, 2, 2, [side.fit(3, third) for side in sides]), 4)
    line = sides.bounded(_window(sides, variables, pilot, 1, 0, [side.fit(2, curve) for side in sides]), 3)
    return Windows(line, curve)


def _whole_fit(side: Side) -> EdgeFit:
    last = len(side.distances) - 1
    # One wild distance can make the powers collinear; then the range stops short of the farthest units.
    for end in (last, int(0.99 * last), int(0.9 * last)):
        try:
            return side.fit(4, max(side.distances[end] * JUST_PAST, side.holding(LEAST_DISTINCT)))
        except NotEstimable:
            continue
    raise NotEstimable("the distances from the boundary are too bunched to fit a curve to")


def _window(
    sides: Sides,
    variables: Sequence[Moments],
    pilot: float,
    degree: int,
    order: int,
    wider: Sequence[EdgeFit],
    *,
    regularized: bool = True,
) -> float:
    """Return the best window for the coefficient of a^order in a fit of this degree."""
    variance = bias = doubt = 0.0
    top = degree + 1
    for side, own, previous, sign in zip(sides, variables, wider, (1, -((-1) ** order)), strict=True):
        fit = side.fit(degree, pilot)
        constant = fit.bias(order) / pilot ** (top - order)
        variance += (2 * order + 1) * pilot ** (2 * order + 1) * _variance(sides, side, fit, own, order)
        bias += sign * constant * previous.coefficients(own)[top]
        if regularized:  # so that a bias which is 0 by chance doesn't make the window endless
            doubt += 3 * constant**2 * _variance(sides, side, previous, own, top)
    if not variance > 0 or not bias**2 + doubt > 0:
        return pilot
    return float((variance / (2 * (top - order) * (bias**2 + doubt))) ** (1 / (2 * degree + 3)))


def _variance(sides: Sides, side: Side, fit: EdgeFit, variable: Moments, order: int) -> float:
    terms = (errors * weights for _, errors, weights in fit.errors(variable, fit.pull(order)))
    if sides.clusters.ways:
        variance = sides.clusters.take(side.rows[: fit.count]).variance(joined(terms))
    else:
        variance = float(sum(each.dot(each) for each in terms))
    return variance if np.isfinite(variance) else 0.0
