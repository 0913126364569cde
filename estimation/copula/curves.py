"""A potential outcome's CDF and mean with their influence functions, before any draws are made."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy.special import ndtr

from dagster_quasi.estimation.copula.bivariate import normal_pdf
from dagster_quasi.estimation.copula.dose import Dose
from dagster_quasi.estimation.copula.path import (
    BOUNDARY,
    CONVERGED,
    SPARSE,
    Model,
    Step,
    at_boundary,
    counts_below,
    walk,
)
from dagster_quasi.estimation.copula.probit import Probit
from dagster_quasi.estimation.copula.sample import OutcomeSample
from dagster_quasi.estimation.inference.grids import Grid
from dagster_quasi.estimation.inference.sample import Codes, Flags, Floats

ROWS_AT_ONCE = 8192
DOSE_EVENTS = 25  # the units that would lie beyond a point if all had the dose; about a fifth have one near it


@dataclass(frozen=True, kw_only=True)
class Curve:
    treatment: float
    raw: Floats  # the CDF at the grid's points, and then the mean
    influence: Floats  # groups × the same
    ordered: Floats  # the CDF, sorted for each covariate row before it is averaged
    status: np.ndarray  # how each point's fit went
    proportions: bool = True  # the CDF is within 0..1 by construction
    culprits: frozenset[str] = frozenset()  # covariates that separate the outcome somewhere
    dependence: Floats | None = None  # NaN where it wasn't fitted
    dependence_influence: Floats | None = None
    ample: Flags | bool = True  # the point has units enough to test its dependence
    doubt: Floats | float = 0.0  # at each point, the standard error of the dependence that the CDF rests on

    @property
    def reliable(self) -> Flags:
        return self.status == CONVERGED


@dataclass(frozen=True, kw_only=True)
class Conditional:
    """What one fit says for each row of `sample.x`: the CDF and, with an instrument, the dependence, as columns."""

    values: Floats
    gradients: Floats  # of their averages, with respect to the fit's coefficients
    carried: Floats | float = 0.0  # the first stage's direct influence on those averages


@dataclass(frozen=True)
class Target:
    """How to read the outcome at one treatment off a model's coefficients."""

    treatment: float
    cdf: Callable[[Floats, slice], Floats]  # at some rows of `sample.x`, for each column of coefficients
    conditional: Callable[[Floats], Conditional]
    dosed: bool = False  # the model covers other treatments too, so its events may all lie far from this one


def fit_curves(model: Model, grid: Grid, targets: Sequence[Target]) -> list[Curve]:
    """Fit the model along the grid, and average each target over the covariates."""
    tracks = [_Track(model, grid, target) for target in targets]
    for step in walk(model, grid):
        found = [target.conditional(step.fit.coefficients) for target in targets]
        influence = step.fit.influence(np.hstack([each.gradients for each in found]))
        for track, conditional, own in zip(tracks, found, np.hsplit(influence, len(tracks)), strict=True):
            track.record(step, conditional, own)
    return [track.curve() for track in tracks]


class _Track:
    """One target's estimates, filled in as the grid is walked."""

    def __init__(self, model: Model, grid: Grid, target: Target) -> None:
        self._model, self._grid, self._target = model, grid, target
        self._fitted, self._ample = np.zeros((2, len(grid)), dtype=bool)
        self._status = np.where(grid.points >= model.sample.outcome[-1], CONVERGED, SPARSE).astype(object)
        self._coefficients = np.zeros((len(model.constant), len(grid)))
        self._values = np.array([counts_below(model, grid) > 0, np.full(len(grid), np.nan)])  # CDF, dependence
        self._influence = np.zeros((1 + model.instrumented, len(grid), len(model.sample.groups)))
        self._culprits: set[str] = set()

    def record(self, step: Step, conditional: Conditional, fit_influence: Floats) -> None:
        sample, points = self._model.sample, step.points
        means, influence = sample.average(conditional.values)
        influence += fit_influence + conditional.carried
        for column in range(1 if step.held else len(means)):
            self._values[column, points], self._influence[column, points] = means[column], influence[:, column]
        extreme = step.status == CONVERGED and len(means) > 1 and at_boundary(sample, conditional.values[:, 1])
        self._status[points] = BOUNDARY if extreme else step.status
        if self._target.dosed and min(means[0], 1 - means[0]) * len(self._model.units.members) < DOSE_EVENTS:
            self._status[points] = SPARSE
        self._fitted[points], self._coefficients[:, points] = True, step.fit.coefficients[:, None]
        self._ample[points] = step.ample
        self._culprits |= {step.culprit} if step.culprit else set()

    def curve(self) -> Curve:
        model, grid, fitted, (cdf, dependence) = self._model, self._grid, self._fitted, self._values
        ordered = cdf.copy()
        ordered[fitted] = _sorted_average(model.sample, self._target, self._coefficients[:, fitted], grid.shown[fitted])
        raw, influence = _with_mean(model.sample, grid, model.units.members, cdf, self._influence[0].T)
        return Curve(
            treatment=self._target.treatment,
            raw=raw,
            influence=influence,
            ordered=ordered,
            status=self._status,
            ample=self._ample,
            doubt=self._doubt(),
            culprits=frozenset(self._culprits),
            dependence=dependence if model.instrumented else None,
            dependence_influence=self._influence[1].T.copy() if model.instrumented else None,
        )

    def _doubt(self) -> Floats | float:
        """On Fisher's scale, and at most 1. A point with no dependence of its own takes its neighbours'."""
        if not len(known := np.flatnonzero(np.abs(self._values[1]) < 1)):
            return 0.0
        std_errors = np.array([self._model.sample.groups.std_error(self._influence[1, point]) for point in known])
        return np.interp(
            np.arange(len(self._grid)), known, np.minimum(std_errors / (1 - self._values[1, known] ** 2), 1)
        )


def _sorted_average(sample: OutcomeSample, target: Target, coefficients: Floats, shown: Flags) -> Floats:
    """Sort each covariate row's CDF and average. Shown points are sorted among themselves, as they were asked for."""
    total = np.zeros(coefficients.shape[1])
    for start in range(0, len(sample.x), ROWS_AT_ONCE):
        rows = slice(start, start + ROWS_AT_ONCE)
        cdf = target.cdf(coefficients, rows)
        ordered = np.sort(cdf, axis=1)
        ordered[:, shown] = np.sort(cdf[:, shown], axis=1)
        total += sample.shares[rows] @ ordered
    return total


def _with_mean(
    sample: OutcomeSample, grid: Grid, members: Codes, cdf: Floats, influence: Floats
) -> tuple[Floats, Floats]:
    """Append the mean: each cell's probability times the members' own mean in it, so no tail is cut off."""
    outcome, weights = sample.outcome[members], sample.weights[members]
    cells = grid.cells(outcome)
    totals = np.bincount(cells, weights, len(grid) + 1)
    means = np.divide(
        np.bincount(cells, weights * outcome, len(totals)), totals, out=grid.ends.copy(), where=totals > 0
    )
    masses = np.diff(cdf, prepend=0.0, append=1.0)
    within = sample.groups.take(members).sums(masses[cells] * weights * (outcome - means[cells]) / totals[cells])
    return np.append(cdf, masses @ means), np.column_stack([influence, within - influence @ np.diff(means)])


def exogenous_curves(
    sample: OutcomeSample, grid: Grid, members: Flags, treatments: Sequence[float], dose: Dose | None = None
) -> list[Curve]:
    """Distribution regression among the `members`, averaged over everyone's covariates. It uses no instrument."""
    model = Probit(sample, members, dose=dose)

    def target(treatment: float) -> Target:
        selector = model.selector(treatment=treatment)

        def conditional(coefficients: Floats) -> Conditional:
            index = sample.x @ (selector @ coefficients)
            gradient = (sample.shares * normal_pdf(index)) @ sample.x @ selector
            return Conditional(values=ndtr(index)[:, None], gradients=gradient[:, None])

        def cdf(coefficients: Floats, rows: slice) -> Floats:
            return ndtr(sample.x[rows] @ selector @ coefficients)

        return Target(treatment, cdf, conditional, dosed=dose is not None)

    return fit_curves(model, grid, [target(treatment) for treatment in treatments])


def switched_curves(sample: OutcomeSample, grid: Grid, everyone: Curve, others: Flags, treatment: float) -> list[Curve]:
    """Return the `others`' outcomes at the treatment of `everyone`'s curve, which they didn't get, and as observed.

    Everyone's distribution is a mixture of theirs and that of the remaining units, which is observed.
    """
    share = sample.weights @ others / len(sample)
    share_influence = sample.groups.sums(sample.weights * (others - share) / len(sample))[:, None]
    (rest, rest_influence), (own, own_influence) = _joint(sample, grid, ~others), _joint(sample, grid, others)
    raw, observed = (everyone.raw - rest) / share, own / share
    influence = (everyone.influence - rest_influence - share_influence * raw) / share
    below = np.searchsorted(sample.outcome[others], grid.points, side="right")
    enough = (np.minimum(below, others.sum() - below) >= 10) | (grid.points >= sample.outcome[-1])
    return [
        replace(everyone, raw=raw, influence=influence, ordered=raw[:-1], proportions=False),
        Curve(
            treatment=treatment,
            raw=observed,
            influence=(own_influence - share_influence * observed) / share,
            ordered=observed[:-1],
            status=np.where(enough, CONVERGED, SPARSE),
        ),
    ]


def _joint(sample: OutcomeSample, grid: Grid, members: Flags) -> tuple[Floats, Floats]:
    """Return the means of 1{Y ≤ y, member} at each point and of Y·1{member}, with their influence."""
    weights = sample.weights / len(sample)
    groups, cells = sample.groups, grid.cells(sample.outcome)
    below = groups.table(cells, weights * members, len(grid) + 1).toarray().cumsum(axis=1)
    below[:, -1] = groups.sums(weights * members * sample.outcome)
    means = np.bincount(cells, weights * members, len(grid) + 1).cumsum()
    means[-1] = (weights * members) @ sample.outcome
    return means, below - np.outer(groups.sums(weights), means)
