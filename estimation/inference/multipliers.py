"""The multiplier bootstrap: each cluster's influence times a standard normal, added up, so that nothing is refitted."""

from dataclasses import dataclass
from functools import partial

import numpy as np
from scipy import sparse

from dagster_quasi.estimation.inference.sample import Codes, Floats
from dagster_quasi.estimation.parallel import Mapper, draw_blocks

BLOCK = 250
MAX_GROUPS = 8192


@dataclass(frozen=True)
class Groups:
    """The groups of units that share a multiplier: clusters, or else single units.

    Beyond `MAX_GROUPS` of them, they are dealt at random into that many groups, each with a random sign. Their
    multipliers stay standard normal and uncorrelated, and a stored influence function stops growing with the sample.
    """

    matrix: sparse.csc_array  # groups × units

    @classmethod
    def of(cls, units: int, clusters: Codes | None, seed: int, *, limit: int | None = MAX_GROUPS) -> "Groups":
        codes = np.arange(units) if clusters is None else np.unique(clusters, return_inverse=True)[1]
        count = int(codes.max()) + 1
        factors = np.full(units, 1.0 if clusters is None else np.sqrt(count / max(count - 1, 1)))
        if limit is not None and count > limit:
            rng = np.random.default_rng([seed, count])
            factors *= rng.choice([-1.0, 1.0], count)[codes]
            codes, count = (rng.permutation(count) % limit)[codes], limit
        return cls(sparse.csc_array((factors, codes, np.arange(units + 1)), shape=(count, units)))

    def __len__(self) -> int:
        return int(self.matrix.shape[0])

    def take(self, units: Codes) -> "Groups":
        """Return the same groups, to add up values that only some units have."""
        return Groups(self.matrix[:, units])

    def sums(self, values: Floats) -> Floats:
        """Add the units' values (units × anything) within each group."""
        return self.matrix @ values

    def table(self, columns: Codes, values: Floats, width: int) -> Floats:
        """Add each unit's value to its group's row, in its own column."""
        places = self.matrix.indices.astype(np.intp) * width + columns
        return np.bincount(places, self.matrix.data * values, len(self) * width).reshape(-1, width).astype(float)


def covariance_root(covariance: Floats) -> Floats:
    """Return R with R′R = `covariance`. It is the symmetric root of the correlations, so rounding can't reorder it."""
    scale = np.sqrt(np.diag(covariance).clip(0))
    divisor = np.where(scale > 0, scale, 1.0)
    values, vectors = np.linalg.eigh(covariance / np.outer(divisor, divisor))
    roots = np.sqrt(np.where(values > 1e-12 * values[-1], values, 0.0))
    return (vectors * roots) @ vectors.T * scale


def multiplier_errors(influence: Floats, draws: int, seed: int, mapper: Mapper = map) -> Floats:
    """Return draws × estimates from groups × estimates, or from any other root of the estimates' covariance."""
    return np.vstack(list(mapper(partial(_draw_block, influence), draw_blocks(draws, seed, BLOCK))))


def _draw_block(influence: Floats, block: tuple[int, np.random.SeedSequence]) -> Floats:
    count, seed = block
    return np.random.default_rng(seed).standard_normal((count, len(influence))) @ influence
