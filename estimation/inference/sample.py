"""From a DataFrame's columns to clean arrays. What isn't a number is refused, never coerced."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from dagster_quasi.estimation.errors import InputError, require_columns
from dagster_quasi.estimation.frames import NUMBER_KINDS, level_codes, listed_names

Floats = NDArray[np.float64]
Flags = NDArray[np.bool_]
Codes = NDArray[np.intp]


def numeric(frame: pd.DataFrame, column: str, role: str) -> Floats:
    """Return a column as floats with NaN for missing values. Text and infinities are refused, never coerced."""
    require_columns([column], frame.columns, role)
    series = frame[column]
    if not pd.api.types.is_numeric_dtype(series):
        present = series.dropna().astype(object)
        if pd.api.types.infer_dtype(present) not in NUMBER_KINDS:
            text = present[pd.to_numeric(present.astype(str), errors="coerce").isna()]
            example = text if len(text) else present
            raise InputError(
                f"{role}: column {column!r} must be numeric, but unit {str(example.index[0])!r} has "
                f"{str(example.iloc[0])!r}. Convert it to numbers; for a category, make one 0/1 column for each level."
            )
        series = series.astype(object).where(series.notna(), np.nan)
    values = series.to_numpy(dtype=np.float64, na_value=np.nan)
    if (infinite := np.isinf(values)).any():
        raise InputError(
            f"{role}: column {column!r} is infinite for {infinite.sum():,} units, first unit "
            f"{str(frame.index[infinite.argmax()])!r}. A division by zero is the usual cause: use NULLIF(divisor, 0)."
        )
    return values


def known(values: Floats) -> Floats:
    """Return the values that aren't missing: the same array, if none is."""
    return values[~missing] if (missing := np.isnan(values)).any() else values


def numeric_matrix(frame: pd.DataFrame, columns: Sequence[str], role: str) -> Floats:
    """Return the columns side by side: shape (units, len(columns))."""
    matrix = np.empty((len(frame), len(columns)), order="F")
    for position, column in enumerate(columns):
        matrix[:, position] = numeric(frame, column, role)
    return matrix


@dataclass(frozen=True)
class Sampling:
    """Each unit's weight and clusters, where the study has them. `usable` is false where any rules a unit out."""

    weights: Floats | None
    clusters: Codes | None
    usable: Flags
    crossed: Codes | None = None  # the second grouping of two-way clusters

    @classmethod
    def of(
        cls, frame: pd.DataFrame, *, weights: str | None = None, cluster: str | Sequence[str] | None = None
    ) -> "Sampling":
        usable = np.ones(len(frame), dtype=bool)
        values = None
        if weights is not None:
            values = numeric(frame, weights, "weights")
            if (negative := values < 0).any():
                raise InputError(
                    f"weights: column {weights!r} is negative for {negative.sum():,} units, first unit "
                    f"{str(frame.index[negative.argmax()])!r}. Weights must be 0 or more."
                )
            usable &= values > 0
            if len(frame) and not usable.any():
                raise InputError(f"weights: column {weights!r} is 0 or missing for every unit. Check the column.")
        names = list(dict.fromkeys(listed_names(cluster, "cluster")))
        if len(names) > 2:
            raise InputError(f"cluster: give one or two columns, not {len(names)}.")
        codes = [_cluster_codes(frame, name) for name in names]
        for each in codes:
            usable &= each >= 0
        return cls(values, codes[0] if codes else None, usable, codes[1] if len(codes) == 2 else None)

    @property
    def groupings(self) -> list[Codes]:
        """The units' clusters: none, one or two arrays."""
        return [each for each in (self.clusters, self.crossed) if each is not None]

    @property
    def coarsest(self) -> Codes | None:
        """The grouping with fewer clusters, which limits what large-sample theory can promise."""
        return min(self.groupings, key=lambda codes: np.count_nonzero(np.bincount(codes)), default=None)

    @property
    def losses(self) -> dict[str, Flags]:
        """The units that it rules out, as a reason for `complete_rows`."""
        return {"lack a cluster or a positive weight": ~self.usable}

    def take(self, rows: Flags | Codes | slice) -> "Sampling":
        """Return the same for some of the units."""
        return Sampling(
            None if self.weights is None else self.weights[rows],
            None if self.clusters is None else self.clusters[rows],
            self.usable[rows],
            None if self.crossed is None else self.crossed[rows],
        )


def _cluster_codes(frame: pd.DataFrame, name: str) -> Codes:
    require_columns([name], frame.columns, "cluster")
    codes, labels = level_codes(frame[name], "cluster")
    if len(labels) < 2:
        raise InputError(
            f"cluster: column {name!r} has {'a single value' if len(labels) else 'no values'}, and "
            "clustered errors need many clusters. Name a finer grouping, or remove `cluster`."
        )
    return codes


def distinct_rows(columns: Sequence[Floats | Codes] | Floats, *, sort: bool = True) -> Codes:
    """Number the distinct rows of some columns: in lexicographic order or, without `sort`, as they first appear."""
    codes = np.zeros(len(columns[0]), dtype=np.intp)
    for column in columns:
        own, values = pd.factorize(column, sort=sort)
        codes, seen = pd.factorize(codes * len(values) + own, sort=sort)
        if len(seen) == len(codes):
            break
    return codes


def first_rows(codes: Codes) -> Codes:
    """Return the first row with each code."""
    return np.unique(codes, return_index=True)[1]
