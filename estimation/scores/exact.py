"""Exact scores for units whose ball is cut only by parallel and perpendicular planes.

The planes cut the ball into cells, on each of which the rule has one value. By inclusion and exclusion, its mean is
its value at the centre, plus, for every set of perpendicular planes that meet inside the ball, the rule's mixed
difference across them times the share of the ball that lies beyond them all. Only the shares depend on the radius.
"""

from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np

from dagster_quasi.estimation.inference.sample import Codes, Flags, Floats
from dagster_quasi.estimation.scores.cells import INSIDE, Corners, Cut
from dagster_quasi.estimation.scores.scan import Block
from dagster_quasi.estimation.scores.volumes import corner_shares


def exact_scores(block: Block, rows: Codes, cut: Cut, radii: Sequence[float]) -> Iterator[tuple[Codes, Floats]]:
    """For each radius, from the cut's own down, yield those of its `rows` whose ball is still cut, and their scores."""
    if not cut.corners:
        return
    units, corners, dimensions = np.arange(len(rows)), cut.corners, block.dimensions[rows]
    if len(corners) == 1 and cut.lasting.all() and np.array_equal(corners[0].units, units) and not np.ptp(dimensions):
        yield from _cap_scores(rows, cut.centre, corners[0], int(dimensions[0]), radii)
        return
    for radius in radii:
        kept, limit = (cut.solved, np.inf) if radius == radii[0] else (cut.lasting, INSIDE * radius**2)
        units, corners = _shrunk(units, corners, kept[units], limit)
        shares = [_shares(each, radius, dimensions[units]) for each in corners]
        yield rows[units], _means(cut.centre[units], corners, shares)


def _cap_scores(
    rows: Codes, centre: Floats, caps: Corners, dimension: int, radii: Sequence[float]
) -> Iterator[tuple[Codes, Floats]]:
    """The same where one plane cuts each ball, as under a single cutoff. Then no bound depends on the radius."""
    arrays = [caps.distances[0], centre, caps.difference, *_bounds(caps.low, caps.high)]
    for radius in radii:
        if radius != radii[0]:
            kept = np.flatnonzero(arrays[0] ** 2 < INSIDE * radius**2)
            rows, arrays = rows[kept], [each[kept] for each in arrays]
        distance, centre, difference, low, high = arrays
        means = centre + corner_shares(distance[None] / radius, dimension) * difference
        yield rows, np.minimum(np.maximum(means, low, out=means), high, out=means)


def _shrunk(units: Codes, corners: list[Corners], kept: Flags, limit: float) -> tuple[Codes, list[Corners]]:
    """Keep the corners of the `kept` units that are nearer than the root of `limit`, and the units that have one."""
    if limit == np.inf and kept.all():
        return units, corners
    corners = [each.take(np.flatnonzero((each.squared < limit) & kept[each.units])) for each in corners]
    still_cut = np.zeros(len(units), dtype=bool)
    still_cut[corners[0].units] = True
    left, places = np.flatnonzero(still_cut), np.empty(len(units), dtype=np.intp)
    places[left] = np.arange(len(left))
    return units[left], [replace(each, units=places[each.units]) for each in corners]


def _shares(corners: Corners, radius: float, dimensions: Codes) -> Floats:
    """Return the share of its unit's ball that lies beyond each corner, or 0 where the rule makes no use of it."""
    shares, needed = np.zeros(len(corners.units)), np.abs(corners.difference) > 0
    for dimension in range(dimensions.min(), dimensions.max() + 1) if needed.any() else ():
        if (these := needed & (dimensions == dimension)[corners.units]).all():
            return corner_shares(corners.distances / radius, dimension)
        if these.any():
            shares[these] = corner_shares(corners.distances.compress(these, axis=1) / radius, dimension)
    return shares


def _means(centre: Floats, corners: list[Corners], shares: list[Floats]) -> Floats:
    """Let the cells, and not rounding, say who is on the frontier. One NULL cell leaves a unit without a score."""
    low, high, means = centre.copy(), centre.copy(), centre
    with np.errstate(invalid="ignore"):
        for each, share in zip(corners, shares, strict=True):
            np.add.at(means, each.units, share * each.difference)
            np.minimum.at(low, each.units, each.low)
            np.maximum.at(high, each.units, each.high)
    low, high = _bounds(low, high)
    return np.minimum(np.maximum(means, low, out=means), high, out=means)


def _bounds(low: Floats, high: Floats) -> tuple[Floats, Floats]:
    """Keep a mean of cells that differ strictly between 0 and 1."""
    differ = low != high
    return np.maximum(low, differ * 1e-300), np.minimum(high, 1 - differ * 2.0**-53)
