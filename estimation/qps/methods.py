"""The ways to estimate an effect, behind one interface, so that every test can use the headline's own."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np

from dagster_quasi.estimation.boundary.adjustment import Covariates, tame
from dagster_quasi.estimation.boundary.fit import Boundary, Effect
from dagster_quasi.estimation.boundary.sides import Sides
from dagster_quasi.estimation.errors import NotEstimable
from dagster_quasi.estimation.inference.clustering import Clusters
from dagster_quasi.estimation.inference.joint import correlations
from dagster_quasi.estimation.inference.regression import InstrumentalDesign
from dagster_quasi.estimation.inference.sample import Codes, Flags, Floats
from dagster_quasi.estimation.qps.comparisons import Comparison
from dagster_quasi.estimation.qps.sample import Ball, StudySample, between
from dagster_quasi.estimation.qps.specification import BOUNDARY, CORRECTED, DESIGN, PAPER, RANDOMIZED, delta_label
from dagster_quasi.estimation.spill import gather, release, stash

REDUCED = "qps_reduced_form"
_NOISELESS = 1e-2  # a covariate with less noise is a function of the distance, and has no jump to test


class Method(ABC):
    sample: StudySample
    name: str
    delta: float | None = None

    @property
    def label(self) -> str:
        return self.name if self.delta is None else f"{self.name} at {delta_label(self.delta)}"

    @abstractmethod
    def effect(self, comparison: Comparison, outcome: Floats) -> Effect:
        """Estimate the treatment's effect, with the study's controls."""

    @abstractmethod
    def difference(self, comparison: Comparison, values: Floats) -> Effect:
        """Estimate how a variable differs with the decision, with no controls."""

    def key(self, comparison: Comparison, outcome: str) -> dict[str, Any]:
        return {
            "design": DESIGN,
            "method": self.name,
            "outcome": outcome,
            "population": "compliers",
            "contrast": comparison.contrast,
            "delta": self.delta,
            "subgroup": comparison.subgroup,
        }

    def figures(self, comparison: Comparison, effect: Effect) -> dict[str, Any]:
        """Return an effect's columns of `estimates`."""
        return effect.fit.row(self.sample.specification.level)

    def _strata(self, comparison: Comparison, *, controlled: bool) -> list[Codes]:
        categories = self.sample.categories.values() if controlled else ()
        return [*comparison.strata, *self.sample.fixed_effects.values(), *categories]


@dataclass(eq=False)
class _Shared:
    """The last units and design, which serve other variables with the same units."""

    members: tuple[Comparison, Codes] | None = None
    design: tuple[Codes, tuple[bool, bool], InstrumentalDesign] | None = None


@dataclass(eq=False)
class Regression(Method):
    """Two-stage least squares on the `eligible` units (None: all), given any `score`.

    `iv_probability` takes both from the comparison. The corrected estimate recentres the instrument instead.
    """

    sample: StudySample
    name: str
    ball: Ball | None = None
    trim: float = 0.0
    shared: _Shared = field(default_factory=_Shared)

    def __post_init__(self) -> None:
        self.delta = self.ball.delta if self.ball else None

    def forget(self) -> None:
        """Free the shared work, which has several numbers for each unit."""
        self.shared.members = self.shared.design = None

    def _members(self, comparison: Comparison) -> Codes:
        if self.shared.members is None or self.shared.members[0] is not comparison:
            kept = comparison.members if self.name == "ols" else comparison.compared
            if self.name == RANDOMIZED:
                kept = kept & between(comparison.probability)
            elif self.ball:
                kept = kept & (self.ball.wide_frontier if self.name == CORRECTED else self.ball.trimmed(self.trim))
            self.shared.members = comparison, stash(np.flatnonzero(kept))
        return self.shared.members[1]

    def rows(self, comparison: Comparison, *columns: Floats, controlled: bool = False) -> Codes:
        """Return the units of a fit that reads these columns."""
        rows = self._members(comparison)
        for lacking in (*self.sample.gaps(*columns), *(self.sample.uncontrolled.values() if controlled else ())):
            rows = stash(rows[~lacking[rows]]) if lacking.any() else rows
        return rows

    def effect(self, comparison: Comparison, outcome: Floats) -> Effect:
        rows = self.rows(comparison, outcome, comparison.treatment, controlled=True)
        regressor = comparison.decision if self.name == REDUCED else comparison.treatment
        return self._fit(comparison, rows, outcome, regressor, controlled=True)

    def difference(self, comparison: Comparison, values: Floats) -> Effect:
        return self._fit(comparison, self.rows(comparison, values), values, comparison.decision, controlled=False)

    def _fit(self, comparison: Comparison, rows: Codes, outcome: Floats, regressor: Floats, controlled: bool) -> Effect:
        if self.ball and not len(rows):
            raise NotEstimable("no unit with complete data is on the frontier")
        used = slice(None) if len(rows) == len(outcome) else rows  # a slice copies nothing
        controlled = controlled and bool(self.sample.uncontrolled)
        kind = controlled, regressor is comparison.decision
        if not self.shared.design or self.shared.design[0] is not rows or self.shared.design[1] != kind:
            self.shared.design = None  # so that two are never in memory at once
            self.shared.design = rows, kind, self._prepared(comparison, used, regressor, controlled)
        fit, scores = self.shared.design[2].fit(gather(outcome, used)), int(self.name in (RANDOMIZED, PAPER, REDUCED))
        # A score that is constant is dropped like any control, but is none of the user's.
        dropped = tuple(place - scores for place in fit.dropped_controls if place >= scores)
        return Effect(replace(fit, dropped_controls=dropped), rows)

    def _prepared(
        self, comparison: Comparison, used: Codes | slice, regressor: Floats, controlled: bool
    ) -> InstrumentalDesign:
        sample, ball = self.sample, self.ball

        def own(column: Any) -> Any:
            return stash(gather(column, used))

        instrument, scores = None, [comparison.probability] if self.name == RANDOMIZED else []
        if ball and self.name == CORRECTED:
            instrument = stash(own(comparison.decision) - ball.corrected_score(used))
        elif self.name != "ols" and regressor is not comparison.decision:
            instrument = own(comparison.decision)
        if ball and self.name != CORRECTED:
            scores = [ball.score]
        return InstrumentalDesign(
            own(regressor),
            instrument,
            [own(each) for each in (*scores, *(sample.controls.values() if controlled else ()))],
            weights=None if sample.weights is None else own(sample.weights),
            clusters=sample.clusters.take(used),
            effects=[own(codes) for codes in self._strata(comparison, controlled=controlled)],
        )

    def key(self, comparison: Comparison, outcome: str) -> dict[str, Any]:
        key = super().key(comparison, outcome) | ({} if self._instrumented else {"population": "all"})
        return key | ({"contrast": "1-0"} if self.name == REDUCED and comparison.contrast is None else {})

    @property
    def _instrumented(self) -> bool:
        return self.name not in ("ols", REDUCED)

    def figures(self, comparison: Comparison, effect: Effect) -> dict[str, Any]:
        row = effect.fit.row(self.sample.specification.level, instrumented=self._instrumented)
        if self.name != CORRECTED:
            return row
        # The recentred instrument's own slope isn't the effect of the decision on the treatment.
        if comparison.sharp:
            return row | {"first_stage": 1.0, "first_stage_se": 0.0, "first_stage_f": np.nan}
        first = self._fit(comparison, effect.rows, comparison.treatment, comparison.decision, controlled=True).fit
        error = first.std_error if first.std_error > 1e-9 * abs(first.estimate) else 0.0
        strength = min((first.estimate / error) ** 2, effect.fit.first_stage_f) if error else np.nan
        return row | {"first_stage": first.estimate, "first_stage_se": error, "first_stage_f": strength}


def paper_methods(sample: StudySample, ball: Ball) -> list[Regression]:
    """The paper's estimate and its reduced form have the same units."""
    trim, shared = sample.specification.trim, _Shared()
    kinds = {PAPER: shared, CORRECTED: _Shared(), REDUCED: shared}
    return [Regression(sample, name, ball, trim, own) for name, own in kinds.items()]


@dataclass(eq=False)
class BoundaryMethod(Method):
    """The jump in the distance that the column `source` of the distances holds."""

    sample: StudySample
    source: str = "distance"
    name: str = BOUNDARY
    _last: dict[bool, tuple[Flags, Comparison, Boundary]] = field(default_factory=dict)

    @cached_property
    def sides(self) -> Sides:
        sample, distance = self.sample, self.sample.placed(self.source)
        donut = sample.specification.donut
        used = sample.usable & ~np.isnan(sample.recommended) & ((distance >= donut) | (distance <= -donut))
        release()
        return Sides.of(distance, sample.above, used, sample.weights, sample.clusters)

    def fit(self, comparison: Comparison, values: Floats, *, controlled: bool) -> Boundary:
        """Return the fit's units and covariates. Variables with the same units share the work."""
        sample, kept = self.sample, comparison.members
        for lacking in sample.gaps(values, *([comparison.treatment] if controlled else [])):
            kept = kept & ~lacking
        for lacking in sample.uncontrolled.values() if controlled else ():
            kept = kept & ~lacking
        last = self._last.get(controlled)
        if last and last[1] is comparison and np.array_equal(last[0], kept):
            return last[2]
        if not sample.distances.unit:
            raise NotEstimable("the rule has no boundary")
        sides, names = self.sides.where(kept), sample.specification
        covariates = Covariates(effects=self._strata(comparison, controlled=controlled))
        if controlled and (len(names.rule.inputs) > 1 or sample.controls or covariates):
            rows = sides.rows(np.inf)
            inputs = [tame(sample.input(name), rows) for name in names.rule.inputs]
            covariates = replace(covariates, inputs=inputs, controls=list(sample.controls.values()))
        searched = bool(sample.distances.reason) == (self.source == "distance")
        boundary = Boundary(sides, covariates, names.given_bandwidth, rough=searched and len(names.rule.inputs) > 1)
        self._last[controlled] = stash(kept), comparison, boundary
        return boundary

    def effect(self, comparison: Comparison, outcome: Floats) -> Effect:
        return self.fit(comparison, outcome, controlled=True).effect(outcome, comparison.uptake)

    def difference(self, comparison: Comparison, values: Floats) -> Effect:
        boundary = self.fit(comparison, values, controlled=False)
        return boundary.effect(values, comparison.decision if comparison.random else None, noiseless=_NOISELESS)

    def figures(self, comparison: Comparison, effect: Effect) -> dict[str, Any]:
        assert effect.windows is not None
        windows = {"bandwidth": effect.windows.line, "bias_bandwidth": effect.windows.curve}
        return super().figures(comparison, effect) | windows


def _influences(sample: StudySample, effects: Sequence[Effect]) -> tuple[list[Floats], Clusters]:
    """Return each effect's terms for the same units, and those units' clusters."""
    influences = [np.asarray(effect.fit.influence) for effect in effects]
    if all(effect.rows is effects[0].rows for effect in effects):
        return influences, sample.clusters.take(effects[0].rows)

    def spread(rows: Codes, values: Floats) -> Floats:
        column = np.zeros(len(sample.recommended))
        column[rows] = values
        release()
        return column

    used = np.zeros(len(sample.recommended), dtype=bool)
    for effect in effects:
        used[effect.rows] = True
    rows = stash(np.flatnonzero(used))
    return [
        stash(gather(spread(effect.rows, each), rows)) for effect, each in zip(effects, influences, strict=True)
    ], sample.clusters.take(rows)


def joint_covariance(sample: StudySample, effects: Sequence[Effect]) -> Floats:
    """Return the covariance of estimates that may share units or clusters. Each keeps its own error, above 0."""
    errors = np.array([effect.fit.std_error for effect in effects])
    if len(effects) == 1:
        return errors[None] ** 2
    terms, clusters = _influences(sample, effects)
    covariance = clusters.covariance(terms)
    if not (np.diag(covariance) > 0).all():
        return np.diag(errors**2)
    return correlations(covariance) * errors * errors[:, None]


def disagreement(sample: StudySample, first: Effect, second: Effect) -> float:
    """Return the t-ratio of the gap between two estimates of one effect, or 0 if it is small beside their error."""
    gap = second.fit.estimate - first.fit.estimate
    terms, clusters = _influences(sample, [first, second])
    variance = clusters.variance(terms[1] - terms[0])
    return float(gap / np.sqrt(variance)) if variance > 0 and abs(gap) > first.fit.std_error / 2 else 0.0
