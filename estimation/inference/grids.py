"""The outcome values at which a distribution is estimated, and quantiles from a CDF on them."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from dagster_quasi.estimation.inference.sample import Codes, Flags, Floats

ATOM_SHARE = 0.02  # a value with this share of the units is a mass point
ATOM_UNITS = 5
DISCRETE_VALUES = 100  # with no more values than this, and ties, every value is a mass point
WIDEST_CELL = 0.055  # the largest share of an arm between two points
WIDEST_TAIL = 0.02  # and beyond the last one


@dataclass(frozen=True)
class Empirical:
    """A weighted sample's distinct values, with the share and the number of the units at each."""

    values: Floats
    shares: Floats
    counts: Codes

    @classmethod
    def of(cls, sample: Floats, weights: Floats | None) -> "Empirical":
        if weights is None:  # a plain sort is several times quicker
            values, counts = np.unique(sample, return_counts=True)
            return cls(values, counts / len(sample), counts)
        values, codes, counts = np.unique(sample, return_inverse=True, return_counts=True)
        return cls(values, np.bincount(codes, weights) / weights.sum(), counts)

    @cached_property
    def _cumulative(self) -> Floats:
        return np.append(0.0, np.cumsum(self.shares))

    def cdf(self, points: Floats) -> Floats:
        return self._cumulative[np.searchsorted(self.values, points, side="right")]

    def quantiles(self, probabilities: Floats | Sequence[float]) -> Floats:
        """Return observed values. The allowance keeps rounding in the weights from moving one to its neighbour."""
        return self.values[np.searchsorted(self._cumulative[1:-1], np.asarray(probabilities) - 1e-9)]


@dataclass(frozen=True)
class Grid:
    """Increasing `points`, which cut the line into cells: cell k ends at point k, and the last cell has no end.

    Only the `shown` points were asked for. The others keep quantiles and means accurate on a coarse grid.
    """

    points: Floats
    shown: Flags
    starts: Floats  # where each cell's mass begins
    ends: Floats  # and ends
    atoms: Flags  # the cell is one mass point

    @classmethod
    def of(
        cls, outcome: Floats, weights: Floats | None, arms: Codes, request: int | Sequence[float], quantiles: Floats
    ) -> "Grid":
        """Lay out `request` (values, or how many quantiles), finely enough for the outcomes of each of the `arms`."""
        pooled = Empirical.of(outcome, weights)
        values = pooled.values
        discrete = len(values) <= min(DISCRETE_VALUES, len(outcome) / ATOM_UNITS)
        atoms = discrete | ((pooled.shares >= ATOM_SHARE) & (pooled.counts >= ATOM_UNITS))
        if not isinstance(request, int):
            asked = np.unique(np.asarray(request, dtype=float))
        elif discrete and len(values) <= request:
            asked = values
        else:
            asked = np.unique(pooled.quantiles(np.arange(1, request + 1) / (request + 1)))
        # The value just under a mass point gives that point a cell to itself.
        points = np.union1d(asked, values[atoms | np.append(atoms[1:], False)])
        tail = min(WIDEST_TAIL, quantiles.min() / 2, (1 - quantiles.max()) / 2)
        for arm in range(arms.max() + 1):
            if len(units := np.flatnonzero(arms == arm)):
                own = Empirical.of(outcome[units], None if weights is None else weights[units])
                points = _refine(points, own, tail)
        last = np.append(np.searchsorted(values, points, side="right") - 1, len(values) - 1).clip(0)
        ends = values[last]
        starts = np.where(atoms[last], ends, np.append(values[0], ends[:-1]))
        return cls(points, np.isin(points, asked), starts, ends, atoms[last])

    def __len__(self) -> int:
        return len(self.points)

    def cells(self, outcome: Floats) -> Codes:
        """Return each value's cell: the first point that is at least as large."""
        return np.searchsorted(self.points, outcome)

    def invert(self, cdf: Floats, probabilities: Floats) -> tuple[Floats, Codes]:
        """Return the quantiles of a sorted CDF (or of one in each row), and their cells.

        The CDF is a line within a cell, and a step at a mass point.
        """
        cells = np.stack([(cdf < probability - 1e-12).sum(axis=-1) for probability in probabilities], axis=-1)
        padded = np.pad(cdf, [(0, 0)] * (cdf.ndim - 1) + [(1, 1)], constant_values=(0.0, 1.0))
        below, above = (np.take_along_axis(padded, cells + step, axis=-1) for step in (0, 1))
        fraction = ((probabilities - below) / (above - below)).clip(0, 1)
        return self.starts[cells] + fraction * (self.ends[cells] - self.starts[cells]), cells

    def outside(self, cells: Codes) -> Flags:
        """Say which cells lie beyond the points, where the CDF's shape is unknown."""
        return ((cells == 0) | (cells == len(self))) & ~self.atoms[cells]


def _refine(points: Floats, arm: Empirical, tail: float) -> Floats:
    """Add some of an arm's own quantiles, wherever a cell holds too much of that arm."""
    ladder = arm.quantiles([tail / 2, *np.arange(1, 40) / 40, 1 - tail / 2])
    shares = np.diff(arm.cdf(points), prepend=0.0, append=1.0)
    limits = np.concatenate([[tail], np.full(len(points) - 1, WIDEST_CELL), [tail]])
    return np.union1d(points, ladder[(shares > limits + 1e-9)[np.searchsorted(points, ladder)]])
