"""Uniform bands and supremum tests from bootstrap draws.

Everywhere, `errors` has a row for each draw and a column for each point of a curve, and holds the draw minus the
estimate. A point whose estimate is missing, or whose draws don't vary, takes no part in a supremum.
"""

from dataclasses import asdict, dataclass
from typing import Any

import numpy as np

from dagster_quasi.estimation.inference.normal import NORMAL_IQR
from dagster_quasi.estimation.inference.sample import Floats


def robust_std_errors(errors: Floats) -> Floats:
    """Return each point's interquartile range over that of a standard normal, which a few wild draws can't move."""
    ordered = np.sort(errors.T.copy())  # several times quicker than `np.quantile`, with the same result
    places = np.array([0.25, 0.75]) * (len(errors) - 1)
    below, above = ordered[:, np.floor(places).astype(int)], ordered[:, np.ceil(places).astype(int)]
    low, high = (below + places % 1 * (above - below)).T
    return np.where(np.isnan(ordered[:, -1]), np.nan, (high - low) / NORMAL_IQR)


def sup_critical_value(errors: Floats, level: float) -> float:
    """Return the `level` quantile of the draws' largest |t|, or NaN if no point varies."""
    std_errors = robust_std_errors(errors)
    varies = std_errors > 0
    if not varies.any():
        return np.nan
    return float(np.quantile(np.abs(errors[:, varies] / std_errors[varies]).max(axis=1), level))


def uniform_band(estimates: Floats, errors: Floats, level: float) -> tuple[Floats, Floats]:
    """Return the ends of a band that holds the whole curve with probability `level`."""
    margin = sup_critical_value(errors[:, np.isfinite(estimates)], level) * robust_std_errors(errors)
    return estimates - margin, estimates + margin


@dataclass(frozen=True)
class SupTest:
    """Both fields are NaN if no point could be tested."""

    statistic: float = np.nan
    p_value: float = np.nan


def sup_test(estimates: Floats, errors: Floats, *, one_sided: bool = False) -> SupTest:
    """Test that a curve is 0 everywhere, or with `one_sided` nowhere above 0, by its largest studentized value."""
    std_errors = robust_std_errors(errors)
    tested = np.isfinite(estimates) & (std_errors > 0)
    if not tested.any():
        return SupTest()
    ratios = np.vstack([estimates[tested], errors[:, tested]]) / std_errors[tested]
    largest = (ratios if one_sided else np.abs(ratios)).max(axis=1)
    # The sample counts as one more draw, so a p-value is never 0.
    return SupTest(float(largest[0]), float(np.mean(largest >= largest[0])))


def sup_or_mean_test(estimates: Floats, errors: Floats) -> SupTest:
    """Test that a curve is 0 by its largest studentized value and by their mean, with half of the level for each.

    The mean shows a common shift that is too small to see at any one point.
    """
    std_errors = robust_std_errors(errors)
    tested = np.isfinite(estimates) & (std_errors > 0)
    if not tested.any():
        return SupTest()
    ratios = np.vstack([estimates[tested], errors[:, tested]]) / std_errors[tested]
    largest, mean = np.abs(ratios).max(axis=1), np.abs(ratios.mean(axis=1))
    larger = np.maximum(largest, mean * np.quantile(largest[1:], 0.95) / np.quantile(mean[1:], 0.95))
    return SupTest(float(larger[0]), float(np.mean(larger >= larger[0])))


def hypothesis_row(test: str, result: SupTest, null: str) -> dict[str, Any]:
    return {"test": test, **asdict(result), "null": null}
