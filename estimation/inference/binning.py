"""Reduce units to cells, each with the sums that a local linear fit needs."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from scipy import sparse

from dagster_quasi.estimation.inference.sample import Codes, Floats, distinct_rows

_OFFSET = 0.318  # keeps the edges of cells away from the round values that scores take


@dataclass(frozen=True)
class Resolution:
    exact_up_to: int  # with no more distinct points than this, each is a cell and nothing is approximated
    per_bandwidth: float  # otherwise cells are cubes, this many to a bandwidth,
    max_cells: int  # or as much wider as it takes to have no more than this


def spread(x: Floats) -> float:
    """Return the root mean square of the columns' standard deviations."""
    return float(np.sqrt(x.var(axis=0).mean()))


@dataclass(frozen=True)
class Cells:
    """Units in one cell share a kernel weight, that of its centre, but keep their own x in the regression.

    So binning changes only the kernel's shape, and a linear function is still fitted exactly.
    """

    labels: Codes
    centres: Floats
    width: float  # 0 if the cells are points

    @classmethod
    def of(cls, x: Floats, bandwidth: float, resolution: Resolution) -> "Cells":
        limit, width = resolution.exact_up_to, 0.0
        # A look at the first rows spares sorting a large continuous sample.
        if distinct_rows(x[: 2 * limit].T).max() < limit and (labels := distinct_rows(x.T)).max() < limit:
            centres = np.empty((labels.max() + 1, x.shape[1]))
            centres[labels] = x
            return cls(labels, centres, width)
        width = min(bandwidth, spread(x)) / resolution.per_bandwidth
        shifted = x - x.min(axis=0)
        while (labels := distinct_rows(np.floor(shifted / width + _OFFSET).T)).max() >= resolution.max_cells:
            width *= max(1.1, ((labels.max() + 1) / resolution.max_cells) ** (1 / x.shape[1]))
        return cls(labels, _means(labels, x), width)

    def __len__(self) -> int:
        return len(self.centres)

    def means(self, x: Floats) -> Floats:
        return _means(self.labels, x)

    def effective_counts(self, weights: Floats, counts: Floats | float = 1.0) -> Floats:
        """Return the number of equally weighted units that each cell is worth, if each row is worth `counts`."""
        return np.bincount(self.labels, weights) ** 2 / np.bincount(self.labels, weights**2 / counts)

    def moments(self, x: Floats, y: Floats, weights: Floats) -> Floats:
        """Return the sums of each of `products`, for each column of `weights`: shape (cells, products, columns)."""
        if weights.shape[1] == 1:
            sums = [np.bincount(self.labels, each * weights[:, 0])[:, None] for each in products(x, y)]
        else:
            starts, shape = np.arange(len(x) + 1), (len(self), len(x))
            sums = [sparse.csc_array((each, self.labels, starts), shape) @ weights for each in products(x, y)]
        return np.stack(sums, axis=1)


def _means(labels: Codes, x: Floats) -> Floats:
    return np.column_stack([np.bincount(labels, column) for column in x.T]) / np.bincount(labels)[:, None]


def products(x: Floats, y: Floats) -> Iterator[Floats]:
    """Yield 1, y, each x, each x times y, and each x times itself and the later ones."""
    columns = [np.ascontiguousarray(column) for column in x.T]
    yield from (np.ones(len(y)), y, *columns)
    yield from (column * y for column in columns)
    yield from (first * second for position, first in enumerate(columns) for second in columns[position:])
