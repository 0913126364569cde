"""Intervals and p-values from the normal distribution."""

import math
from collections.abc import Iterable, Sequence

import numpy as np
from scipy import special

from dagster_quasi.estimation.errors import InputError
from dagster_quasi.estimation.inference.sample import Floats

NORMAL_IQR = 1.3489795003921634
ROUNDED_IQR = 1.349  # as the rules for bandwidths are published
POWER = 0.8


def require_level(level: float) -> None:
    if not 0 < level < 1:
        raise InputError(f"level: {level!r} isn't between 0 and 1. For 95% intervals, write 0.95.")


def critical_value(level: float) -> float:
    return float(special.ndtri(0.5 + level / 2))


def two_sided_p(t: float) -> float:
    return float(2 * special.ndtr(-abs(t)))


def normal_inference(estimate: float, std_error: float, level: float) -> dict[str, float]:
    """Return the columns `estimate` to `p_value` of a result table."""
    margin = critical_value(level) * std_error
    return {
        "estimate": estimate,
        "std_error": std_error,
        "ci_low": estimate - margin,
        "ci_high": estimate + margin,
        "p_value": two_sided_p(estimate / std_error) if std_error > 0 else np.nan,
    }


def detectable_effect(std_error: Floats, level: float) -> Floats:
    """Return the least effect that a test at this level finds with 80% power."""
    return (critical_value(level) + float(special.ndtri(POWER))) * std_error


def robust_spread(values: Floats) -> tuple[float, float]:
    """Return the median, and the standard deviation that the quartiles imply; the plain one if they coincide."""
    count = len(values)
    pairs = [((count * k - 1) // 4, count * k // 4) for k in (1, 2, 3)]
    ordered = _ranked(values, [rank for pair in pairs for rank in pair])
    low, median, high = ((ordered[lower] + ordered[upper]) / 2 for lower, upper in pairs)
    return float(median), float((high - low) / ROUNDED_IQR or values.std(ddof=1))


def quantiles(values: Floats, shares: Sequence[float]) -> list[float]:
    """Like `np.quantile`, in a third of its time."""
    places = [share * (len(values) - 1) for share in shares]
    ordered = _ranked(values, [end(place) for place in places for end in (math.floor, math.ceil)])
    ends = [(ordered[math.floor(place)], ordered[math.ceil(place)]) for place in places]
    return [low + (high - low) * (place % 1) for (low, high), place in zip(ends, places, strict=True)]


def _ranked(values: Floats, ranks: Iterable[int]) -> dict[int, float]:
    """Return the values at some ranks. NumPy partitions quickly only at one rank at a time."""
    rest, start, found = values.copy(), 0, {}
    for rank in sorted(set(ranks)):
        if rank == start:
            found[rank] = float(rest[start:].min())
        else:
            rest[start:].partition(rank - start)
            found[rank], start = float(rest[rank]), rank + 1
    return found
