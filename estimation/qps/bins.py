"""The points and curves of the boundary plot."""

from collections.abc import Iterator
from itertools import pairwise
from typing import Any

import numpy as np

from dagster_quasi.estimation.boundary.density import DensityJump, histogram
from dagster_quasi.estimation.boundary.fit import Boundary
from dagster_quasi.estimation.boundary.jump import Jump
from dagster_quasi.estimation.boundary.sides import Side, Sides
from dagster_quasi.estimation.boundary.windows import Windows
from dagster_quasi.estimation.inference.sample import Floats
from dagster_quasi.estimation.qps.specification import DESIGN

Row = dict[str, Any]

DENSITY = "density"
SIDES = ("above", "below")
BIN_COLUMNS = {
    **dict.fromkeys(["design", "variable", "side"], "str"),
    "bin": "Int64",
    **dict.fromkeys(["distance", "mean", "std_error"], "float64"),
    "n": "Int64",
    "fit": "float64",
    **dict.fromkeys(["role", "unit"], "str"),
    **dict.fromkeys(["bandwidth", "limit", "slope", "bend"], "float64"),
}
_SHOWN = 2.5  # bandwidths on each side
_MOST_BINS, _FEWEST_BINS, _UNITS_IN_BIN = 20, 6, 25
_LEAST_SHOWN = 3  # units: the mean of fewer would publish a unit's own value


def _edges(side: Side, window: float) -> tuple[Floats, np.ndarray]:
    end = min(_SHOWN * window, float(side.distances[-1]) * (1 + 1e-9))
    count = int(np.clip(side.count(end) // _UNITS_IN_BIN, _FEWEST_BINS, _MOST_BINS))
    return histogram(side, end / count, end)


def _rows(
    side: str, curve: Floats, window: float, points: Iterator[tuple[int, float, float, float, int]]
) -> Iterator[Row]:
    sign = 1 if side == SIDES[0] else -1
    shared = {
        "design": DESIGN,
        "side": side,
        "bandwidth": window,
        "limit": curve[0],
        "slope": sign * curve[1],
        "bend": curve[2],
    }
    for place, distance, mean, error, count in points:
        fit = curve @ distance ** np.arange(3) if distance < window else np.nan
        yield shared | {
            "bin": place,
            "distance": sign * distance,
            "mean": mean,
            "std_error": error,
            "n": count,
            "fit": fit,
        }


def mean_bins(boundary: Boundary, windows: Windows, column: Floats) -> Iterator[Row]:
    """Bin a variable as the fit sees it: adjusted, if the fit is, so that the gap between the curves is its jump."""
    values = boundary.values(column, boundary.adjustment_for(windows), max(1.2 * _SHOWN * windows.line, windows.widest))
    curves = Jump(boundary.sides, windows).curves(values)

    def points(side: Side, own: Floats) -> Iterator[tuple[int, float, float, float, int]]:
        places = np.minimum(_edges(side, windows.line)[1], len(own))
        for place, (start, end) in enumerate(pairwise(places)):
            if (count := end - start) >= _LEAST_SHOWN:
                weights = (
                    np.full(count, 1 / count)
                    if side.weights is None
                    else side.weights[start:end] / side.weights[start:end].sum()
                )
                mean = weights @ own[start:end]
                error = np.linalg.norm(weights * (own[start:end] - mean)) * np.sqrt(count / (count - 1))
                yield place, float(weights @ side.distances[start:end]), float(mean), float(error), count

    for name, side, own, curve in zip(SIDES, boundary.sides, values, curves, strict=True):
        yield from _rows(name, curve, windows.line, points(side, own))


def density_bins(sides: Sides, density: DensityJump) -> Iterator[Row]:
    total = sum(len(side.rows) if side.weights is None else side.weights.sum() for side in sides)

    def points(side: Side) -> Iterator[tuple[int, float, float, float, int]]:
        edges, places = _edges(side, density.window)
        for place, (start, end) in enumerate(pairwise(places)):
            weights = np.ones(end - start) if side.weights is None else side.weights[start:end]
            area, middle = total * (edges[place + 1] - edges[place]), max((edges[place] + edges[place + 1]) / 2, 0.0)
            yield place, middle, weights.sum() / area, float(np.linalg.norm(weights)) / area, end - start

    for name, side, curve in zip(SIDES, sides, density.curves, strict=True):
        yield from _rows(name, curve, density.window, points(side))
