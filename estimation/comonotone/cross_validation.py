"""Bandwidths of local linear fits, by leaving out one unit at a time."""

import numpy as np

from dagster_quasi.estimation.inference.binning import Cells, Resolution, spread
from dagster_quasi.estimation.inference.kernels import Kernel
from dagster_quasi.estimation.inference.local_polynomial import evaluate, kernel_weights, local_linear
from dagster_quasi.estimation.inference.sample import Floats

CANDIDATES = 7
CELLS = Resolution(exact_up_to=1000, per_bandwidth=32, max_cells=1000)
MANY_WIDENED = 0.1  # of the units: a bandwidth that must be widened for more of them isn't the one that was tried
MAX_LEVERAGE = 0.99


def cross_validate(x: Floats, y: Floats, weights: Floats, kernel: Kernel, smallest: float, largest: float) -> float:
    """Return the best of some bandwidths, spaced geometrically from `largest` to `smallest`. Ties go to the wider."""
    x, y = x - x.mean(axis=0), y - y.mean()
    cells = Cells.of(x, spread(x), CELLS)
    best, least = largest, np.inf
    for bandwidth in np.geomspace(largest, min(max(smallest, cells.width), largest), CANDIDATES):
        residuals = left_out_residuals(x, y, weights, cells, bandwidth, kernel)
        if residuals is None:
            break
        if (error := np.average(residuals**2, weights=weights)) < least - 1e-12 * y.var():
            best, least = bandwidth, error
    return float(best)


def left_out_residuals(
    x: Floats, y: Floats, weights: Floats, cells: Cells, bandwidth: float, kernel: Kernel
) -> Floats | None:
    """Return each unit's error in the fit without it, which is its residual over 1 − its leverage.

    Other units at the same point stay in. Without them, repeated scores would always ask for too wide a bandwidth.
    """
    moments, counts = cells.moments(x, y, weights[:, None]), cells.effective_counts(weights)
    fits = local_linear(cells.centres, cells.centres, moments, counts, bandwidth, kernel)
    if np.average(fits.bandwidths > bandwidth, weights=moments[:, 0, 0]) > MANY_WIDENED:
        return None
    terms = [np.ones(len(y)), *x.T]
    grams = np.array([[np.bincount(cells.labels, weights * one * other) for other in terms] for one in terms])
    near = kernel_weights(cells.centres, cells.centres, fits.bandwidths, kernel)
    inverses = np.linalg.pinv(np.tensordot(near, grams, (1, 2)), hermitian=True)
    leverage = weights * sum(
        one * other * inverses[cells.labels, row, column]
        for row, one in enumerate(terms)
        for column, other in enumerate(terms)
    )
    residuals = y - evaluate(np.nan_to_num(fits.coefficients[cells.labels, 0]), x)
    return residuals / (1 - np.minimum(leverage, MAX_LEVERAGE))
