"""The options that the designs which estimate whole distributions share."""

from collections.abc import Sequence
from dataclasses import dataclass
from numbers import Integral

import numpy as np

from dagster_quasi.estimation.errors import InputError
from dagster_quasi.estimation.inference.normal import require_level
from dagster_quasi.estimation.inference.sample import Floats

DECILES = (0.1, 0.2, 0.3, 0.4, 0.5, 0.6, 0.7, 0.8, 0.9)
MIN_DRAWS, MAX_DRAWS, MAX_POINTS = 20, 20_000, 1_000


def check_request(grid: int | Sequence[float], quantiles: Sequence[float], draws: int) -> None:
    """Refuse a `grid`, `quantiles` or `draws` that makes no sense."""
    counted = isinstance(grid, Integral)
    if not 1 <= (grid if isinstance(grid, int | Integral) else np.size(grid)) <= MAX_POINTS:
        raise InputError(f"grid: give a number of points from 1 to {MAX_POINTS:,}, or a list of that many values.")
    if not counted and (np.ndim(grid) != 1 or not np.isfinite(grid).all()):
        raise InputError(f"grid: {grid!r} is neither a whole number of points nor a list of finite outcome values.")
    if not 1 <= len(quantiles) <= MAX_POINTS or not all(0 < each < 1 for each in quantiles):
        raise InputError(f"quantiles: list numbers strictly between 0 and 1, such as 0.5, not {list(quantiles)}.")
    if not MIN_DRAWS <= draws <= MAX_DRAWS:
        raise InputError(f"draws: {draws:,} isn't between {MIN_DRAWS} and {MAX_DRAWS:,}.")


@dataclass(frozen=True, kw_only=True)
class Request:
    """The options that every distributional design has, checked."""

    grid: int | Sequence[float]
    quantiles: Floats
    draws: int
    level: float
    seed: int

    @classmethod
    def of(
        cls, grid: int | Sequence[float], quantiles: Sequence[float], draws: int, level: float, seed: int
    ) -> "Request":
        check_request(grid, np.atleast_1d(quantiles).tolist(), draws)
        require_level(level)
        points = int(grid) if isinstance(grid, Integral) else grid
        return cls(grid=points, quantiles=np.unique(quantiles), draws=draws, level=level, seed=seed)
