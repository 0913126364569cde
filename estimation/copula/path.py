"""One model fitted at every point of the outcome's grid, from the middle outwards."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Protocol

import numpy as np

from dagster_quasi.estimation.copula.newton import Fit, Likelihood, maximize, shift
from dagster_quasi.estimation.copula.sample import OutcomeSample, Units
from dagster_quasi.estimation.inference.grids import Grid
from dagster_quasi.estimation.inference.sample import Codes, Flags, Floats

# How a point's fit went: the `fit` column of `distributions`.
CONVERGED, SPARSE, BOUNDARY, SEPARATED, FAILED = "converged", "sparse", "boundary", "separated", "not_converged"
NEGLIGIBLE = 0.05  # a fault that touches a smaller share of the units doesn't spoil an average over them
MAX_DEPENDENCE = 0.99  # beyond this, a correlation has run to ±1
STALLED_DEPENDENCE = 0.9  # or beyond this, if the likelihood has gone flat on the way
MIN_EVENTS, EVENTS_PER_COLUMN = 5, 3  # units needed on each side of a point, at two instrument values
AMPLE = 5  # times the least number of events: a fault with this many isn't put down to chance


class Model(Protocol):
    sample: OutcomeSample
    units: Units
    constant: Floats
    instrumented: bool

    def dependence(self, coefficients: Floats) -> Floats | None: ...

    def likelihood(self, response: Flags) -> Likelihood: ...

    def on_covariates(self, directions: Floats) -> Floats: ...


@dataclass(frozen=True, kw_only=True)
class Step:
    points: Codes  # the grid points that split the units in the same way
    fit: Fit
    status: str
    ample: bool  # it has plenty of units on both sides
    held: bool  # only the constant was fitted; the rest comes from a point nearer the middle
    culprit: str | None  # a covariate that separates the outcome


def counts_below(model: Model, grid: Grid) -> Codes:
    return np.searchsorted(model.sample.outcome[model.units.members], grid.points, side="right")


def at_boundary(sample: OutcomeSample, dependence: Floats, limit: float = MAX_DEPENDENCE) -> bool:
    return bool(sample.shares @ (np.abs(dependence) > limit) > NEGLIGIBLE)


def walk(model: Model, grid: Grid) -> Iterator[Step]:
    """Fit each point that has units on both sides.

    In a tail, one instrument value may have next to no units beyond the point. The likelihood is then greatest at
    a dependence of ±1, with a CDF that can be anywhere, and sorting would spread that error over the whole curve. So
    such a point keeps the last well-supported point's slopes and dependence, and is marked.
    """
    counts, size = counts_below(model, grid), len(model.units.members)
    splits = np.unique(counts[(counts > 0) & (counts < size)])
    if not len(splits):
        return
    support = _events(model, splits) / max(MIN_EVENTS, EVENTS_PER_COLUMN * model.sample.x.shape[1])
    position = np.arange(size)

    def attempt(place: int, start: Floats) -> tuple[Fit, str, str | None]:
        return _diagnosed(model, maximize(model.likelihood(position < splits[place]), start))

    middle = int(support.argmax())
    first, first_status, culprit = attempt(middle, 0 * model.constant)
    status = SPARSE if support[middle] < 1 and first_status == CONVERGED else first_status
    points = np.flatnonzero(counts == splits[middle])
    yield Step(points=points, fit=first, status=status, ample=True, held=False, culprit=culprit)
    for places in (range(middle + 1, len(splits)), range(middle - 1, -1, -1)):
        anchor, start, sound = first, first.coefficients, first_status == CONVERGED
        for place in places:
            fit, status, culprit = anchor, SPARSE, None
            if support[place] >= 1:
                fit, status, culprit = attempt(place, start * sound)
            held = status == SPARSE or (status != CONVERGED and sound and support[place] < AMPLE)
            if held:
                fit = shift(model.likelihood(position < splits[place]), anchor, model.constant)
            elif status == CONVERGED or not sound:
                anchor = fit if support[place] >= AMPLE or not sound else anchor
                start, sound = fit.coefficients, status == CONVERGED
            points = np.flatnonzero(counts == splits[place])
            yield Step(points=points, fit=fit, status=status, ample=support[place] >= AMPLE, held=held, culprit=culprit)


def _diagnosed(model: Model, fit: Fit) -> tuple[Fit, str, str | None]:
    """Add a fit's status, and any covariate that separates the outcome. Without an instrument, that does no harm."""
    share, culprit = model.sample.undetermined(model.on_covariates(fit.flat))
    flat, dependence = model.instrumented and share > NEGLIGIBLE, model.dependence(fit.coefficients)
    limit = STALLED_DEPENDENCE if flat else MAX_DEPENDENCE
    if dependence is not None and at_boundary(model.sample, dependence, limit):
        return fit, BOUNDARY, culprit
    if flat and culprit:
        return fit, SEPARATED, culprit
    return fit, CONVERGED if fit.converged and not flat else FAILED, culprit


def _events(model: Model, splits: Codes) -> Codes:
    """Return the units on the thinner side of each split, at the second best of the instrument's values."""
    arms = model.sample.instrument[model.units.members] * model.instrumented
    events = []
    for arm in np.unique(arms):
        positions = np.flatnonzero(arms == arm)
        below = np.searchsorted(positions, splits)
        events.append(np.minimum(below, len(positions) - below))
    return np.sort(events, axis=0)[-min(2, len(events))]
