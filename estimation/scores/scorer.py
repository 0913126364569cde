"""Quasi propensity scores: the mean of a rule over a small ball around each unit."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa

from dagster_quasi.estimation.errors import InputError
from dagster_quasi.estimation.frames import as_frame
from dagster_quasi.estimation.inference.sample import Flags, Floats
from dagster_quasi.estimation.rules import dialect
from dagster_quasi.estimation.rules.rule import OWN_ARM, Rule, require_rule
from dagster_quasi.estimation.scores.anatomy import Anatomy
from dagster_quasi.estimation.scores.cells import cut_balls
from dagster_quasi.estimation.scores.exact import exact_scores
from dagster_quasi.estimation.scores.intervals import CURVED
from dagster_quasi.estimation.scores.points import unit_keys
from dagster_quasi.estimation.scores.reach import causes_in_reach
from dagster_quasi.estimation.scores.scales import Scale, input_scales
from dagster_quasi.estimation.scores.scan import Block, Scan
from dagster_quasi.estimation.scores.simulation import settled_by_trees, simulated_scores
from dagster_quasi.estimation.threads import for_each

DEFAULT_DELTAS = (0.01, 0.025, 0.05, 0.075, 0.1, 0.25, 0.5)
MAX_DELTAS = 50
MAX_DRAWS = 1_000_000
MAX_DRAWS_TIMES_UNITS = 10**11
MAX_DRAWS_TIMES_INPUTS = 20_000_000
BLOCK_UNITS = 250_000


@dataclass(frozen=True)
class Scores:
    """The scores at one radius, NaN where a unit has none, and which of them involve no simulation."""

    values: Floats
    exact: Flags
    higher: Floats | None = None  # with tiers, `values` is the share of the unit's own arm, and this of those above


@dataclass(frozen=True, kw_only=True)
class Scorer:
    """Scores any block of units in the same way, in this process or another."""

    rule: Rule
    scales: Mapping[str, float]
    draws: int = 1000
    seed: int = 0
    exact: bool = True
    prune: bool = True  # False simulates even the units whose ball has one value, to the same scores

    def __getstate__(self) -> dict[str, Any]:
        return {key: value for key, value in vars(self).items() if key != "_anatomy"}

    @cached_property
    def _anatomy(self) -> Anatomy:
        return Anatomy(self.rule)

    def score(self, units: pd.DataFrame | pa.Table, ids: pd.Index, radii: Sequence[float]) -> dict[float, Scores]:
        """Score the units at each radius. Their `ids` and the seed fix any simulated points."""
        if (rule := self.rule.over_days(units)) is not self.rule:
            return replace(self, rule=rule).score(units, ids, radii)
        if self.rule.stepped:
            return self._arm_scores(units, ids, radii)
        if not self.rule.inputs:
            return dict.fromkeys(radii, Scores(self.rule.probability(units), np.ones(len(ids), dtype=bool)))
        table = self.rule.table(units)
        shape = len(distinct := dict.fromkeys(radii)), len(ids)  # one large array is far quicker to get than many
        found = dict(zip(distinct, map(Scores, np.empty(shape), np.empty(shape, dtype=bool)), strict=True))
        parts = len(self._anatomy.fixed) + len(self._anatomy.sums) + len(self._anatomy.planes)
        size = max(1000, BLOCK_UNITS // (1 + parts // 40))

        def fill(start: int) -> None:
            rows = slice(start, start + size)
            with dialect.rule_connection() as connection:
                block = Block.of(connection, self.rule, self._anatomy, table.slice(start, size), self.scales)
                own = {radius: Scores(each.values[rows], each.exact[rows]) for radius, each in found.items()}
                self._score_block(block, ids[rows], own)

        starts = range(0, len(ids), size)
        if self.rule.used_models:  # a user's model needn't be safe in threads
            for start in starts:
                fill(start)
        else:
            for_each(fill, starts)
        return found

    def _arm_scores(self, units: pd.DataFrame | pa.Table, ids: pd.Index, radii: Sequence[float]) -> dict[float, Scores]:
        table = self.rule.table(units).append_column(OWN_ARM, pa.array(self.rule.probability(units), from_pandas=True))
        higher, lower = (replace(self, rule=self.rule.beyond_own_arm(way)).score(table, ids, radii) for way in "><")
        return {
            radius: Scores(1 - up.values - lower[radius].values, up.exact & lower[radius].exact, up.values)
            for radius, up in higher.items()
        }

    def _score_block(self, block: Block, ids: pd.Index, found: Mapping[float, Scores]) -> None:
        """Fill in the scores from the largest radius down: what is settled in one ball is settled in all smaller."""
        own, scan = block.scan()
        for scores in found.values():
            scores.values[:], scores.exact[:] = own, self.exact
        radii = sorted(found, reverse=True)
        while radii and len(scan.rows):
            scan, in_reach, curved = _open_balls(block, scan, radii[0], prune=self.prune)
            solved, settled = np.zeros((2, len(scan.rows)), dtype=bool)
            if self.exact and block.anatomy.planes and len(flat := np.flatnonzero(~curved)):
                part = scan.take(flat) if curved.any() else scan
                for cut in cut_balls(block, part, in_reach.take(flat, axis=1), radii[0], radii[-1]):
                    places = flat[cut.places]
                    solved[places], settled[places] = cut.solved, cut.lasting
                    for radius, scored in zip(radii, exact_scores(block, scan.rows[places], cut, radii), strict=False):
                        found[radius].values.put(*scored)
            if not solved.all():
                self._simulate(block, scan.take(np.flatnonzero(~solved)), ids, radii[0], found[radii[0]])
            scan, radii = scan.take(np.flatnonzero(~settled)), radii[1:]
        undecided = np.flatnonzero(np.isnan(own))
        for scores in found.values():
            scores.values[undecided] = np.nan  # the centre is in the ball too, though no draw falls on it

    def _simulate(self, block: Block, scan: Scan, ids: pd.Index, radius: float, scores: Scores) -> None:
        scores.exact[scan.rows] = False
        rows = scan.rows[~settled_by_trees(block, scan, radius, self.draws)] if self.prune else scan.rows
        keys = unit_keys(ids[rows].tolist(), self.seed)
        scores.values[rows] = simulated_scores(block, rows, keys, radius, self.draws, self.seed)


def _open_balls(block: Block, scan: Scan, radius: float, *, prune: bool) -> tuple[Scan, Flags, Flags]:
    """Keep the units in whose ball the rule may vary. Add the planes in reach (planes × units), and if more cuts it."""
    if prune and block.anatomy.only_planes:  # one comparison for each plane settles most units
        near = np.zeros(len(scan.rows), dtype=bool)
        for slope in scan.slopes.values():
            near |= ~(slope.value > slope.length * radius) & ~(slope.value < -slope.length * radius)
        scan = scan.take(np.flatnonzero(near))
    causes = causes_in_reach(block.anatomy, scan, radius, block.border_bounds(scan.rows, radius))
    nobody = np.zeros(len(scan.rows), dtype=bool)
    matrix = np.array([causes.get(key, nobody) for key in (*range(len(block.anatomy.planes)), CURVED)])
    if prune and not (varying := matrix.any(axis=0)).all():
        kept = np.flatnonzero(varying)
        scan, matrix = scan.take(kept), matrix.take(kept, axis=1)
    return scan, matrix[:-1], matrix[-1]


def scores_columns(scores: Mapping[float, Scores], deltas: Sequence[float]) -> dict[str, np.ndarray]:
    """Return the columns of `scores` without the ids, δ after δ. It needs the scores at each 2δ too."""
    own, wide = ([scores[factor * delta] for delta in deltas] for factor in (1, 2))
    values = _end_to_end([each.values for each in own])
    columns = {
        "delta": np.full((len(deltas), len(own[0].values)), np.array(deltas, dtype=np.float64)[:, None]).ravel(),
        "qps": values,
        "frontier": (values > 0) & (values < 1),
        "exact": _end_to_end([each.exact for each in own]),
        "qps_wide": np.concatenate([each.values for each in wide]),
    }
    for name, found in (("qps_higher", own), ("qps_higher_wide", wide)):
        if higher := [each.higher for each in found if each.higher is not None]:
            columns[name] = np.concatenate(higher)
    return columns


def _end_to_end(rows: Sequence[np.ndarray]) -> np.ndarray:
    """Join some arrays. If they are the first rows of one, as `Scorer` leaves them, that takes no copy."""
    whole = rows[0].base
    if isinstance(whole, np.ndarray) and whole.shape[1:] == rows[0].shape:
        first = whole[: len(rows)]
        if [row.ctypes.data for row in first] == [row.ctypes.data for row in rows]:
            return first.ravel()
    return np.concatenate(rows)


def scores_table(scores: Mapping[float, Scores], deltas: Sequence[float]) -> pa.Table:
    columns = scores_columns(scores, deltas).items()
    return pa.table({name: pa.array(values, from_pandas=bool(np.isnan(values).any())) for name, values in columns})


def checked_deltas(deltas: Sequence[float] | float) -> list[float]:
    listed = [float(delta) for delta in np.atleast_1d(deltas)]
    if not 0 < len(listed) <= MAX_DELTAS or not all(0 < delta < np.inf for delta in listed):
        raise InputError(f"deltas: give from 1 to {MAX_DELTAS} radii, each above 0, such as [0.05, 0.1, 0.25].")
    if repeated := [delta for delta in listed if listed.count(delta) > 1]:
        raise InputError(f"deltas: {repeated[0]:g} is listed twice; remove one.")
    return listed


def _is_logged(rule: Rule) -> bool:
    """Is it a probability that was written down, and not a decision with a boundary?"""
    return bool(rule.arms and rule.arms.chances) or not (rule.stepped or rule.tests or rule.used_models)


def require_scorable(rule: Rule, draws: int, units: int, role: str = "draws") -> None:
    if not rule.inputs and rule.columns and not _is_logged(rule):
        raise InputError("rule.inputs: list the rule's continuous inputs; a score averages the rule over them.")
    most = min(MAX_DRAWS, MAX_DRAWS_TIMES_UNITS // max(units, 1), MAX_DRAWS_TIMES_INPUTS // max(len(rule.inputs), 1))
    if not isinstance(draws, int | np.integer) or not 1 <= draws <= most:
        raise InputError(
            f"{role}: {draws} must be a whole number from 1 to {most:,}. The limits are {MAX_DRAWS:,} draws, "
            f"{MAX_DRAWS_TIMES_UNITS:,} draws × units and {MAX_DRAWS_TIMES_INPUTS:,} draws × inputs; 1,000 is ample."
        )


def quasi_propensity(
    frame: pd.DataFrame,
    rule: Rule,
    deltas: Sequence[float] | float = DEFAULT_DELTAS,
    *,
    draws: int = 1000,
    seed: int = 0,
    exact: bool = True,
    scale: Scale = "sd",
) -> pd.DataFrame:
    """Return each unit's quasi propensity score: the frame's index, and a column for each δ.

    A unit is on the frontier if its score is strictly between 0 and 1. It has no score (NaN) if the rule is NULL
    anywhere in its ball. With tiers, the score is the share of the unit's own arm.

    Args:
        frame: One row a unit. The index identifies units, and with `seed` it fixes their simulated points.
        rule: The decision rule, with its continuous `inputs`.
        deltas: The radii of the balls, in scaled inputs.
        draws: Points for each unit that has to be simulated.
        seed: Changes the simulated points.
        exact: Compute volumes wherever the rule allows. False simulates instead.
        scale: `sd`, `iqr`, `none`, or a number for each input.
    """
    frame, rule, radii = as_frame(frame), require_rule(rule), checked_deltas(deltas)
    require_scorable(rule, draws, len(frame))
    scorer = Scorer(rule=rule, scales=input_scales(frame, rule.inputs, scale), draws=draws, seed=seed, exact=exact)
    scores = scorer.score(frame, frame.index, radii)
    return pd.DataFrame({radius: scores[radius].values for radius in radii}, index=frame.index, copy=False)
