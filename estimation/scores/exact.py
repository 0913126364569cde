"""Exact scores for units whose ball is cut only by parallel and perpendicular planes.

The planes cut the ball into cells, on each of which the rule has one value. By inclusion and exclusion, its mean is
its value at the centre, plus, for every set of perpendicular planes that meet inside the ball, the rule's mixed
difference across them times the share of the ball that lies beyond them all.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from itertools import product

import numpy as np
import pyarrow as pa

from dagster_quasi.estimation.inference.sample import Codes, Flags, Floats
from dagster_quasi.estimation.scores.anatomy import plane_column
from dagster_quasi.estimation.scores.intervals import OPERATORS
from dagster_quasi.estimation.scores.reach import TOUCHING
from dagster_quasi.estimation.scores.scan import Block, Scan, pick
from dagster_quasi.estimation.scores.volumes import MAX_PLANES, corner_shares

_PARALLEL, _PERPENDICULAR = 1 - 1e-14, 1e-9  # cosines
_WORKING_CELLS = 2**22


@dataclass(frozen=True)
class _Planes:
    """The planes in reach of each unit. Arrays are slots × units, or slots × slots × units."""

    position: Codes  # which of the rule's planes is in the slot
    used: Flags
    side: Floats  # the sign of the comparison's margin at the centre
    distance: Floats  # as a share of the radius
    perpendicular: Flags
    beyond: Flags  # [k, j]: just beyond plane k, plane j has been crossed
    before: Flags  # [k, j]: just before plane k, plane j has been crossed
    oblique: Flags  # by unit


@dataclass(frozen=True)
class _Corners:
    """Sets of perpendicular planes that meet in a ball: `slots` is planes × sets."""

    units: Codes
    slots: Codes
    squared: Floats


def exact_scores(block: Block, scan: Scan, units: Codes, radii: Floats, in_reach: Flags) -> tuple[Floats, Flags]:
    """Return scores, and which are exact, for balls that only planes can affect.

    A ball is a position in `scan` and a radius. `in_reach` is planes × balls.
    """
    scores, solved = np.full(len(units), np.nan), np.zeros(len(units), dtype=bool)
    _fill_caps(block, scan, units, radii, in_reach, scores, solved)
    rest = np.flatnonzero(~solved)
    for places, slots in _groups(in_reach.take(rest, axis=1), len(block.inputs)):
        rows = rest[places]
        part = scan.take(units[rows])
        planes = _planes(block, part, in_reach.take(rows, axis=1), slots, radii[rows])
        corners, solved[rows] = _corners(planes)
        scores[rows] = _mean_values(block, part, planes, corners)
    return scores, solved


def _fill_caps(
    block: Block, scan: Scan, units: Codes, radii: Floats, in_reach: Flags, scores: Floats, solved: Flags
) -> None:
    """Score the balls that one plane cuts, as most are. A unit's two cells have the same values at every radius."""
    alone = in_reach.sum(axis=0, dtype=np.int32) == 1
    cut, count = [], 0
    for plane, node in enumerate(block.anatomy.planes):
        if node.op in ("=", "<>") or not len(found := np.flatnonzero(alone & in_reach[plane])):
            continue
        slope, own = scan.slopes[node], units[found]
        distance = np.abs(slope.value[own]) / (pick(slope.length, own) * radii[found])
        if not (clear := distance >= TOUCHING).all():
            found, own, distance = found[clear], own[clear], distance[clear]
        place = np.zeros(len(scan.rows), dtype=np.intp)
        place[own] = 1
        distinct = np.flatnonzero(place)
        place[distinct] = count + np.arange(len(distinct))
        count += len(distinct)
        cut.append((found, distance, place[own], distinct, np.full(len(distinct), plane)))
    if not count:
        return
    rows, distance, pair, owner, position = map(np.concatenate, zip(*cut, strict=True))
    flipped = np.zeros((len(in_reach), 2 * count), dtype=bool)
    flipped[position, count + np.arange(count)] = True
    margins = [scan.slopes[node].value for node in block.anatomy.planes]
    inside, beyond = _skeleton_values(block, scan, margins, np.tile(owner, 2), flipped).reshape(2, count)
    shares, dimensions = np.empty(len(rows)), block.dimensions[scan.rows[owner]]
    for dimension in np.flatnonzero(np.bincount(dimensions)):
        these = slice(None) if (dimensions == dimension).all() else dimensions[pair] == dimension
        shares[these] = corner_shares(block.connection, distance[None, these], int(dimension))
    low, high = _frontier_bounds(np.minimum(inside, beyond), np.maximum(inside, beyond))
    scores[rows] = np.clip(inside[pair] + shares * (beyond - inside)[pair], low[pair], high[pair])
    solved[rows] = True


def _groups(in_reach: Flags, inputs: int) -> Iterator[tuple[Codes, int]]:
    """Split the units by how many planes they reach, and into pieces that bound the memory."""
    counts = np.maximum(in_reach.sum(axis=0), min(len(in_reach), MAX_PLANES))
    for slots in map(int, np.flatnonzero(np.bincount(counts))):
        rows = np.flatnonzero(counts == slots)
        size = max(1, _WORKING_CELLS // max(slots * inputs, slots**2 * len(in_reach)))
        for start in range(0, len(rows), size):
            yield rows[start : start + size], slots


def _planes(block: Block, scan: Scan, in_reach: Flags, slots: int, radii: Floats) -> _Planes:
    count, inputs = len(scan.rows), len(block.inputs)
    position, used = np.zeros((slots, count), dtype=np.intp), np.zeros((slots, count), dtype=bool)
    signed, normals = np.ones((slots, count)), np.zeros((slots, inputs, count))
    filled = np.zeros(count, dtype=np.intp)
    for plane, node in enumerate(block.anatomy.planes):
        units, slope = np.flatnonzero(in_reach[plane]), scan.slopes[node]
        if not len(units):
            continue
        slot, length = filled[units], pick(slope.length, units)
        position[slot, units], used[slot, units] = plane, True
        signed[slot, units] = slope.value[units] / (length * radii[units])
        for axis, coefficient in slope.gradient.items():
            normals[slot, axis, units] = pick(coefficient, units) / length
        filled[units] += 1
    side, distance = np.sign(signed), np.abs(signed)
    if (on_plane := distance < TOUCHING).any():
        # Such a unit is nudged in one arbitrary direction, so that `x >= 0` and `x <= 0` aren't both true of it.
        nudge = np.einsum("sin,i->sn", normals, 1 / (np.pi + np.arange(inputs)))
        side, distance = np.where(on_plane, np.sign(nudge), side), np.where(on_plane, 0.0, distance)
    normals *= side[:, None]
    cosine = np.einsum("kin,jin->kjn", normals, normals)
    both = used[:, None] & used[None]
    same_way, size = cosine > _PARALLEL, np.abs(cosine)
    perpendicular = both & (size < _PERPENDICULAR)
    gap = distance[:, None] - distance[None]
    oblique = (both & ~perpendicular & (size <= _PARALLEL)).any(axis=(0, 1))
    beyond, before = same_way & (gap > -TOUCHING), same_way & (gap >= TOUCHING)
    return _Planes(position, used, side, distance, perpendicular, beyond, before, oblique)


def _corners(planes: _Planes) -> tuple[list[_Corners], Flags]:
    """List the sets of one, two and three planes, and say which units need no more than those."""
    order = np.arange(len(planes.used))
    earlier = (order[None] < order[:, None])[:, :, None]
    repeated = (planes.beyond & ~planes.before & earlier).any(axis=1)
    distinct = planes.used & ~repeated & ~planes.oblique
    slots, units = np.nonzero(distinct)
    found = [_Corners(units, slots[None], planes.distance[slots, units] ** 2)]
    for _ in range(MAX_PLANES):
        last = found[-1]
        squared = last.squared + planes.distance[:, last.units] ** 2
        joins = distinct[:, last.units] & (order[:, None] > last.slots[-1]) & (squared < 1 - 2 * TOUCHING)
        for member in last.slots:
            joins &= planes.perpendicular[:, member, last.units]
        added, sets = np.nonzero(joins)
        found.append(_Corners(last.units[sets], np.vstack([last.slots[:, sets], added]), squared[added, sets]))
    solved = ~planes.oblique
    solved[found.pop().units] = False
    return [corners for corners in found if len(corners.units)], solved


def _mean_values(block: Block, scan: Scan, planes: _Planes, found: list[_Corners]) -> Floats:
    count = len(scan.rows)
    units, crossed = [np.arange(count)], [np.zeros_like(planes.used)]
    for corners in found:
        sides = [
            (planes.before[slot, :, corners.units], planes.beyond[slot, :, corners.units]) for slot in corners.slots
        ]
        for cell in product(*sides):
            units.append(corners.units)
            crossed.append(np.logical_or.reduce(cell).T)
    cell_units = np.concatenate(units)
    values = _cell_values(block, scan, planes, cell_units, np.concatenate(crossed, axis=1))
    means, start = values[:count].copy(), count
    for corners in found:
        size, sets = corners.slots.shape
        difference = values[start : start + sets * 2**size].reshape(*[2] * size, sets)
        start += difference.size
        for _ in range(size):
            difference = difference[1] - difference[0]
        means += _shares_times(block, scan, planes, corners, difference)
    return _within_cell_values(means, values, cell_units)


def _cell_values(block: Block, scan: Scan, planes: _Planes, units: Codes, crossed: Flags) -> Floats:
    nodes = list(block.anatomy.planes)
    margins = np.array([scan.slopes[node].value for node in nodes])
    slots, owners = np.nonzero(planes.used)
    margins[planes.position[slots, owners], owners] = planes.side[slots, owners]
    flipped = np.zeros((len(nodes), len(units)), dtype=bool)
    slots, cells = np.nonzero(crossed)
    flipped[planes.position[slots, units[cells]], cells] = True
    return _skeleton_values(block, scan, list(margins), units, flipped)


def _skeleton_values(block: Block, scan: Scan, margins: list[Floats], units: Codes, flipped: Flags) -> Floats:
    """Evaluate the rule with each plane's comparison set as it is in a cell. Other parts keep the unit's values."""
    columns = {}
    for plane, (node, margin) in enumerate(zip(block.anatomy.planes, margins, strict=True)):
        holds = OPERATORS[node.op](margin, 0)[units]
        null = np.isnan(margin)
        holds = holds if node.op in ("=", "<>") else holds ^ flipped[plane]
        columns[plane_column(plane)] = pa.array(holds, mask=null[units] if null.any() else None)
    for name in {name.lower() for name in block.anatomy.skeleton.columns} - columns.keys():
        columns[name] = block.table[name].take(scan.rows[units])
    return np.asarray(block.evaluate(block.anatomy.skeleton, pa.table(columns)), dtype=np.float64)


def _shares_times(block: Block, scan: Scan, planes: _Planes, corners: _Corners, difference: Floats) -> Floats:
    """Return each unit's sum of differences times shares."""
    total = np.zeros(len(scan.rows))
    needed = np.flatnonzero(np.abs(difference) > 0)
    dimensions = block.dimensions[scan.rows[corners.units[needed]]]
    for dimension in np.flatnonzero(np.bincount(dimensions)):
        sets = needed[dimensions == dimension]
        units = corners.units[sets]
        shares = corner_shares(block.connection, planes.distance[corners.slots[:, sets], units], int(dimension))
        total += np.bincount(units, weights=shares * difference[sets], minlength=len(total))
    return total


def _within_cell_values(means: Floats, values: Floats, units: Codes) -> Floats:
    """Let the cells, and not rounding, say who is on the frontier. One NULL cell leaves a unit without a score."""
    low, high = np.ones(len(means)), np.zeros(len(means))
    with np.errstate(invalid="ignore"):
        np.minimum.at(low, units, values)
        np.maximum.at(high, units, values)
    return np.clip(means, *_frontier_bounds(low, high))


def _frontier_bounds(low: Floats, high: Floats) -> tuple[Floats, Floats]:
    """Keep a mean of cells that differ strictly between 0 and 1."""
    differ = low != high
    return np.maximum(low, differ * 1e-300), np.minimum(high, np.where(differ, np.nextafter(1.0, 0.0), 1.0))
