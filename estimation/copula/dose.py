"""The shape of an amount in the outcome's probits: a line, or a natural cubic spline with `degree` terms."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from dagster_quasi.estimation.inference.grids import Empirical
from dagster_quasi.estimation.inference.sample import Floats

MAX_DEGREE = 8
OUTER_KNOT = 0.025  # the share of the units beyond each outer knot, where the spline is a line
ADDED_TERMS = 2


@dataclass(frozen=True)
class Dose:
    """Functions of the amount that have mean 0 and variance 1 among the units, and are uncorrelated.

    The first is the amount itself, and the others are its bends.
    """

    degree: int
    knots: Sequence[Floats]  # of one spline, or of two
    centre: Floats
    mixture: Floats

    @classmethod
    def of(cls, amounts: Floats, weights: Floats, degree: int, *, widened: bool = False) -> "Dose":
        """If `widened`, the last columns are shapes that `degree` terms can't take, for a test of fit."""
        sample = Empirical.of(amounts, weights)
        knots = [_knots(sample, each) for each in (degree, degree + ADDED_TERMS)[: 1 + widened]]
        raw = _splines(sample.values, knots)
        centre = sample.shares @ raw
        scaled = (raw - centre) * np.sqrt(sample.shares)[:, None]
        own, axes = max(len(knots[0]) - 1, 1), np.eye(len(centre))
        mixture = _whitened(scaled, axes[:, :1])
        mixture = _extended(scaled, mixture, _whitened(scaled, axes[:, :own]), own - 1)
        if widened:
            mixture = _extended(scaled, mixture, _whitened(scaled, axes[:, own:]), ADDED_TERMS)
        return cls(degree, knots, centre, mixture)

    def __len__(self) -> int:
        return int(self.mixture.shape[1])

    def columns(self, amounts: Floats) -> Floats:
        return (_splines(amounts, self.knots) - self.centre) @ self.mixture


def _knots(sample: Empirical, degree: int) -> Floats:
    return np.unique(sample.quantiles(np.linspace(OUTER_KNOT, 1 - OUTER_KNOT, degree + 1)))


def _splines(amounts: Floats, knot_sets: Sequence[Floats]) -> Floats:
    """Return, for each set of knots, the amount and the truncated powers of a natural cubic spline."""
    columns = []
    for knots in knot_sets:
        span = np.ptp(knots) or 1.0
        u, places = (amounts - knots[0]) / span, (knots - knots[0]) / span
        cubes = [np.maximum(u - place, 0) ** 3 for place in places]
        bends = [(cube - cubes[-1]) / (1 - place) for cube, place in zip(cubes[:-1], places, strict=False)]
        columns += [u, *(bend - bends[-1] for bend in bends[:-1])]
    return np.column_stack(columns)


def _extended(scaled: Floats, mixture: Floats, richer: Floats, count: int) -> Floats:
    """Add to an orthonormal `mixture` up to `count` shapes of a `richer` one: those that it lacks most."""
    left = richer - mixture @ ((scaled @ mixture).T @ (scaled @ richer))
    _, sizes, axes = np.linalg.svd(scaled @ left, full_matrices=False)
    new = np.flatnonzero(sizes > 0.1)[:count]
    return np.hstack([mixture, left @ axes[new].T / sizes[new]])


def _whitened(scaled: Floats, chosen: Floats) -> Floats:
    """Return mixtures of the `chosen` columns that are orthonormal, leaving out what only repeats."""
    lengths = np.linalg.norm(scaled @ chosen, axis=0)
    chosen = chosen[:, lengths > 0] / lengths[lengths > 0]
    if not chosen.size:
        return chosen
    _, sizes, axes = np.linalg.svd(scaled @ chosen, full_matrices=False)
    return chosen @ axes[sizes > 1e-7].T / sizes[sizes > 1e-7]
