"""What the estimates and tests read: a study's columns, distances and scores, as arrays."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from weakref import WeakValueDictionary

import numpy as np
import pandas as pd
import pyarrow as pa

from dagster_quasi.estimation.distances.measure import Distances
from dagster_quasi.estimation.errors import InputError
from dagster_quasi.estimation.frames import is_categorical, level_codes, resolve
from dagster_quasi.estimation.inference.clustering import Clusters
from dagster_quasi.estimation.inference.sample import Codes, Flags, Floats, Sampling, numeric
from dagster_quasi.estimation.qps.specification import Specification
from dagster_quasi.estimation.rules import dialect
from dagster_quasi.estimation.scores.scales import input_values
from dagster_quasi.estimation.spill import blocks, gather, is_stashed, joined, release, stash

_KEPT_BYTES = 10**8  # of columns that were read, and will be read again


@dataclass(frozen=True)
class Ball:
    """Every unit's score at δ and at 2δ."""

    delta: float
    score: Floats
    wide_score: Floats

    @cached_property
    def frontier(self) -> Flags:
        return stash(between(self.score))

    @cached_property
    def unscored(self) -> Flags:
        return stash(np.isnan(self.score))

    @cached_property
    def wide_frontier(self) -> Flags:
        return stash(between(self.wide_score) & ~self.unscored)

    def trimmed(self, margin: float) -> Flags:
        return between(self.score, margin) if margin else self.frontier

    def corrected_score(self, rows: Codes | slice) -> Floats:
        """Cancel the δ² term of the ball's mean, by Richardson's extrapolation."""
        corrected = 4 * gather(self.score, rows)
        corrected -= gather(self.wide_score, rows)
        corrected /= 3
        return corrected


def between(values: Floats, margin: float = 0.0) -> Flags:
    return (values > margin) & (values < 1 - margin)


def same_values(first: Floats, second: Floats) -> bool:
    pairs = ((first[part], second[part]) for part in blocks(len(first)))
    return all(((left == right) | (np.isnan(left) & np.isnan(right))).all() for left, right in pairs)


def upper_share(own: Floats, higher: Floats, above: Flags) -> Floats:
    """Turn the shares of a unit's own tier, and of those above it, into the share past its nearest step."""
    parts = (np.where(above[part], np.round(own[part] + higher[part], 14), higher[part]) for part in blocks(len(own)))
    return np.asarray(joined(parts))


@dataclass(frozen=True)
class StudySample:
    """`load` returns a frame with at least the columns asked for, so a large panel never has to be in memory whole.

    With tiers, `probability` and `recommended` say whether a unit is above its nearest step.
    """

    load: Callable[[Sequence[str]], pd.DataFrame]
    specification: Specification
    probability: Floats
    recommended: Floats
    distances: Distances
    _columns: dict[str, Floats] = field(default_factory=dict, repr=False)
    _complete: WeakValueDictionary[int, Floats] = field(default_factory=WeakValueDictionary, repr=False)

    @classmethod
    def of(
        cls,
        load: Callable[[Sequence[str]], pd.DataFrame],
        specification: Specification,
        probability: Floats,
        recommended: Floats,
        distances: Distances,
    ) -> "StudySample":
        if specification.rule.stepped:
            table = distances.table
            probability = recommended = stash(dialect.floats(table["above"]) + 0 * dialect.floats(table["upper"]))
        elif same_values(probability, recommended):
            probability = recommended  # one array less, for a rule that isn't random
        return cls(load, specification, probability, recommended, distances)

    def series(self, name: str) -> pd.Series:
        frame = self.load([name])
        return frame[resolve(name, frame.columns, "columns")]

    def column(self, name: str, role: str) -> Floats:
        """Callers share the array, and must not change it."""
        return self._kept(name, lambda: numeric(self.load([name]), name, role))

    def input(self, name: str) -> Floats:
        return self._kept(f"input {name}", lambda: input_values(self.load([name]), name))

    def _kept(self, key: str, read: Callable[[], Floats]) -> Floats:
        found = self._columns[key] if key in self._columns else stash(read())
        if is_stashed(found) or found.nbytes * (1 + len(self._columns)) <= _KEPT_BYTES:
            self._columns[key] = found
        return found

    def gaps(self, *columns: Floats) -> list[Flags]:
        """Return where each column is missing, for those that have a gap. The others aren't searched again."""
        found = []
        for column in columns:
            if self._complete.get(id(column)) is not column:
                if (missing := np.isnan(column)).any():
                    found.append(missing)
                else:
                    self._complete[id(column)] = column
        release()
        return found

    def placed(self, name: str) -> Floats:
        """Return a numeric column of the distances."""
        return dialect.floats(self.distances.table[name])

    @cached_property
    def above(self) -> Flags:
        return np.asarray(self.distances.table["above"].fill_null(False).to_numpy())

    @cached_property
    def arms(self) -> tuple[Flags, Flags]:
        """The units that are recommended, and those that are not."""
        return stash(self.recommended == 1), stash(self.recommended == 0)

    @cached_property
    def facets(self) -> tuple[Codes, list[str]]:
        return level_codes(self.distances.table["facet"].cast(pa.string()).to_pandas(), "subgroups")

    @cached_property
    def weights(self) -> Floats | None:
        name = self.specification.weights
        weights = Sampling.of(self.load([name]), weights=name).weights if name else None
        return None if weights is None else stash(weights)

    @cached_property
    def clusters(self) -> Clusters:
        names = self.specification.cluster
        return Clusters.of(self.load(names), names) if names else Clusters()

    @cached_property
    def _categorical_controls(self) -> list[str]:
        return [name for name in self.specification.controls if is_categorical(self.series(name))]

    @cached_property
    def controls(self) -> dict[str, Floats]:
        """The controls that are numbers. The others are sets of categories, and are absorbed."""
        names = [name for name in self.specification.controls if name not in self._categorical_controls]
        return {name: self.column(name, "controls") for name in names}

    @cached_property
    def fixed_effects(self) -> dict[str, Codes]:
        return {name: self._levels(name, "fixed_effects") for name in self.specification.fixed_effects}

    @cached_property
    def categories(self) -> dict[str, Codes]:
        return {name: self._levels(name, "controls") for name in self._categorical_controls}

    def _levels(self, name: str, role: str) -> Codes:
        codes, levels = level_codes(self.series(name), role)
        known = (codes >= 0) & ~np.isnan(self.recommended)
        chosen, sizes = np.bincount(codes[known], self.recommended[known]), np.bincount(codes[known])
        if role == "controls" and len(levels) > max(len(codes) / 2, 20):
            raise InputError(
                f"controls: column {name!r} is text with {len(levels):,} values, such as {levels[0]!r}, and each would "
                "be a category. If it is an amount, convert it to numbers."
            )
        if 0 < chosen.sum() < sizes.sum() and not ((chosen > 0) & (chosen < sizes)).any():
            raise InputError(
                f"{role}: {name!r} absorbs the decision, since all units at each of its levels have the same one. "
                "Remove it, or use a coarser grouping. To allow for shared errors, name it in `cluster`."
            )
        return stash(codes)

    @cached_property
    def unusable(self) -> dict[str, Flags]:
        """The units that no fit can use, by reason."""
        reasons = {f"lack {name!r}": codes < 0 for name, codes in self.fixed_effects.items()}
        lacking = [way < 0 for way in self.clusters.ways] + ([] if self.weights is None else [~(self.weights > 0)])
        return reasons | ({"lack a cluster or a positive weight": np.any(lacking, axis=0)} if lacking else {})

    @cached_property
    def uncontrolled(self) -> dict[str, Flags]:
        """The units that lack a control, by reason."""
        numbers = {f"lack {name!r}": np.isnan(values) for name, values in self.controls.items()}
        return numbers | {f"lack {name!r}": codes < 0 for name, codes in self.categories.items()}

    @cached_property
    def usable(self) -> Flags:
        return ~np.any([np.zeros(len(self.recommended), dtype=bool), *self.unusable.values()], axis=0)

    def validate(self) -> None:
        """Refuse a bad column now, before any scores are simulated."""
        for role in ("outcomes", "balance"):
            for name in getattr(self.specification, role):
                self.column(name, role)
        _ = self.usable, self.uncontrolled

    def mean(self, values: Floats, rows: Codes | Flags) -> float:
        used = slice(None) if rows.dtype == bool and rows.all() else rows
        chosen, weights = gather(values, used), None if self.weights is None else gather(self.weights, used)
        return float(np.average(chosen, weights=weights)) if len(chosen) else np.nan
