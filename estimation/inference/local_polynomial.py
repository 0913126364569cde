"""Kernel-weighted fits of a mean or a quantile.

Coefficients are those of the plane itself, intercept at x = 0 first, so `evaluate` gives the fit at any point near its
centre. They come from sums of products, which want x roughly centred.
"""

from dataclasses import dataclass

import numpy as np

from dagster_quasi.estimation.inference.binning import Cells
from dagster_quasi.estimation.inference.kernels import Kernel
from dagster_quasi.estimation.inference.quantile_regression import quantile_fit
from dagster_quasi.estimation.inference.sample import Flags, Floats

MAX_CONDITION = 1e12
WIDENING, WIDENINGS = 1.5, 6
UNITS_PER_COEFFICIENT = 2
FLATNESS = 1e-3  # the least local variance in any direction, as a share of the squared bandwidth
_BLOCK = 500_000  # kernel weights held at once
_INSIDE = 1 - 1e-12  # a point exactly one bandwidth away stays inside a uniform kernel, whatever the rounding


def powers(u: Floats, degree: int) -> Floats:
    """Return 1, u, ..., u^degree: shape (degree + 1, len(u))."""
    terms = np.ones((degree + 1, len(u)))
    for power in range(degree):
        np.multiply(terms[power], u, out=terms[power + 1])
    return terms


def solve_local(gram: Floats, right: Floats) -> Floats:
    """Solve one fit's normal equations for each column of `right`. The result is NaN if its terms are collinear."""
    scale = np.sqrt(np.diag(gram))
    if not (scale > 0).all() or not np.isfinite(gram).all():
        return np.full(right.shape, np.nan)
    correlations = gram / np.outer(scale, scale)
    if np.linalg.cond(correlations) > MAX_CONDITION:
        return np.full(right.shape, np.nan)
    return (np.linalg.solve(correlations, (right.T / scale).T).T / scale).T


def evaluate(coefficients: Floats, x: Floats) -> Floats:
    """Evaluate each plane at its own point."""
    return coefficients[..., 0] + (coefficients[..., 1:] * x).sum(axis=-1)


def kernel_weights(centres: Floats, points: Floats, bandwidths: Floats, kernel: Kernel) -> Floats:
    from scipy.spatial.distance import cdist  # slow to import

    distances = cdist(centres, points)
    distances *= _INSIDE / bandwidths[:, None]
    return kernel.weight(np.minimum(distances, 30.0, out=distances))  # beyond 30, exp is slow and means 0


@dataclass(frozen=True)
class LocalFits:
    coefficients: Floats  # centres × weight columns × (1 + dimensions); NaN where widening didn't help
    bandwidths: Floats  # each centre's own, after any widening


def local_linear(
    centres: Floats,
    points: Floats,
    moments: Floats,
    counts: Floats,
    bandwidth: float,
    kernel: Kernel,
) -> LocalFits:
    """Fit a plane at each centre, for each column of weights, from `Cells.moments` and `Cells.effective_counts`.

    A window with too few or collinear points, judged by the first column, is widened.
    """
    dimensions = points.shape[1]
    coefficients = np.full((len(centres), moments.shape[2], 1 + dimensions), np.nan)
    bandwidths = np.full(len(centres), float(bandwidth))
    squares, flat = moments[:, 0, 0] ** 2 / counts, moments.reshape(len(points), -1)
    overall = _centred(moments[:, :, 0].sum(axis=0), dimensions)[2]
    least_variance = max(FLATNESS * min(bandwidth**2, np.linalg.eigvalsh(overall)[0]), 1e-10 * np.trace(overall))
    size = max(64, _BLOCK // len(points))
    for start in range(0, len(centres), size):
        rows = np.arange(start, min(start + size, len(centres)))
        for attempt in range(WIDENINGS + 1):
            bandwidths[rows] = bandwidth * WIDENING**attempt
            weights = kernel_weights(centres[rows], points, bandwidths[rows], kernel)
            sums = (weights @ flat).reshape(len(rows), *moments.shape[1:]).swapaxes(1, 2)
            firm = _is_firm(sums[:, 0], np.square(weights, out=weights) @ squares, dimensions, least_variance)
            coefficients[rows[firm]] = _solve(sums[firm], dimensions)
            if not len(rows := rows[~firm]):
                break
    return LocalFits(coefficients, bandwidths)


def _centred(sums: Floats, dimensions: int) -> tuple[Floats, Floats, Floats, Floats]:
    """Return the means of y and x, x's covariance matrix, and its covariance with y, from sums on the last axis."""
    means = sums / sums[..., :1]
    y, x, xy = means[..., 1], means[..., 2 : 2 + dimensions], means[..., 2 + dimensions : 2 + 2 * dimensions]
    order = np.zeros((dimensions, dimensions), dtype=np.intp)
    order[np.tri(dimensions, dtype=bool).T] = np.arange(2 + 2 * dimensions, sums.shape[-1])
    covariance = means[..., np.maximum(order, order.T)] - x[..., :, None] * x[..., None, :]
    return y, x, covariance, xy - x * y[..., None]


def _is_firm(sums: Floats, squares: Floats, dimensions: int, least_variance: float) -> Flags:
    firm = (squares > 0) & (sums[:, 0] ** 2 >= UNITS_PER_COEFFICIENT * (1 + dimensions) * squares * _INSIDE)
    covariance = _centred(sums[firm], dimensions)[2]
    firm[firm] = (covariance[:, 0, 0] if dimensions == 1 else np.linalg.eigvalsh(covariance)[:, 0]) > least_variance
    return firm & (least_variance > 0)


def _solve(sums: Floats, dimensions: int) -> Floats:
    y, x, covariance, cross = _centred(sums, dimensions)
    slopes = cross / covariance[..., 0] if dimensions == 1 else np.linalg.solve(covariance, cross[..., None])[..., 0]
    return np.concatenate([(y - (slopes * x).sum(axis=-1))[..., None], slopes], axis=-1)


@dataclass(frozen=True)
class Smoother:
    """Units of one sample, ready to be fitted at any points."""

    x: Floats
    y: Floats
    weights: Floats
    bandwidth: float
    kernel: Kernel

    def means(self, centres: Floats, cells: Cells) -> LocalFits:
        moments = cells.moments(self.x, self.y, self.weights[:, None])
        counts = cells.effective_counts(self.weights)
        return local_linear(centres, cells.centres, moments, counts, self.bandwidth, self.kernel)

    def quantiles(self, centres: Floats, cells: Cells, quantile: float) -> LocalFits:
        """Solve each centre's quantile regression exactly, in the window that its mean would have."""
        fits = self.means(centres, cells)
        design = np.column_stack([np.ones(len(self.y)), self.x])
        # Ties in y would let the search circle among equally good vertices.
        y = self.y + 1e-9 * (self.y.std() or 1.0) * np.random.default_rng(0).uniform(-1, 1, len(self.y))
        for index in np.flatnonzero(np.isfinite(fits.coefficients[:, 0, 0])):
            weights = kernel_weights(centres[[index]], self.x, fits.bandwidths[[index]], self.kernel)[0]
            near = np.flatnonzero(weights > 1e-9 * weights.max())
            start = fits.coefficients[index, 0]
            fit = quantile_fit(design[near], y[near], (weights * self.weights)[near], quantile, start)
            fits.coefficients[index, 0] = fit
        return fits
