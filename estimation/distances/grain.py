"""Is a model's score fine enough to serve as a distance?

It is if units with nearly the same score are alike. A tree's aren't: each score is one leaf, and the leaves with the
next scores lie elsewhere. That shows as lumps in the inputs' means along the score.
"""

from collections.abc import Iterable
from enum import IntEnum

import numpy as np
from scipy import special

from dagster_quasi.estimation.inference.sample import Floats

_BINS, _DEGREE, _LEAST_IN_BIN = 16, 3, 10
_LEAST_SCORES = 8  # distinct, on each side of the window
_LUMPY, _PLAINLY_LUMPY, _CHANCE = 2.0, 6.0, 0.002
_ALL_DISTINCT = 0.995


class Grain(IntEnum):
    """From certainly fine to certainly too coarse. The two between are close calls."""

    FINE = 0
    PROBABLY_FINE = 1
    PROBABLY_COARSE = 2
    COARSE = 3


def grain(margin: Floats, inputs: Iterable[Floats]) -> Grain:
    """Judge one comparison's margin among the units nearest to 0, about as many as a fit would use."""
    known = np.flatnonzero(np.isfinite(margin))
    reach = max(int(len(known) ** 0.8), _BINS * _LEAST_IN_BIN // 2)
    sides = [known[margin[known] < 0], known[margin[known] >= 0]]
    if not all(map(len, sides)):
        return Grain.FINE  # there is no boundary to get wrong
    low, high = (np.sort(np.abs(margin[rows]))[:reach][-1] for rows in sides)
    rows = known[(margin[known] >= -low) & (margin[known] <= high)]
    scores, score_of, counts = np.unique(margin[rows], return_inverse=True, return_counts=True)
    if min((scores < 0).sum(), (scores >= 0).sum()) < _LEAST_SCORES:
        return Grain.COARSE
    ranks = (np.cumsum(counts) - counts / 2) / len(rows)
    bins = np.unique((ranks * _BINS).astype(int) + (scores >= 0), return_inverse=True)[1][score_of]
    if (freedom := bins.max() - _DEGREE) < 2:
        return Grain.COARSE
    columns = [values[rows] for values in inputs]
    ratios = [_lumpiness(values, ranks[score_of], bins) / freedom for values in columns]
    lumpy = max(ratios) > _LUMPY and special.chdtrc(freedom, max(ratios) * freedom) * len(ratios) < _CHANCE
    if lumpy:
        return Grain.COARSE if max(ratios) > _PLAINLY_LUMPY else Grain.PROBABLY_COARSE
    alike = len(np.unique(np.nan_to_num(columns), axis=1).T) if len(scores) < _ALL_DISTINCT * len(rows) else len(rows)
    return Grain.FINE if len(scores) >= _ALL_DISTINCT * alike else Grain.PROBABLY_FINE


def _lumpiness(values: Floats, ranks: Floats, bins: np.ndarray) -> float:
    """Return the chi-square of the bins' means around a smooth curve, for an input's own ranks."""
    _, level_of, repeats = np.unique(np.nan_to_num(values), return_inverse=True, return_counts=True)
    values = (np.cumsum(repeats) - repeats / 2)[level_of] / len(values)
    counts = np.bincount(bins)
    means, places = (np.bincount(bins, weights=each) / counts for each in (values, ranks))
    noise = np.mean((values - means[bins]) ** 2)
    curve = np.polynomial.Polynomial.fit(places, means, _DEGREE, w=np.sqrt(counts))
    # An input that the score determines has no noise, and its slightest bend is no lump.
    return float(counts @ (means - curve(places)) ** 2 / max(noise, values.var() / 4, 1e-300))
