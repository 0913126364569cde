"""The test for a jump in the density of the distance, which sorting across the boundary would make."""

from dataclasses import dataclass

import numpy as np
from scipy import special

from dagster_quasi.estimation.boundary.sides import LEAST_DISTINCT, Side, Sides
from dagster_quasi.estimation.boundary.windows import choose_windows
from dagster_quasi.estimation.errors import NotEstimable
from dagster_quasi.estimation.inference.clustering import Clusters
from dagster_quasi.estimation.inference.edge_fit import EdgeFit
from dagster_quasi.estimation.inference.sample import Floats

_DEGREE = 3  # of the fit to the cumulative counts: a quadratic density, which corrects a linear one's bias
_BINS_IN_PILOT, _SPREADS, _MOST_BINS = 10, 3, 500
# Sorting happens close to the boundary. Half the window that best measures the density finds it far more often.
_NARROWING = 0.5
_LEAST_UNITS = 25  # on each side of the window
_LEAST_RUN = 11  # its chance is 0.001, which is all that it adds to the test's level


@dataclass(frozen=True)
class DensityJump:
    """`curves` give each side's density, per unit of distance, as coefficients of 1, a and a²."""

    statistic: float
    window: float
    curves: list[Floats]
    lumpiness: float


def density_jump(sides: Sides, window: float | None = None) -> DensityJump:
    """Fit a cubic to each side's cumulative count, and compare the slopes at 0 (Cattaneo, Jansson and Ma, 2020).

    The sides have their own slopes, so the kink at a corner is no jump. Units at one distance count half before it
    and half after, which makes it a test of counts where distances are whole numbers. If those counts vary more than
    chance allows, as heaps make them, the variance grows by that `lumpiness`.
    """
    window = window or _window(sides)
    total = sum(len(side.rows) if side.weights is None else side.weights.sum() for side in sides)
    curves, terms, rough, smooth = [], [], 0.0, 0.0
    for sign, side in zip((1, -1), sides, strict=True):
        fit = side.fit(_DEGREE, window)
        weights = np.ones(fit.count) if side.weights is None else side.weights[: fit.count]
        starts = np.flatnonzero(side.firsts[: fit.count])
        repeats, counts = np.diff(starts, append=fit.count), np.add.reduceat(weights, starts)
        cumulative = np.repeat(np.cumsum(counts) - counts / 2, repeats) / total
        curves.append(fit.coefficients(side.moments.of(cumulative, _DEGREE))[1:] * np.arange(1, _DEGREE + 1))
        terms.append(sign * weights * np.repeat(_pull(fit, starts), repeats) / total)
        # The first count is left out: a heap on the boundary itself is what the test should find.
        rough += float((np.diff(counts[1:], 2) ** 2).sum()) / 6
        smooth += float(np.add.reduceat(weights**2, starts)[2:-1].sum())
    lumpiness = max(1.0, rough / smooth) if smooth else 1.0
    variance = lumpiness * sides.clusters.take(sides.rows(window)).variance(np.concatenate(terms))
    if not variance > 0:
        raise NotEstimable("too few units lie near the boundary")
    statistic = float((curves[0][0] - curves[1][0]) / np.sqrt(variance))
    return DensityJump(max(statistic, _gap(sides), key=abs), window, curves, lumpiness)


def _gap(sides: Sides) -> float:
    """Return the t-ratio of an empty stretch on one side, or 0. A curve fitted across it is too unsure to show it.

    Without a jump, each of the nearest distances is as likely to lie on one side as on the other.
    """
    (sign, near), (_, far) = sorted(zip((1, -1), sides, strict=True), key=lambda pair: pair[1].distances[0])
    before = near.count(far.distances[0])
    run = int(np.count_nonzero(near.firsts[:before]))
    run = min(run, sides.clusters.take(near.rows[:before]).fewest) if run and sides.clusters.ways else run
    return -sign * float(special.ndtri(0.5 ** min(run, 1000))) if run >= _LEAST_RUN else 0.0


def _pull(fit: EdgeFit, starts: np.ndarray) -> Floats:
    """Return how much one more unit at each distinct distance would add to the slope."""
    slope = np.add.reduceat(fit.weights(fit.pull(1)), starts)
    return slope / 2 - np.cumsum(slope)


def histogram(side: Side, width: float, end: float) -> tuple[Floats, np.ndarray]:
    """Return the edges of whole bins up to `end`, and the position of the first unit in each.

    Where distances come in steps, a bin holds a whole number of steps, or else the counts would zigzag.
    """
    start, gaps = 0.0, np.diff(side.nearest)
    if len(gaps) and side.distinct < len(side.rows) and np.allclose(gaps, gaps[0], rtol=1e-4, atol=0):
        width, start = gaps[0] * max(1, round(width / gaps[0])), side.nearest[0] - gaps[0] / 2
        start -= width * (start // width) if start > width else 0
        end += gaps[0] * 0.501
    edges = start + width * np.arange(int((end - start) / width + 1e-9) + 1)
    return edges, np.searchsorted(side.distances, edges)


def _window(sides: Sides) -> float:
    """Choose the window as for an outcome, with the counts in narrow bins as that outcome."""
    pilot, binned, densities = sides.pilot, [], []
    reach = max(_SPREADS * sides.spread, 2 * pilot)
    for side in sides:
        end = min(reach, float(side.distances[-1]))
        edges, places = histogram(side, max(min(pilot, end) / _BINS_IN_PILOT, end / _MOST_BINS), end)
        totals = places if side.weights is None else np.append(0, np.cumsum(side.weights))[places]
        binned.append(Side(np.arange(len(edges) - 1), np.abs(edges[1:] + edges[:-1]) / 2, None))
        densities.append(np.diff(totals) / np.diff(edges))
    bins = Sides(binned[0], binned[1], Clusters())
    try:
        bins.require_distinct()
        window = choose_windows(bins, densities, bins.bounded(pilot, LEAST_DISTINCT)).line
    except NotEstimable:
        window = pilot
    enough = max(float(side.distances[min(_LEAST_UNITS, len(side.rows) - 1)]) for side in sides)
    past_gap = 2 * max(float(side.distances[0]) for side in sides)
    return sides.bounded(max(window * _NARROWING, enough, past_gap), LEAST_DISTINCT)
