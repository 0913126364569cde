"""The table of summary statistics."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from dagster_quasi.estimation.inference.sample import Floats, Sampling, numeric

_TYPES = {"variable": "str", "group": "str", "n": "Int64", "mean": "float64", "sd": "float64"}


def summary_table(
    frame: pd.DataFrame, variables: Sequence[str], recommended: str | None = None, weights: str | None = None
) -> pd.DataFrame:
    """Return `n`, `mean` and `sd` of each variable: for all units, and for each value of a 0/1 column `recommended`.

    Each row uses the units that have the variable and, with `weights`, a positive weight.
    """
    sampling = Sampling.of(frame, weights=weights)
    groups = {"all": sampling.usable}
    if recommended is not None:
        decision = numeric(frame, recommended, "recommended")
        groups["recommended"] = sampling.usable & (decision == 1)
        groups["not recommended"] = sampling.usable & (decision == 0)
        del decision
    rows = []
    for variable in dict.fromkeys(variables):
        values = numeric(frame, variable, "summary")
        for group, members in groups.items():
            used = members & ~np.isnan(values)
            own = slice(None) if used.all() else np.flatnonzero(used)
            moments = _moments(values[own], None if sampling.weights is None else sampling.weights[own])
            rows.append((variable, group, np.count_nonzero(used), *moments))
    return pd.DataFrame(rows, columns=list(_TYPES)).astype(_TYPES)


def _moments(values: Floats, weights: Floats | None) -> tuple[float, float]:
    n = len(values)
    if n == 0:
        return np.nan, np.nan
    mean = float(np.average(values, weights=weights))
    squares = values - mean
    squares *= squares
    variance = np.average(squares, weights=weights) * n / (n - 1) if n > 1 else np.nan
    return mean, float(np.sqrt(variance))
