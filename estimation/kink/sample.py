"""Units in order of their distance from the cutoff, so that any bandwidth keeps a slice of them."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from dagster_quasi.estimation.inference.sample import Codes, Flags, Floats, Sampling

BINS = 20  # on each side


@dataclass(frozen=True)
class Sample:
    rows: Codes  # each unit's position in the frame
    x: Floats  # the running variable minus the cutoff, increasing
    treatment: Floats
    sampling: Sampling

    def __len__(self) -> int:
        return len(self.x)

    def take(self, units: Flags | slice) -> "Sample":
        weights, clusters, usable = self.sampling.weights, self.sampling.clusters, self.sampling.usable
        sampling = Sampling(
            None if weights is None else weights[units], None if clusters is None else clusters[units], usable[units]
        )
        return Sample(self.rows[units], self.x[units], self.treatment[units], sampling)

    @cached_property
    def weights(self) -> Floats:
        weights = self.sampling.weights
        return np.ones(len(self)) if weights is None else weights / weights.mean()

    @cached_property
    def sides(self) -> tuple[slice, slice]:
        """The units on the left, and those on the right, where the cutoff itself belongs."""
        split = int(np.searchsorted(self.x, 0))
        return slice(0, split), slice(split, len(self))

    @cached_property
    def firsts(self) -> Codes:
        """The first unit with each distinct value."""
        return np.flatnonzero(np.append(len(self) > 0, self.x[1:] != self.x[:-1]))

    @property
    def distinct(self) -> tuple[int, int]:
        """The number of distinct values on each side."""
        left = int(np.searchsorted(self.firsts, self.sides[1].start))
        return left, len(self.firsts) - left

    def bins(self) -> tuple[Codes, Floats]:
        """Return each bin's first unit, and the bins' edges.

        Edges lie halfway between neighbouring values, so a rounded variable's counts match the bins' widths.
        """
        x = self.x
        marks = np.append(np.linspace(x[0], 0, BINS, endpoint=False), np.linspace(0, x[-1], BINS, endpoint=False))
        starts = np.unique(np.searchsorted(x, marks - 1e-9 * np.abs(marks)))
        low, high = x[self.firsts[:2]], x[self.firsts[-2:]]
        inner = (x[starts[1:] - 1] + x[starts[1:]]) / 2
        return starts, np.concatenate([[1.5 * low[0] - 0.5 * low[1]], inner, [1.5 * high[1] - 0.5 * high[0]]])
