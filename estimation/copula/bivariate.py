"""The bivariate normal CDF, for arrays of limits and correlations, after Genz (2004)."""

import numpy as np
from scipy.special import ndtr

from dagster_quasi.estimation.inference.sample import Floats

HIGH_CORRELATION = 0.925
BLOCK = 2048  # nodes × block stays in the processor's cache


def _rule(count: int) -> tuple[Floats, Floats]:
    """Return Gauss–Legendre nodes on 0..1, as a column, and their weights."""
    nodes, weights = np.polynomial.legendre.leggauss(count)
    return (nodes[:, None] + 1) / 2, weights / 2


_RULES = {0.3: _rule(6), 0.75: _rule(12), HIGH_CORRELATION: _rule(20)}


def _exp(x: Floats) -> Floats:
    """Stop short of underflow, which is many times slower."""
    return np.exp(np.maximum(x, -300.0))


def normal_pdf(x: Floats) -> Floats:
    return _exp(-0.5 * x * x) / np.sqrt(2 * np.pi)


def bivariate_cdf(h: Floats, k: Floats, rho: Floats) -> Floats:
    """Return P(X ≤ h, Y ≤ k) to about 1e-15, for finite limits and |rho| < 1 in flat arrays of one length."""
    result = np.empty(len(h))
    regime = np.searchsorted(list(_RULES), np.abs(rho))
    for position, rule in enumerate([*_RULES.values(), None]):
        members = np.flatnonzero(regime == position)
        for start in range(0, len(members), BLOCK):
            block = members[start : start + BLOCK]
            arguments = h[block], k[block], rho[block]
            result[block] = _from_independence(*arguments, *rule) if rule else _from_unit_correlation(*arguments)
    return result.clip(0, 1)


def _from_independence(h: Floats, k: Floats, rho: Floats, nodes: Floats, weights: Floats) -> Floats:
    """Integrate the density over the correlation, from 0. With r = 2u / (1 + u²), no sine is needed."""
    end = rho / (1 + np.sqrt(1 - rho * rho))
    u = nodes * end
    jacobian = 2 / (1 + u * u)
    r = u * jacobian
    integrand = np.exp((r * (h * k) - (h * h + k * k) / 2) / (1 - r * r)) * jacobian
    return ndtr(h) * ndtr(k) + end * (weights @ integrand) / (2 * np.pi)


def _from_unit_correlation(h: Floats, k: Floats, rho: Floats) -> Floats:
    """Integrate from a correlation of ±1, with the integrand's singular part done in closed form."""
    k = np.where(rho < 0, -k, k)
    product, gap, spread = h * k, (h - k) ** 2, (1 - rho) * (1 + rho)
    end, c, d = np.sqrt(spread), (4 - product) / 8, (12 - product) / 16
    series = 1 - d * gap / 5
    integral = end * _exp(-(gap / spread + product) / 2)
    integral *= 1 - c * (gap - spread) * series / 3 + c * d * spread**2 / 5
    # The exponential overflows only where the normal tail beside it is exactly 0.
    tail = np.exp(np.minimum(-product / 2, 700)) * ndtr(-np.sqrt(gap) / end)
    integral -= tail * np.sqrt(2 * np.pi * gap) * (1 - c * gap * series / 3)
    nodes, weights = _RULES[HIGH_CORRELATION]
    x = (nodes * end) ** 2
    r = np.sqrt(1 - x)
    exponent = -(gap / x + product) / 2
    remainder = _exp(exponent - product * x / (2 * (1 + r) ** 2)) / r - _exp(exponent) * (1 + c * x * (1 + d * x))
    integral = (integral + end * (weights @ remainder)) / (2 * np.pi)
    between = np.where(k > 0, ndtr(-k) - ndtr(-h), ndtr(h) - ndtr(k))
    return np.where(rho > 0, ndtr(np.minimum(h, k)) - integral, np.maximum(between, 0) + integral)
