"""The units on each side of a boundary, nearest first, so that any window is a prefix."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np

from dagster_quasi.estimation.errors import NotEstimable
from dagster_quasi.estimation.inference.clustering import Clusters
from dagster_quasi.estimation.inference.edge_fit import EdgeFit, Moments
from dagster_quasi.estimation.inference.normal import ROUNDED_IQR
from dagster_quasi.estimation.inference.sample import Codes, Flags, Floats
from dagster_quasi.estimation.spill import blocks, gather, joined, release, stash

LEAST_DISTINCT = 5
SIDE_NAMES = ("recommended", "not recommended")
_HEAPED_BELOW, _HEAPED_REACH = 0.8, 10
_SAME = 1e-12  # distances that differ by less than this share are one value, apart from rounding
JUST_PAST = 1 + float(np.finfo(np.float64).eps) ** 0.5

Pair = Sequence[Floats]
"""A variable's values on the recommended side and on the other, in the sides' order."""


@dataclass(frozen=True)
class Side:
    """`rows` are positions among all units. `distances` are absolute, and `weights` are in their order."""

    rows: Codes
    distances: Floats
    weights: Floats | None

    def take(self, kept: Flags | slice) -> "Side":
        rows, distances = stash(gather(self.rows, kept)), stash(gather(self.distances, kept))
        return Side(rows, distances, None if self.weights is None else stash(gather(self.weights, kept)))

    def count(self, window: float) -> int:
        return int(np.searchsorted(self.distances, window))

    def fit(self, degree: int, window: float) -> EdgeFit:
        return EdgeFit(self.moments, degree, window)

    def kernel(self, window: float) -> Floats:
        """Return the weights of the units within a window."""
        count = self.fit(0, window).count
        kernel = 1 - self.distances[:count] / window
        return kernel if self.weights is None else kernel * self.weights[:count]

    @cached_property
    def moments(self) -> Moments:
        return Moments(self.distances, self.weights)

    @cached_property
    def firsts(self) -> Flags:
        """Marks the first unit at each distinct distance."""
        firsts = np.ones(len(self.rows), dtype=bool)
        np.greater(self.distances[1:], self.distances[:-1] * (1 + _SAME), out=firsts[1:])
        return stash(firsts)

    @cached_property
    def distinct(self) -> int:
        return int(np.count_nonzero(self.firsts))

    @cached_property
    def nearest(self) -> Floats:
        """The first few distinct distances."""
        early = np.flatnonzero(self.firsts[:1000])
        return self.distances[
            (early if len(early) > _HEAPED_REACH else np.flatnonzero(self.firsts))[: _HEAPED_REACH + 1]
        ]

    def holding(self, values: int) -> float:
        """Return a window in which this many distinct distances have a real weight."""
        return float(self.nearest[values] if len(self.nearest) > values else 1.25 * self.nearest[-1])


def _ascending(lengths: Floats) -> Codes:
    """Like `np.argsort`, which is far slower than a sort. Each length carries its place in its last bits."""
    mask = (1 << len(lengths).bit_length()) - 1
    keys = lengths.view(np.int64) & ~mask
    release()
    keys |= np.arange(len(keys))
    keys.sort()
    keys &= mask
    keys = stash(keys)
    nearly = stash(gather(lengths, keys))
    if (nearly[1:] >= nearly[:-1]).all():
        return keys
    mended = np.argsort(nearly, kind="stable")  # quick, since few are out of place
    release()
    return keys[mended]


class Recent:
    """The values near the boundary of the last two columns, an outcome and a treatment, since gathering is slow."""

    def __init__(self) -> None:
        self._kept: list[tuple[Floats, list[Floats]]] = []

    def values(self, sides: "Sides", column: Floats, window: float, read: Callable[[Codes], Floats]) -> Pair:
        """`read` is asked only for the units that no earlier window held."""
        found = next((pair for own, pair in self._kept if own is column), [np.empty(0), np.empty(0)])
        self._kept = [*[each for each in self._kept if each[0] is not column][-1:], (column, found)]
        counts = [side.count(window) for side in sides]
        for place, (side, count) in enumerate(zip(sides, counts, strict=True)):
            if (held := len(found[place])) < count:
                more = read(side.rows[held:count])
                found[place] = joined([found[place], more]) if held else more
        return [each[:count] for each, count in zip(found, counts, strict=True)]


@dataclass(frozen=True)
class Sides:
    """Both sides. `clusters` covers all units."""

    above: Side
    below: Side
    clusters: Clusters
    _gathered: Recent = field(default_factory=Recent, init=False, repr=False)

    @classmethod
    def of(cls, distance: Floats, above: Flags, used: Flags, weights: Floats | None, clusters: Clusters) -> "Sides":
        """Sort the `used` units whose distance is finite."""
        used = used & np.isfinite(distance)

        def side(members: Flags) -> Side:
            rows = stash(np.flatnonzero(used & members))
            lengths = stash(np.abs(gather(distance, rows)))
            order = stash(_ascending(lengths))
            rows = stash(gather(rows, order))
            return Side(rows, stash(gather(lengths, order)), None if weights is None else stash(gather(weights, rows)))

        return cls(side(above), side(~above), clusters)

    def __iter__(self) -> Iterator[Side]:
        return iter((self.above, self.below))

    def changed(self, change: Callable[[Side], Side]) -> "Sides":
        return Sides(change(self.above), change(self.below), self.clusters)

    def where(self, kept: Flags) -> "Sides":
        """Keep some of all the units. If that loses none of these, it returns the same object."""
        flags = [] if kept.all() else [kept[side.rows] for side in self]
        if all(each.all() for each in flags):
            return self
        return Sides(self.above.take(flags[0]), self.below.take(flags[1]), self.clusters)

    def ignoring(self, ignored: Callable[[Side], Flags]) -> "Sides":
        """Give some units no weight, but keep their places."""
        return self.changed(
            lambda side: replace(
                side, weights=stash(np.where(ignored(side), 0.0, 1.0 if side.weights is None else side.weights))
            )
        )

    def values(self, column: Floats, window: float = np.inf) -> Pair:
        """Callers share the arrays, and must not change them."""
        return self._gathered.values(self, column, window, lambda rows: stash(gather(column, rows)))

    def rows(self, window: float) -> Codes:
        nearest = (side.rows[: side.count(window)] for side in self)
        return np.asarray(joined(rows[part] for rows in nearest for part in blocks(len(rows))))

    def counts(self, window: float) -> list[int]:
        """Return each side's number of units with a weight in the window."""
        return [
            side.count(window) if side.weights is None else int(np.count_nonzero(side.weights[: side.count(window)]))
            for side in self
        ]

    def require_distinct(self) -> None:
        for name, side in zip(SIDE_NAMES, self, strict=True):
            if side.distinct < LEAST_DISTINCT:
                raise NotEstimable(
                    f"the {name} side has {side.distinct} distinct distances from the boundary, and a fit needs "
                    f"{LEAST_DISTINCT}"
                )

    @property
    def largest(self) -> float:
        return max(float(side.distances[-1]) for side in self)

    def bounded(self, window: float, values: int) -> float:
        """Keep a window within the data, yet wide enough for this many distinct distances on each side."""
        return max(min(window, self.largest), *(side.holding(values) for side in self))

    @cached_property
    def heaped_reach(self) -> float:
        """The least pilot window: where distances repeat, it reaches the tenth distinct one."""
        if all(side.distinct >= _HEAPED_BELOW * len(side.rows) for side in self):
            return 0.0
        return max(float(side.nearest[:_HEAPED_REACH][-1]) for side in self) * JUST_PAST

    @cached_property
    def spread(self) -> float:
        """The lesser of the signed distance's standard deviation and what its quartiles imply."""
        above, below = self.above.distances, self.below.distances
        count = len(above) + len(below)
        mean = (above.sum() - below.sum()) / count
        deviation = np.sqrt((above @ above + below @ below - count * mean**2) / (count - 1))

        def ranked(rank: int) -> float:
            return float(-below[len(below) - 1 - rank] if rank < len(below) else above[rank - len(below)])

        low, high = ((ranked((count * k - 1) // 4) + ranked(count * k // 4)) / 2 for k in (1, 3))
        return float(min(deviation, (high - low) / ROUNDED_IQR or deviation))

    @cached_property
    def pilot(self) -> float:
        self.require_distinct()
        values = sum(1 + np.count_nonzero(side.distances[1:] != side.distances[:-1]) for side in self)
        window = 2.576 * self.spread * float(values) ** -0.2
        return max(self.bounded(window, LEAST_DISTINCT), self.heaped_reach)
