"""The units in which a ball's radius is measured."""

from collections.abc import Mapping, Sequence
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from dagster_quasi.estimation.errors import InputError, suggestion
from dagster_quasi.estimation.frames import is_temporal, resolve
from dagster_quasi.estimation.inference.sample import Floats, known, numeric
from dagster_quasi.estimation.rules.dates import days
from dagster_quasi.estimation.rules.dialect import arrow_column

Scale = str | float | Sequence[float] | Mapping[str, float]
NAMED_SCALES = ("sd", "iqr", "none")


def input_values(frame: pd.DataFrame, name: str) -> Floats:
    column = resolve(name, frame.columns, "rule.inputs")
    if is_temporal(frame[column]):
        return days(arrow_column(frame[column], name))
    if pd.api.types.infer_dtype(frame[column]) == "boolean":
        raise InputError(f"rule.inputs: column {name!r} is true/false, not continuous. Remove it to hold it fixed.")
    return numeric(frame, column, "rule.inputs")


def interquartile_range(values: Floats) -> float:
    low, high = np.quantile(values, [0.25, 0.75])
    return float(high - low)


def given_scales(scale: Scale, inputs: Sequence[str], role: str = "scale") -> dict[str, float] | None:
    """Return each input's scale if it doesn't depend on the data."""
    if isinstance(scale, str):
        if scale not in NAMED_SCALES:
            raise InputError(f"{role}: {scale!r} isn't a scale. Use sd, iqr, none, or a number for each input.")
        return dict.fromkeys(inputs, 1.0) if scale == "none" else None
    numbers: list[Any]
    if isinstance(scale, pd.Series):
        scale = scale.to_dict()
    if isinstance(scale, Mapping):
        by_name = {str(name).lower(): value for name, value in scale.items()}
        if unknown := [str(name) for name in scale if str(name).lower() not in map(str.lower, inputs)]:
            raise InputError(f"{role}: {unknown[0]!r} isn't one of the rule's inputs. {suggestion(unknown[0], inputs)}")
        numbers = [by_name[name.lower()] for name in inputs if name.lower() in by_name]
    else:
        numbers = list(scale) if isinstance(scale, Sequence | np.ndarray) else [scale] * len(inputs)
    if len(numbers) != len(inputs) or not all(isinstance(each, Real) and 0 < float(each) < np.inf for each in numbers):
        raise InputError(f"{role}: give one positive number for each of the inputs {', '.join(inputs)}.")
    return dict(zip(inputs, map(float, numbers), strict=True))


def input_scales(frame: pd.DataFrame, inputs: Sequence[str], scale: Scale = "sd") -> dict[str, float]:
    """Return each input's scale, over the units that have it. Inputs must be finite numbers."""
    given = given_scales(scale, inputs)
    scales = {}
    for name in inputs:
        values = input_values(frame, name)
        scales[name] = given[name] if given else _spread(known(values), name, str(scale))
    return scales


def _spread(values: Floats, name: str, scale: str) -> float:
    if len(values) == 0 or values.min() == values.max():
        found = f"is constant (always {values[0]:g})" if len(values) else "is missing for every unit"
        raise InputError(
            f"rule.inputs: column {name!r} {found}, so it has no scale. Check how it is built, or remove it from "
            "`inputs` to hold it fixed."
        )
    spread = float(values.std(ddof=1)) if scale == "sd" else interquartile_range(values)
    if not 0 < spread < np.inf:
        raise InputError(
            f"rule.inputs: the {scale} of column {name!r} is {spread:g}, so it can't serve as its scale. Set `scale` "
            "to a number for each input."
        )
    return spread
