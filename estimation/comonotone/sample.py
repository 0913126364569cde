"""The units as arrays: scaled covariates, arms and strata."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
import pandas as pd

from dagster_quasi.estimation.comonotone.specification import DESIGN, Specification
from dagster_quasi.estimation.errors import InputError, require_columns
from dagster_quasi.estimation.frames import is_categorical
from dagster_quasi.estimation.inference.arguments import treatment_values
from dagster_quasi.estimation.inference.checks import complete_rows
from dagster_quasi.estimation.inference.sample import (
    Codes,
    Flags,
    Floats,
    Sampling,
    distinct_rows,
    numeric,
    numeric_matrix,
)
from dagster_quasi.estimation.results import Check

FEW_VALUES, FEW_CODES = 12, 60
HEAP_UNITS, HEAP_SHARE, HEAP_HEIGHT = 10, 0.01, 10  # a heap has this many units, this share, and times the usual count


@dataclass(frozen=True, kw_only=True)
class Stratum:
    """The units of one stratum that have one outcome. `rows` are their positions in the sample."""

    name: str | None
    rows: Codes
    x: Floats
    y: Floats
    weights: Floats
    treated: Flags

    def arm(self, arm: int) -> Codes:
        return np.flatnonzero(self.treated == bool(arm))


class ScaledUnits:
    """Units are in the order of their ids, which makes the bootstrap's draws independent of the order of the rows."""

    def __init__(self, frame: pd.DataFrame, specification: Specification) -> None:
        self.frame = frame = frame if frame.index.is_monotonic_increasing else frame.sort_index()
        self.specification = specification
        require_columns(specification.condition_on, frame.columns, "condition_on")
        discrete = [name for name in specification.condition_on if self._is_discrete(name)]
        # Continuous conditioning variables are covariates too, and come last.
        self.conditions = [name for name in specification.condition_on if name not in discrete]
        free = [name for name in specification.covariates if name not in specification.condition_on]
        self.names = free + self.conditions
        if labels := [name for name in free if is_categorical(frame[name])]:
            raise InputError(
                f"covariates: {labels[0]!r} is a set of categories, and a local fit needs distances. List it under "
                "`condition_on`, which estimates each category apart."
            )
        raw = np.hstack(
            [numeric_matrix(frame, free, "covariates"), numeric_matrix(frame, self.conditions, "condition_on")]
        )
        arms = _arms(frame, specification.treatment)
        self.treated = arms == 1
        self.sampling = Sampling.of(frame, weights=specification.weights, cluster=specification.cluster)
        self.weights = np.ones(len(frame)) if self.sampling.weights is None else self.sampling.weights
        self.strata, self.stratum_names = _strata(frame, discrete)
        self._losses = {
            "lack a covariate": np.isnan(raw).any(axis=1) | (self.strata < 0),
            "have no arm": np.isnan(arms),
            **self.sampling.losses,
        }
        self.usable = ~np.logical_or.reduce(list(self._losses.values()))
        heaped = self.usable.copy()
        heaped[self.usable] = _on_mixed_heap(raw[self.usable], self.strata[self.usable], self.treated[self.usable])
        self._losses["are heaped at a point where both arms occur"] = heaped
        self.usable &= ~heaped
        self._require_variation(raw[self.usable])
        self.centre = raw[self.usable].mean(axis=0)
        self.scales = np.nanstd(raw, axis=0, ddof=1) if specification.scale == "sd" else np.ones(raw.shape[1])
        self.x = np.ascontiguousarray((raw - self.centre) / self.scales)

    def _is_discrete(self, name: str) -> bool:
        column = self.frame[name].dropna()
        labels = pd.api.types.is_bool_dtype(column) or not pd.api.types.is_numeric_dtype(column)
        if labels or name in self.specification.fixed_effects:
            return True
        count = column.nunique()
        is_code = count <= FEW_CODES and name not in self.specification.covariates and (column % 1 == 0).all()
        return bool(count <= FEW_VALUES or is_code)

    def _require_variation(self, raw: Floats) -> None:
        treated = int(self.treated[self.usable].sum())
        if treated in (0, len(raw)):
            raise InputError(
                f"treatment: of the {len(raw):,} units with every covariate, {treated:,} are in the treated arm of "
                f"{self.specification.treatment!r}. This design needs units on both sides of a boundary."
            )
        for name, column in zip(self.names, raw.T, strict=True):
            if np.ptp(column) == 0:
                raise InputError(f"covariates: {name!r} is constant ({column[0]:g}). Remove it.")
        if np.linalg.eigvalsh(np.corrcoef(raw.T))[0] < 1e-10:
            raise InputError(
                f"covariates: one of {', '.join(self.names)} is a linear function of the others, and this design "
                "needs each to vary on its own. Remove or replace it."
            )

    def outcome(self, name: str) -> tuple[list[Stratum], Check]:
        """Return the strata of the units that have an outcome, and the count of those left out."""
        y = numeric(self.frame, name, "outcomes")
        kept, check = complete_rows(f"{DESIGN}: {name}", len(y), {**self._losses, "lack the outcome": np.isnan(y)})
        return list(self.split(kept, y)), check

    def split(self, kept: Flags, y: Floats) -> Iterator[Stratum]:
        rows = np.flatnonzero(kept)
        for code, positions in sorted(pd.Series(rows).groupby(self.strata[rows]).indices.items()):
            own = rows[positions]
            arrays = {"x": self.x[own], "y": y[own], "weights": self.weights[own], "treated": self.treated[own]}
            yield Stratum(name=self.stratum_names[code], rows=own, **arrays)


def _arms(frame: pd.DataFrame, column: str) -> Floats:
    values = treatment_values(frame, column)
    if (other := (values != 0) & (values != 1) & ~np.isnan(values)).any():
        raise InputError(
            f"treatment: the {DESIGN} design needs a binary treatment, 0 or 1, but {column!r} is something else for "
            f"{other.sum():,} units, first unit {str(frame.index[other.argmax()])!r}. Give a `rule`, "
            "or a true/false column."
        )
    return values


def _on_mixed_heap(x: Floats, strata: Codes, treated: Flags) -> Flags:
    """Find the units at one point that holds a heap from both arms, as a placeholder for missing scores does."""
    if not len(x):
        return np.zeros(0, dtype=bool)
    labels = distinct_rows([strata, *x.T], sort=False)
    units, in_arm = np.bincount(labels), np.bincount(labels, treated)
    large = units >= max(HEAP_UNITS, HEAP_SHARE * len(x), HEAP_HEIGHT * np.median(units))
    return (large & (in_arm > 0) & (in_arm < units))[labels]


def _strata(frame: pd.DataFrame, names: list[str]) -> tuple[Codes, list[str | None]]:
    """Number the strata, with -1 where a value is missing, and name each."""
    if not names:
        return np.zeros(len(frame), dtype=np.intp), [None]
    groups = frame[names].reset_index(drop=True).groupby(names, sort=True, observed=True)
    keys = groups.size().index.to_frame().itertuples(index=False)
    labels = [", ".join(f"{name} = {value}" for name, value in zip(names, key, strict=True)) for key in keys]
    return groups.ngroup().fillna(-1).to_numpy(np.intp), [*labels]
