"""The share of a ball that lies beyond one, two or three perpendicular planes."""

import math
from functools import cache

import numpy as np

from dagster_quasi.estimation.inference.sample import Floats

MAX_PLANES = 3
# Gauss–Legendre nodes. With many inputs the integrand is a narrow peak, and needs more.
_NODES, _NODES_FOR_MANY_INPUTS, _MANY_INPUTS = 14, 28, 6
# The integral stops where the ball has less than this share left.
_NEGLIGIBLE = 1e-13
_HEIGHTS_AT_ONCE = 50_000  # they stay in the processor's cache


def corner_shares(distances: Floats, dimension: int) -> Floats:
    """Return P(U₁ > a, U₂ > b, ...) for U uniform in the unit ball.

    `distances` is planes × cases. They are at least 0, and their squares add to less than 1.
    """
    planes, cases = distances.shape
    if planes == 1:
        return _cap(distances[0], dimension)
    places, weights = _quadrature(_NODES if dimension < _MANY_INPUTS else _NODES_FOR_MANY_INPUTS)
    shares, size = np.empty(cases), _HEIGHTS_AT_ONCE // len(places)
    for first in range(0, cases, size):
        a, b, *third = distances[:, first : first + size]
        if third:  # the nearest plane goes last
            a, b = np.maximum(a, b), np.minimum(a, b)
            b, third = np.maximum(b, third[0]), [np.minimum(b, third[0])]
        start = np.sqrt(a * a + b * b)
        end = 1 - np.maximum((1 - start**2) * _NEGLIGIBLE ** (2 / dimension), third[0] ** 2 if third else 0)
        width = np.maximum(np.sqrt(end) - start, 0)
        heights = _ring(start + width * places[:, None], a, b, third[0] if third else None, dimension)
        # Added node by node, so that a case's share doesn't depend on which others are computed with it.
        shares[first : first + size] = width * sum(weights[:, None] * heights)
    return shares * (dimension / (2 * math.pi))


@cache
def _quadrature(count: int) -> tuple[Floats, Floats]:
    """Return Gauss–Legendre places and weights on 0..1, through sin²φ, which removes a square root at each end."""
    nodes, weights = np.polynomial.legendre.leggauss(count)
    angles = (nodes + 1) * np.pi / 4
    return np.sin(angles) ** 2, weights * np.sin(2 * angles) * np.pi / 4


def _cap(t: Floats, dimension: int) -> Floats:
    """Return ½·I(1 − t²; (p + 1)/2, ½), the share beyond one plane. For a whole p, it is a finite series."""
    first, *others = (
        math.exp(math.lgamma(p / 2 + 1) - math.lgamma(p / 2 + 0.5)) / math.sqrt(math.pi) / p
        for p in range(dimension, 0, -2)
    )
    if dimension == 1:
        return 0.5 - t * first
    rest = 1 - t * t
    series: Floats | float = first
    for term in others:
        series = series * rest + term
    return 0.5 - t * series if dimension % 2 else np.arccos(t) / np.pi - t * np.sqrt(rest) * series


def _ring(r: Floats, a: Floats, b: Floats, c: Floats | None, dimension: int) -> Floats:
    """Return the integrand but for p/2π, over the radius r in the plane of the first two normals.

    That radius has density p·r·(1 − r²)^(p/2 − 1), the arc beyond both planes is acos(a/r) − asin(b/r), and the
    other p − 2 coordinates fill a ball of radius √(1 − r²), from which a third plane cuts a cap.
    """
    square = r * r
    heights = a * np.sqrt(np.abs(square - b * b))
    heights += b * np.sqrt(np.abs(square - a * a))
    heights /= square
    heights[heights > 1] = 1
    np.arccos(heights, out=heights)
    heights *= r
    if dimension == 2:
        return heights
    rest = np.sqrt(np.clip(1 - square, 1e-300, 1))
    heights *= rest if dimension == 3 else rest ** (dimension - 2)
    if c is not None:
        heights *= _cap(np.clip(c / rest, 0, 1), dimension - 2)
    return heights
