"""One weighted quantile regression, solved exactly."""

import numpy as np
from scipy import linalg

from dagster_quasi.estimation.inference.sample import Floats


def quantile_fit(design: Floats, y: Floats, weights: Floats, quantile: float, start: Floats) -> Floats:
    """Minimize the weighted check loss by walking between exact fits to a few points (Barrodale and Roberts).

    `start` is any rough fit; its level needn't be right. The result is NaN if the design is collinear.
    """
    residuals = y - design @ start
    residuals -= np.quantile(residuals, quantile, weights=weights, method="inverted_cdf")
    nearness = 1 / (np.abs(residuals) + 1e-5 * (np.abs(residuals).mean() or 1.0))
    basis = linalg.qr(design.T * nearness, mode="r", pivoting=True, check_finite=False)[1][: design.shape[1]]
    if np.linalg.matrix_rank(design[basis]) < design.shape[1]:
        return np.full(design.shape[1], np.nan)
    for _ in range(10 * len(y)):
        inverse = np.linalg.inv(design[basis])
        coefficients = inverse @ y[basis]
        residuals = y - design @ coefficients
        residuals[basis] = 0.0
        pull = weights * (quantile - (residuals < 0))
        pull[basis] = 0.0
        gradient = pull @ design @ inverse
        # The loss's slope as the fit rises above, or falls below, each of the points that it passes through.
        slopes = np.concatenate([weights[basis] * (1 - quantile) - gradient, weights[basis] * quantile + gradient])
        edge = int(slopes.argmin())
        if slopes[edge] > -1e-11 * weights.sum():
            break
        leaving = edge % len(basis)
        moves = design @ inverse[:, leaving] * (1 if edge < len(basis) else -1)
        crossed = np.flatnonzero((residuals * moves > 0) & (np.abs(moves) > 1e-9))
        if not len(crossed):
            break
        crossed = crossed[np.argsort(residuals[crossed] / moves[crossed])]
        stop = np.searchsorted(np.cumsum(weights[crossed] * np.abs(moves[crossed])), -slopes[edge])
        basis[leaving] = crossed[min(int(stop), len(crossed) - 1)]
    return coefficients
