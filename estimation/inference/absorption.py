"""Fixed effects, removed without ever making a column for each level."""

from collections.abc import Sequence
from functools import cached_property
from typing import Any

import numpy as np

from dagster_quasi.estimation.errors import NotEstimable
from dagster_quasi.estimation.inference.clustering import Clusters
from dagster_quasi.estimation.inference.sample import Codes, Floats

_TOLERANCE, _MOST_STEPS = 1e-12, 20_000


class FixedEffects:
    """Weighted least squares on the levels of some columns, given as each unit's codes."""

    def __init__(self, groups: Sequence[Codes], weights: Floats | None = None) -> None:
        self.groups, self.weights = list(groups), weights
        self.totals = [np.bincount(codes, weights=weights).astype(np.float64) for codes in groups]

    def coefficients(self, values: Floats) -> list[Floats]:
        """Return each column's effects by code. A level that no unit here has gets 0."""
        weighted = values if self.weights is None else values * self.weights
        sums = np.concatenate([np.bincount(codes, weights=weighted) for codes in self.groups])
        totals = np.concatenate(self.totals)
        scale = np.divide(1, np.sqrt(totals), out=np.zeros(len(totals)), where=totals > 0)
        solution = sums * scale
        if len(self.groups) > 1:
            from scipy.sparse.linalg import cg  # slow to import, and few studies need it

            floor = _TOLERANCE * np.sqrt(abs(weighted @ values))
            solution, failed = cg(self._normal_matrix, solution, rtol=0, atol=floor, maxiter=_MOST_STEPS)
            if failed:
                raise NotEstimable("the fixed effects overlap too little to be told apart; remove one")
        return np.split(solution * scale, np.cumsum([len(each) for each in self.totals])[:-1])

    @cached_property
    def _normal_matrix(self) -> Any:
        """Return D'WD for the levels' dummies D, scaled to a unit diagonal."""
        from scipy import sparse

        count, starts = len(self.groups[0]), np.cumsum([0, *map(len, self.totals)])
        weights = np.ones(count) if self.weights is None else self.weights
        levels = np.column_stack([codes + start for codes, start in zip(self.groups, starts, strict=False)])
        entries = np.sqrt(weights[:, None] / np.concatenate(self.totals)[levels])
        offsets = np.arange(count + 1) * len(self.groups)
        dummies = sparse.csr_array((entries.ravel(), levels.ravel(), offsets), shape=(count, starts[-1]))
        return (dummies.T @ dummies).tocsr()

    def residual(self, values: Floats) -> Floats:
        left = values.copy()
        for each, codes in zip(self.coefficients(values), self.groups, strict=True):
            left -= each[codes]
        return left

    def costly(self, clusters: Clusters) -> list[int]:
        """Return the positions of the columns whose fit shrinks the errors' cluster sums: those not nested."""
        return [position for position, codes in enumerate(self.groups) if not clusters.contain(codes)]

    def degrees(self, clusters: Clusters) -> tuple[int, int]:
        """Return the units that are alone in a level and so tell nothing, and the other levels' degrees of freedom."""
        alone = np.any([np.bincount(codes)[codes] == 1 for codes in self.groups], axis=0)
        levels = [np.count_nonzero(np.bincount(self.groups[each][~alone])) for each in self.costly(clusters)]
        return int(alone.sum()), sum(max(int(count) - 1, 0) for count in levels)

    def variance_kept(self, clusters: Clusters) -> Floats:
        """Return the share of each unit's error variance that its residual keeps, if errors are alike."""
        weights = np.ones(len(self.groups[0])) if self.weights is None else self.weights
        kept = np.ones(len(weights))
        for position in self.costly(clusters):
            codes = self.groups[position]
            total, squares = self.totals[position][codes], np.bincount(codes, weights=weights**2)[codes]
            kept *= 1 - 2 * weights / total + squares / total**2
        return kept
