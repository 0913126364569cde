"""Which distributions the instrument identifies in a sample, and their fits."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import pairwise

import numpy as np

from dagster_quasi.estimation.copula.continuous import dose_curves
from dagster_quasi.estimation.copula.curves import Curve, exogenous_curves, switched_curves
from dagster_quasi.estimation.copula.discrete import level_curve
from dagster_quasi.estimation.copula.dose import Dose
from dagster_quasi.estimation.copula.first_stage import Threshold
from dagster_quasi.estimation.copula.probit import Probit
from dagster_quasi.estimation.copula.sample import OutcomeSample
from dagster_quasi.estimation.copula.shape import Shape
from dagster_quasi.estimation.copula.treatment import Contrast, Treatment, contrast_name
from dagster_quasi.estimation.inference.checks import WEAK_F
from dagster_quasi.estimation.inference.grids import Grid
from dagster_quasi.estimation.inference.sample import Flags, Floats


@dataclass(frozen=True, kw_only=True)
class Estimand:
    """One population's potential outcomes. A contrast with a treatment that has no curve isn't identified."""

    method: str
    population: str
    curves: Mapping[float, Curve]
    contrasts: Mapping[str, Contrast]
    span_influence: Floats | float = 0.0  # of d − d′, where that is a mean amount
    response: Sequence[Curve] = ()  # at the compared treatments and at some others, to be drawn

    @property
    def identified(self) -> dict[str, Contrast]:
        return {name: pair for name, pair in self.contrasts.items() if set(pair) <= self.curves.keys()}


class Identification:
    """The fits for one outcome."""

    def __init__(
        self, sample: OutcomeSample, grid: Grid, treatment: Treatment, *, saturated: bool, degree: int | str
    ) -> None:
        self.sample, self.grid, self.treatment, self._saturated = sample, grid, treatment, saturated
        self._degree = degree
        self.arms = list(range(len(sample.instrument_values)))
        self.thresholds = {cut: Threshold.fit(sample, cut, saturated=saturated) for cut in treatment.cuts}
        self._contrasts = {contrast_name(pair): pair for pair in treatment.contrasts}
        amounts = [sample.treatment[sample.instrument == arm] for arm in self.arms]
        self.sharp = all(np.ptp(each) == 0 for each in amounts)
        # One-sided: every instrument value but one leaves all its units at the least treatment, or at the greatest.
        self.fixed: float | None = None
        self._fixed_arms: list[int] = []
        for end in (sample.treatment.max(), sample.treatment.min()):
            arms = [arm for arm in self.arms if (amounts[arm] == end).all()]
            if len(arms) == len(self.arms) - 1 and not self.sharp:
                self.fixed, self._fixed_arms = float(end), arms

    @cached_property
    def estimands(self) -> list[Estimand]:
        """Return every population's instrumented fits, and last the fits that take the treatment as exogenous."""
        if self.fixed is not None:
            return self._one_sided(self.fixed)
        exogenous = Estimand(method="exogenous", population="all", curves=self._exogenous(), contrasts=self._contrasts)
        if self.sharp:
            return [exogenous]
        shown = [d for d in self.treatment.shown if self.thresholds[d].f_statistic >= WEAK_F]
        curves = self._instrumented(self.arms, shown)
        compared = {d: curve for d, curve in curves.items() if d in self.treatment.levels}
        everyone = replace(exogenous, method="ate", curves=compared, response=list(curves.values()))
        if self.treatment.kind != "binary" or not everyone.identified:
            return [everyone, exogenous]
        low, high = self.treatment.levels
        treated = replace(everyone, method="att", population="treated", curves=self._switched(curves[low], high))
        untreated = replace(everyone, method="atu", population="untreated", curves=self._switched(curves[high], low))
        return [everyone, treated, untreated, exogenous]

    def _switched(self, everyone: Curve, received: float) -> dict[float, Curve]:
        """Return both outcomes of the units that `received` one level, from everyone's outcome at the other."""
        plain = replace(everyone, dependence=None, dependence_influence=None)
        members = self.sample.treatment == received
        return _by_treatment(switched_curves(self.sample, self.grid, plain, members, received))

    @cached_property
    def shape(self) -> Shape | None:
        """How an amount enters the outcome's probits, if it does."""
        levels, members = self._dosed()
        if not levels or self.fixed is not None:
            return None
        arms = [] if self.sharp else np.unique(self.sample.instrument[members]).tolist()
        return Shape.of(self.sample, members, self._degree, lambda dose: self._outcome_model(arms, dose, True))

    def _outcome_model(self, arms: Sequence[int], dose: Dose, separate_bends: bool = False) -> Probit:
        members, saturated = self._dosed()[1], self._saturated
        return Probit(self.sample, members, arms=arms, saturated=saturated, dose=dose, separate_bends=separate_bends)

    @property
    def used_thresholds(self) -> list[Threshold]:
        """The thresholds whose shift identifies a distribution."""
        if self.treatment.discrete:
            return list(self.thresholds.values())
        if self.fixed is not None:
            return [self._edge(self.fixed)]
        return [self.thresholds[level] for level in self.treatment.levels]

    def pairwise(self) -> list[dict[float, Curve]]:
        """Return the fits from each pair of instrument values that are neighbours in their effect on the treatment."""
        if len(self.arms) < 3 or self.sharp or self.fixed is not None:
            return []
        order = np.argsort(np.sum([threshold.cdf for threshold in self.thresholds.values()], axis=0), kind="stable")
        return [self._instrumented(sorted(pair)) for pair in pairwise(order.tolist())]

    def _masses(self) -> list[float]:
        """The levels that get the discrete model."""
        censored = self.treatment.kind == "censored"
        return [d for d in self.treatment.levels if self.treatment.discrete or (censored and d == self.treatment.least)]

    def _dosed(self) -> tuple[list[float], Flags]:
        """The levels that get the continuous model, and the units that it is fitted to."""
        members = (self.sample.treatment > self.treatment.least) | (self.treatment.kind != "censored")
        return [level for level in self.treatment.levels if level not in self._masses() and members.any()], members

    def _instrumented(self, arms: Sequence[int], also: Sequence[float] = ()) -> dict[float, Curve]:
        sample, grid, curves = self.sample, self.grid, []
        for level in self._masses():
            present = np.intersect1d(sample.instrument[sample.treatment == level], arms).tolist()
            if len(present) > 1:
                thresholds = list(self.thresholds.values()) if self.treatment.discrete else [self.thresholds[level]]
                curves.append(level_curve(sample, grid, thresholds, level, present))
        levels, members = self._dosed()
        present = np.intersect1d(sample.instrument[members], arms).tolist()
        thresholds = [self.thresholds[d] for d in [*levels, *also]]
        moved = [each for each in thresholds if len(each.selectors.keys() & set(present)) > 1]
        if moved and self.shape:
            curves += dose_curves(self._outcome_model(present, self.shape.dose), grid, moved)
        return _by_treatment(curves)

    def _exogenous(self) -> dict[float, Curve]:
        sample, curves = self.sample, []
        for level in self._masses():
            if (members := sample.treatment == level).any():
                curves += exogenous_curves(sample, self.grid, members, [level])
        levels, members = self._dosed()
        if self.shape:
            curves += exogenous_curves(sample, self.grid, members, levels, self.shape.dose)
        return _by_treatment(curves)

    def _edge(self, fixed: float) -> Threshold:
        """Return the threshold between the treatment `fixed` and all the others."""
        below = self.sample.treatment[self.sample.treatment < fixed]
        cut = float(below.max()) if len(below) else fixed
        return self.thresholds.get(cut) or Threshold.fit(self.sample, cut, saturated=self._saturated)

    def _one_sided(self, fixed: float) -> list[Estimand]:
        """Compare the units that left the treatment `fixed` with how they would have fared at it.

        The instrument values that keep everyone there show that outcome's distribution, so this needs no copula.
        """
        sample, grid = self.sample, self.grid
        others = sample.treatment != fixed
        weights = sample.weights * others / (sample.weights @ others)
        amounts = sample.treatment[others]
        amount = float(amounts[0] if np.ptp(amounts) == 0 else weights @ sample.treatment)
        (everyone,) = exogenous_curves(sample, grid, np.isin(sample.instrument, self._fixed_arms), [fixed])
        selection = level_curve(sample, grid, [self._edge(fixed)], fixed, self.arms)
        dependence = np.where(selection.reliable, np.asarray(selection.dependence), np.nan)
        everyone = replace(
            everyone, dependence=dependence, dependence_influence=selection.dependence_influence, ample=selection.ample
        )
        name = f"any-{fixed:g}" if amount > fixed else f"{fixed:g}-less"
        pair = (max(amount, fixed), min(amount, fixed))
        moved = Estimand(
            method="att" if amount > fixed else "atu",
            population="treated" if amount > fixed else "untreated",
            curves=_by_treatment(switched_curves(sample, grid, everyone, others, amount)),
            contrasts=self._contrasts if self.treatment.kind == "binary" else {name: pair},
            span_influence=np.sign(amount - fixed) * sample.groups.sums(weights * (sample.treatment - amount)),
        )
        naive = [
            *exogenous_curves(sample, grid, ~others, [fixed]),
            *exogenous_curves(sample, grid, others, [amount]),
        ]
        return [
            Estimand(method="ate", population="all", curves={}, contrasts=self._contrasts),
            moved,
            replace(moved, method="exogenous", population="all", curves=_by_treatment(naive)),
        ]


def _by_treatment(curves: Sequence[Curve]) -> dict[float, Curve]:
    return {curve.treatment: curve for curve in sorted(curves, key=lambda curve: curve.treatment)}
