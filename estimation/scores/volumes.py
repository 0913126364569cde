"""The share of a ball that lies beyond one, two or three perpendicular planes, computed in DuckDB."""

import math
from functools import cache

import numpy as np
import pyarrow as pa

from dagster_quasi.estimation.database import Connection
from dagster_quasi.estimation.inference.sample import Floats
from dagster_quasi.estimation.rules import dialect
from dagster_quasi.estimation.rules.dialect import double, polynomial

MAX_PLANES = 3
# Gauss–Legendre nodes. With many inputs the integrand is a narrow peak, and needs more.
_NODES, _NODES_FOR_MANY_INPUTS, _MANY_INPUTS = 14, 28, 6
# The integral stops where the ball has less than this share left.
_NEGLIGIBLE = 1e-13
_CASES_AT_ONCE = 30_000


def corner_shares(connection: Connection, distances: Floats, dimension: int) -> Floats:
    """Return P(U₁ > a, U₂ > b, ...) for U uniform in the unit ball.

    `distances` is planes × cases. They are at least 0, and their squares add to less than 1.
    """
    planes, cases = distances.shape
    if planes == 1:
        return _evaluate(connection, cap_sql("a", dimension), a=distances[0])
    places, weights = _quadrature(_NODES if dimension < _MANY_INPUTS else _NODES_FOR_MANY_INPUTS)
    shares = np.empty(cases)
    for first in range(0, cases, _CASES_AT_ONCE):
        a, b, *third = np.sort(distances[:, first : first + _CASES_AT_ONCE], axis=0)[::-1]
        start = np.hypot(a, b)
        end = 1 - np.maximum((1 - start**2) * _NEGLIGIBLE ** (2 / dimension), third[0] ** 2 if third else 0)
        width = np.maximum(np.sqrt(end) - start, 0)
        columns = {name: np.tile(values, len(places)) for name, values in zip("abc", (a, b, *third), strict=False)}
        radii = (start + width * places[:, None]).reshape(-1)
        heights = _evaluate(connection, _ring_sql(planes, dimension), r=radii, **columns)
        shares[first : first + len(a)] = width * (weights[:, None] * heights.reshape(len(places), -1)).sum(axis=0)
    return shares


def _evaluate(connection: Connection, sql: str, **columns: Floats) -> Floats:
    return dialect.floats(dialect.select(connection, pa.table(columns), [sql], "scores")[0])


@cache
def _quadrature(count: int) -> tuple[Floats, Floats]:
    """Return Gauss–Legendre places and weights on 0..1, through sin²φ, which removes a square root at each end."""
    nodes, weights = np.polynomial.legendre.leggauss(count)
    angles = (nodes + 1) * np.pi / 4
    return np.sin(angles) ** 2, weights * np.sin(2 * angles) * np.pi / 4


def cap_sql(t: str, dimension: int) -> str:
    """Write ½·I(1 − t²; (p + 1)/2, ½), the share beyond one plane. For a whole p, it is a finite series."""
    odd = dimension % 2
    coefficients = [
        math.exp(math.lgamma(p / 2 + 1) - math.lgamma(p / 2 + 0.5)) / math.sqrt(math.pi) / p
        for p in range(dimension, 0, -2)
    ]
    series = polynomial(coefficients, f"(1 - {t} * {t})")
    return f"(0.5e0 - {t} * {series})" if odd else f"(acos({t}) / pi() - {t} * sqrt(1 - {t} * {t}) * {series})"


def _ring_sql(planes: int, dimension: int) -> str:
    """Write the integrand, over the radius r in the plane of the first two normals.

    That radius has density p·r·(1 − r²)^(p/2 − 1), the arc beyond both planes is acos(a/r) − asin(b/r), and the
    other p − 2 coordinates fill a ball of radius √(1 − r²), from which a third plane cuts a cap.
    """
    rest = "sqrt(greatest(1 - r * r, 1e-300))"
    density = f"pow({rest}, {dimension - 2})" if dimension > 5 else " * ".join([rest] * (dimension - 2) or ["1"])
    arc = "acos(least((a * sqrt(abs(r * r - b * b)) + b * sqrt(abs(r * r - a * a))) / (r * r), 1))"
    cap = cap_sql(f"least(c / {rest}, 1)", dimension - 2) if planes == 3 else "1"
    return f"{double(dimension / (2 * math.pi))} * r * {density} * {arc} * {cap}"
