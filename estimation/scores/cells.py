"""The cells into which parallel and perpendicular planes cut each unit's ball, and the rule's value on each."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import reduce
from itertools import product

import numpy as np
import pyarrow as pa
from numpy.typing import NDArray

from dagster_quasi.estimation.inference.sample import Codes, Flags, Floats
from dagster_quasi.estimation.scores.anatomy import plane_column
from dagster_quasi.estimation.scores.intervals import OPERATORS
from dagster_quasi.estimation.scores.reach import TOUCHING
from dagster_quasi.estimation.scores.scan import Block, Scan, pick
from dagster_quasi.estimation.scores.volumes import MAX_PLANES

Bits = NDArray[np.uint8]
"""A flag for each of the rule's planes, eight to a byte along the first axis."""

INSIDE = 1 - 2 * TOUCHING  # of a ball's squared radius: a plane or corner any farther only touches it
_PARALLEL, _PERPENDICULAR = 1 - 1e-14, 1e-9  # cosines
_WORKING_CELLS = 2**22
_EQUALITIES = ("=", "<>")


@dataclass(frozen=True)
class Corners:
    """Sets of one, two or three perpendicular planes that meet in a unit's ball. They serve every smaller ball too."""

    units: Codes
    distances: Floats  # planes × sets, in scaled inputs
    squared: Floats  # the distance to where they meet
    difference: Floats  # the rule's mixed difference across them
    low: Floats  # its least value on the cells around them
    high: Floats

    def take(self, kept: Codes) -> "Corners":
        return Corners(*(each.take(kept, axis=-1) for each in vars(self).values()))


@dataclass(frozen=True)
class Cut:
    """Some units' cells. `corners` has those of one plane first, and counts units by their place in `places`."""

    places: Codes  # in the scan
    solved: Flags  # no planes are oblique, and no four meet
    lasting: Flags  # solved, and in the same way in every smaller ball
    centre: Floats
    corners: list[Corners]


@dataclass(frozen=True)
class _Planes:
    """The planes in reach of each unit. Arrays end in slots × units."""

    distance: Floats
    distinct: Flags  # in use, and no earlier slot has the same plane
    joins: Flags  # [j, k]: plane j is distinct, later than plane k, and perpendicular to it
    before: Bits  # the planes that have been crossed just before this one
    beyond: Bits
    holds: Bits  # by unit, as are the rest: the comparisons at its centre
    oblique: Flags
    touched: Floats  # the distance of the farthest plane on which it is taken to lie


def cut_balls(block: Block, scan: Scan, in_reach: Flags, radius: float, smallest: float) -> Iterator[Cut]:
    """Cut the balls that only planes can affect, some at a time. `in_reach` is planes × units."""
    for places, slots in _groups(in_reach, len(block.inputs)):
        whole = len(places) == len(scan.rows)
        part, reached = (scan, in_reach) if whole else (scan.take(places), in_reach.take(places, axis=1))
        with np.errstate(invalid="ignore", over="ignore"):  # a plane that is out of reach may be infinitely far
            planes = _planes(block, part, reached, slots, TOUCHING * radius)
            sets, solved = _meeting(planes, INSIDE * radius**2)
        lasting = solved & (planes.touched < TOUCHING * smallest)
        yield Cut(places, solved, lasting, *_valued(block, part, planes, sets))


def _groups(in_reach: Flags, inputs: int) -> Iterator[tuple[Codes, int]]:
    """Split the units by how many planes they reach, and into pieces that bound the memory."""
    planes, count = in_reach.shape
    groups = {planes: np.arange(count)}
    if planes > MAX_PLANES:
        counts = np.maximum(in_reach.sum(axis=0), MAX_PLANES)
        groups = {int(slots): np.flatnonzero(counts == slots) for slots in np.flatnonzero(np.bincount(counts))}
    for slots, rows in groups.items():
        size = max(1, _WORKING_CELLS // max(slots * inputs, slots**2 * planes))
        for start in range(0, len(rows), size):
            yield rows[start : start + size], slots


def _in_slots(block: Block, scan: Scan, in_reach: Flags, slots: int) -> tuple[Codes, Flags, Floats, Floats]:
    """Return each slot's plane, whether it has one, its signed distance, and its normal (slots × inputs × units).

    The first and the last have a single unit, which stands for all, if they are the same for all.
    """
    slopes, count, inputs = [scan.slopes[node] for node in block.anatomy.planes], len(scan.rows), len(block.inputs)
    signed = np.ones((slots, count))
    if slots == len(slopes) and all(slope.length.ndim == 0 and 0 < slope.length < np.inf for slope in slopes):
        for row, slope in zip(signed, slopes, strict=True):
            np.divide(slope.value, slope.length, out=row)
        fixed = [[slope.gradient.get(axis, 0.0) / slope.length for axis in range(inputs)] for slope in slopes]
        return np.arange(slots)[:, None], in_reach, signed, np.array(fixed)[..., None]
    position, used = np.zeros((slots, count), dtype=np.intp), np.zeros((slots, count), dtype=bool)
    normals, filled = np.zeros((slots, inputs, count)), np.zeros(count, dtype=np.intp)
    for plane, slope in enumerate(slopes):
        if len(units := np.flatnonzero(in_reach[plane])):
            slot, length = filled[units], pick(slope.length, units)
            position[slot, units], used[slot, units] = plane, True
            signed[slot, units] = slope.value[units] / length
            for axis, coefficient in slope.gradient.items():
                normals[slot, axis, units] = pick(coefficient, units) / length
            filled[units] += 1
    return position, used, signed, normals


def _planes(block: Block, scan: Scan, in_reach: Flags, slots: int, touching: float) -> _Planes:
    position, used, signed, normals = _in_slots(block, scan, in_reach, slots)
    nodes, distance, positive = list(block.anatomy.planes), np.abs(signed), signed > 0
    margins, touched = [scan.slopes[node].value for node in nodes], np.zeros(len(scan.rows))
    if (on_plane := used & (distance < touching)).any():
        # Such a unit is nudged in one arbitrary direction, so that `x >= 0` and `x <= 0` aren't both true of it.
        nudge = np.broadcast_to(np.einsum("sin,i->sn", normals, 1 / (np.pi + np.arange(normals.shape[1]))), used.shape)
        where = np.nonzero(on_plane)
        moved = np.array(margins)
        moved[np.broadcast_to(position, used.shape)[where], where[1]] = nudge[where]
        margins, touched = list(moved), np.where(on_plane, distance, 0.0).max(axis=0)
        positive[where], distance[where] = nudge[where] > 0, 0.0
    cosine = np.einsum("kin,jin->kjn", normals, normals)
    order, size, both = np.arange(slots)[:, None], np.abs(cosine), used[:, None] & used[None]
    perpendicular, parallel = size < _PERPENDICULAR, size > _PARALLEL
    oblique = (both & ~(perpendicular | parallel)).any(axis=(0, 1))
    crossable = np.array([node.op not in _EQUALITIES for node in nodes])
    bits = _packed(np.eye(len(nodes), dtype=bool) & crossable)[:, position] * used
    before, beyond, distinct = np.zeros_like(bits), bits.copy(), used & ~oblique
    for slot in np.flatnonzero(parallel.any(axis=2).sum(axis=0) > 1):
        same_way = both[slot] & parallel[slot] & ((positive == positive[slot]) == (cosine[slot] > 0))
        gap = distance - distance[slot]
        passed, reached = same_way & (gap >= touching), same_way & (gap > -touching)
        before |= bits[:, slot, None] * passed
        beyond |= bits[:, slot, None] * reached
        distinct &= ~(reached & ~passed & (order > slot))
    joins = distinct[:, None] & (perpendicular & (order > order.T)[..., None])
    holds = _packed(np.array([OPERATORS[node.op](margin, 0) for node, margin in zip(nodes, margins, strict=True)]))
    return _Planes(distance, distinct, joins, before, beyond, holds, oblique, touched)


def _packed(flags: Flags) -> Bits:
    """Like `np.packbits`, which is slow along the first axis."""
    packed = np.zeros((-(-len(flags) // 8), flags.shape[1]), dtype=np.uint8)
    for place, row in enumerate(flags):
        packed[place // 8] |= row * np.uint8(1 << place % 8)
    return packed


def _meeting(planes: _Planes, limit: float) -> tuple[list[tuple[Codes, Codes, Floats]], Flags]:
    """List the sets of one, two and three planes, and say which units need no more than those.

    Each size has its units, its members (planes × sets, as places in slots × units), and their squared distance.
    """
    slots, count = planes.distinct.shape
    squares, joins = planes.distance**2, planes.joins.reshape(slots, -1)
    members = np.flatnonzero(planes.distinct)
    found = [(members % count, members[None], squares.take(members))]
    while len(found) <= min(MAX_PLANES, slots - 1) and len(found[-1][0]):
        units, members, squared = found[-1]
        allowed = reduce(np.logical_and, (joins.take(each, axis=1) for each in members))
        added, sets = np.divmod(np.flatnonzero(allowed), len(units))
        added = added * count + units[sets]
        squared = squared[sets] + squares.take(added)
        inside = np.flatnonzero(squared < limit)
        sets = sets[inside]
        found.append((units[sets], np.vstack([members.take(sets, axis=1), added[inside]]), squared[inside]))
    solved = ~planes.oblique
    if len(found) > MAX_PLANES:
        solved[found.pop()[0]] = False
    return [each for each in found if len(each[0])], solved


def _valued(
    block: Block, scan: Scan, planes: _Planes, found: list[tuple[Codes, Codes, Floats]]
) -> tuple[Floats, list[Corners]]:
    count = len(scan.rows)
    sides = [each.reshape(len(each), -1) for each in (planes.before, planes.beyond)]
    owners, cells = [np.arange(count)], [planes.holds]
    for units, members, _ in found:
        holds = planes.holds.take(units, axis=1)
        for crossed in product(*([side.take(each, axis=1) for side in sides] for each in members)):
            owners.append(units)
            cells.append(holds ^ reduce(np.bitwise_or, crossed))
    values, start, corners = _skeleton_values(block, scan, owners, np.concatenate(cells, axis=1)), count, []
    for units, members, squared in found:
        around = values[start : start + len(units) * 2 ** len(members)].reshape(-1, len(units))
        start += around.size
        difference = around.reshape(*[2] * len(members), -1)
        for _ in members:
            difference = difference[1] - difference[0]
        distances = planes.distance.take(members)
        corners.append(Corners(units, distances, squared, difference, around.min(axis=0), around.max(axis=0)))
    return values[:count], corners


def _skeleton_values(block: Block, scan: Scan, owners: list[Codes], cells: Bits) -> Floats:
    """Evaluate the rule with each plane's comparison set as it is in a cell. Other parts keep the unit's values."""
    skeleton, names = block.anatomy.skeleton, [plane_column(plane) for plane in range(len(block.anatomy.planes))]
    nulls = [np.isnan(scan.slopes[node].value) for node in block.anatomy.planes]
    held = {name.lower() for name in skeleton.columns} - set(names)

    def evaluated(tried: Bits, units: Codes) -> Floats:
        columns = {name: block.table[name].take(scan.rows[units]) for name in held}
        for plane, (name, null) in enumerate(zip(names, nulls, strict=True)):
            holds = tried[plane // 8] & (1 << plane % 8) > 0
            columns[name] = pa.array(holds, mask=null[units] if null.any() else None)
        return np.asarray(block.evaluate(skeleton, pa.table(columns)), dtype=np.float64)

    if len(cells) > 1 or held or any(null.any() for null in nulls):
        return evaluated(cells, np.concatenate(owners))
    # The comparisons alone settle the value. Only cells that occur are tried: in another it needn't be a probability.
    values, every = block.anatomy.cell_values, range(2 ** len(names))
    if len(values) < len(every):
        occurring = np.flatnonzero(np.bincount(cells[0])).tolist()
        if new := [cell for cell in occurring if cell not in values]:
            values.update(zip(new, evaluated(np.array([new], dtype=np.uint8), owners[0]), strict=True))
    return np.array([values.get(cell, np.nan) for cell in every])[cells[0]]
