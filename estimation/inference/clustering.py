"""The covariance of sums whose terms may be correlated within the groups of one or two columns."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from dagster_quasi.estimation.inference.sample import Codes, Flags, Floats, Sampling
from dagster_quasi.estimation.spill import gather, release, stash


def cluster_sums(scores: Floats, clusters: Codes | None) -> Floats:
    """Add the rows of `scores` (units × anything) within each cluster that occurs. Without clusters, return them."""
    if clusters is None:
        return scores
    present = np.bincount(clusters) > 0
    columns = scores.reshape(len(scores), -1).T
    sums: Any = np.column_stack([np.bincount(clusters, weights=column)[present] for column in columns])
    return sums.reshape(-1, *scores.shape[1:])


def _products(columns: list[Floats]) -> Floats:
    products = np.empty((len(columns), len(columns)))
    for row, left in enumerate(columns):
        products[row, row:] = products[row:, row] = [left.dot(right) for right in columns[row:]]
        release()
    return products


@dataclass(frozen=True)
class Clusters:
    """Each unit's group in none, one or two `ways`, negative where it has none. `cells` numbers the pairs of two."""

    ways: tuple[Codes, ...] = ()
    cells: Codes | None = None

    @classmethod
    def of(cls, frame: pd.DataFrame, names: Sequence[str]) -> "Clusters":
        ways = Sampling.of(frame, cluster=names).groupings
        cells = pd.factorize(ways[0] * (ways[1].max() + 1) + ways[1])[0] if len(ways) == 2 else None
        return cls(tuple(map(stash, ways)), None if cells is None else stash(cells))

    def take(self, rows: Codes | Flags | slice) -> "Clusters":
        ways = tuple(stash(gather(way, rows)) for way in self.ways)
        return Clusters(ways, None if self.cells is None else stash(gather(self.cells, rows)))

    @property
    def fewest(self) -> int:
        """The number of groups in the way that has fewest."""
        return min(int(np.count_nonzero(np.bincount(way))) for way in self.ways)

    def covariance(self, terms: Floats | list[Floats], *, cautious: bool = False) -> Floats:
        """Return the covariance of the column sums of `terms` (units × anything, or a list of columns).

        Two ways give V₁ + V₂ − V₁₂ (Cameron, Gelbach and Miller). If that has a negative variance, the larger one-way
        covariance stands in; if `cautious`, also when it merely exceeds the two-way one in the first column.
        """
        if not self.ways:
            return _products(terms) if isinstance(terms, list) else terms.T @ terms

        def summed(codes: Codes) -> Floats:
            parts = terms if isinstance(terms, list) else [terms]
            return np.column_stack([cluster_sums(part, codes) for part in parts])

        each = [sums.T @ sums for sums in map(summed, self.ways)]
        if self.cells is None:
            return each[0]
        overlap = summed(self.cells)
        both, larger = each[0] + each[1] - overlap.T @ overlap, max(each, key=lambda matrix: matrix[0, 0])
        scale = np.sqrt(np.diag(each[0] + each[1])) + 1e-300
        negative = np.linalg.eigvalsh(both / scale / scale[:, None])[0] < -1e-9
        return larger if negative or (cautious and larger[0, 0] > both[0, 0]) else both

    def variance(self, terms: Floats) -> float:
        return float(self.covariance([terms], cautious=True)[0, 0])

    def contain(self, groups: Codes) -> bool:
        """Does each of these groups lie within one cluster?"""
        for way in self.ways:
            owner = np.zeros(groups.max() + 1, dtype=way.dtype)
            owner[groups] = way
            if (owner[groups] == way).all():
                return True
        return False
