"""Counterfactual rules: SQL, alone or swept over the values of a parameter."""

import math
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from dagster_quasi.estimation.errors import InputError, suggestion
from dagster_quasi.estimation.inference.sample import Codes, Flags
from dagster_quasi.estimation.rules import Model, Rule

MAX_VALUES = 500
_KEYS = ("sql", "parameter", "values")


@dataclass(frozen=True)
class Policy:
    name: str
    rule: Rule
    parameter: str | None = None
    values: tuple[float, ...] = (math.nan,)

    @classmethod
    def of(cls, name: str, given: Any, models: Mapping[str, Model] | None = None, role: str = "policies") -> "Policy":
        """Read SQL, or a mapping with `sql`, `values`, and the `parameter` that stands for each value in the SQL."""
        role = f"{role}.{name}"
        keys = given if isinstance(given, Mapping) else {"sql": given}
        if unknown := [str(key) for key in keys if key not in _KEYS]:
            raise InputError(f"{role}: there is no key {unknown[0]!r}. {suggestion(unknown[0], _KEYS)}")
        if not isinstance(keys.get("sql"), str | Real):
            raise InputError(f"{role}: give SQL for who is treated, such as `score <= 50`.")
        rule = Rule(str(keys["sql"]), models=models, role=role)
        if len(keys) == 1:
            return cls(name, rule)
        parameter, values = str(keys.get("parameter", "parameter")), np.atleast_1d(np.array(keys.get("values"), object))
        if not 0 < len(values) <= MAX_VALUES or not all(isinstance(v, Real) and math.isfinite(v) for v in values):
            raise InputError(f"{role}: `values` must list 1 to {MAX_VALUES} numbers, such as [0, 10, 20].")
        if parameter.lower() not in map(str.lower, rule.columns):
            raise InputError(
                f"{role}: its SQL doesn't use {parameter!r}. Name the swept number, as in `score <= cutoff`, "
                "and set `parameter: cutoff`."
            )
        return cls(name, rule, parameter, tuple(sorted(set(map(float, values)))))

    @property
    def columns(self) -> list[str]:
        return [name for name in self.rule.columns if name.lower() != (self.parameter or "").lower()]

    def moves(self, frame: pd.DataFrame, treated: Flags) -> Iterator["Move"]:
        """Yield, for each value, the units whose probability of treatment differs from their arm."""
        others = frame[[name for name in frame if str(name).lower() != (self.parameter or "").lower()]]
        for value in self.values:
            probability = self.rule.probability(others.assign(**{self.parameter: value}) if self.parameter else frame)
            change = np.nan_to_num(probability - treated)
            yield Move(self.name, value, sparse.csr_array(change[None]), np.flatnonzero(np.isnan(probability)))


@dataclass(frozen=True)
class Move:
    policy: str
    value: float
    change: sparse.csr_array  # one row: the policy's probability minus the arm, for each unit of the sample
    undefined: Codes  # units for which the policy is NULL; they stay in their arm
