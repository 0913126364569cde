"""An estimated distribution of a potential outcome: its rearrangement, its band and its quantiles."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy.special import expit, logit

from dagster_quasi.estimation.inference.bands import robust_std_errors
from dagster_quasi.estimation.inference.grids import Grid
from dagster_quasi.estimation.inference.sample import Flags, Floats

# With more of its draws than this on a mass point or off the grid, a quantile is far from normal.
STRAY_DRAWS = 0.2
LONG_TAIL = 2 * 2.326  # standard errors: twice what 98% of normal draws stay within


def rearrange(values: Floats) -> Floats:
    """Make a CDF of estimates along the last axis: sorted, and within 0..1."""
    return np.sort(values, axis=-1).clip(0, 1)


def long_tailed(errors: Floats, std_errors: Floats) -> Flags:
    """Say where a quantile's draws go far beyond its standard error, as they do beside a gap in the outcome."""
    return np.mean(np.abs(errors) > LONG_TAIL * std_errors, axis=0) > 0.02


@dataclass(frozen=True, kw_only=True)
class Cdf:
    """Estimates of a CDF at the points of a grid, with their bootstrap `errors` (draws × points)."""

    values: Floats  # not yet rearranged
    errors: Floats
    reliable: Flags  # the error there is close to normal
    proportions: bool = False  # the values can't leave 0..1, so their errors shrink towards its ends

    @cached_property
    def std_errors(self) -> Floats:
        return robust_std_errors(self.errors)

    @cached_property
    def largest_t(self) -> Floats:
        """Each draw's largest |t| over the reliable points."""
        varies = self.reliable & (self.std_errors > 0)
        return np.abs(self.errors[:, varies] / self.std_errors[varies]).max(axis=1, initial=0.0)

    def take(self, points: Flags) -> "Cdf":
        if points.all():
            return self
        return replace(self, values=self.values[points], errors=self.errors[:, points], reliable=self.reliable[points])

    def band(self, critical: float) -> tuple[Floats, Floats]:
        """Return a band of `critical` standard errors.

        A point that isn't reliable gets the bounds that its reliable neighbours imply, since a CDF never falls.
        """
        low, high = np.zeros(len(self.values)), np.ones(len(self.values))
        margin = critical * self.std_errors[self.reliable]
        values = self.values[self.reliable]
        bounds = np.array([values - margin, values + margin])
        if self.proportions:  # near 0 or 1, a symmetric band is too short on the inner side
            inner = values.clip(1e-12, 1 - 1e-12)
            inward = expit(logit(inner) + np.outer([-1, 1], margin / (inner * (1 - inner))))
            bounds = np.where(np.array([values > 0.5, values < 0.5]) & (margin > 0), inward, bounds)
        low[self.reliable], high[self.reliable] = rearrange(bounds)
        low, high = np.maximum.accumulate(low), np.minimum.accumulate(high[::-1])[::-1]
        estimate = rearrange(self.values)
        return np.minimum(low, estimate), np.maximum(high, estimate)


@dataclass(frozen=True, kw_only=True)
class Quantiles:
    """Quantiles (NaN beyond the grid) with their bootstrap `errors`."""

    values: Floats
    errors: Floats
    regular: Flags  # the draws can be trusted; elsewhere, intervals come from inverting the CDF's
    massed: Flags  # it sits on a mass point
    stretch: tuple[Floats | float, Floats | float] = (1.0, 1.0)  # of the band's lower and upper half, for skew

    @classmethod
    def of(cls, grid: Grid, cdf: Cdf, probabilities: Floats) -> "Quantiles":
        """Invert the CDF, and each draw of it."""
        values, cells = grid.invert(rearrange(cdf.values), probabilities)
        drawn, drawn_cells = grid.invert(rearrange(cdf.values + cdf.errors), probabilities)
        strays = (grid.atoms[drawn_cells] | grid.outside(drawn_cells)).mean(axis=0)
        ends = np.pad(cdf.reliable, 1)
        regular = (strays <= STRAY_DRAWS) & (ends[cells] | ends[cells + 1]) & ~grid.outside(cells)
        regular &= ~long_tailed(drawn - values, robust_std_errors(drawn))
        known = np.where(grid.outside(cells), np.nan, values)
        return cls(values=known, errors=drawn - values, regular=regular, massed=grid.atoms[cells] & ~regular)


@dataclass(frozen=True, kw_only=True)
class Potential:
    """All that is estimated about the outcome at one treatment, for one population."""

    treatment: float
    raw: Floats  # the CDF before any sorting or clipping
    cdf: Cdf
    quantiles: Quantiles
    mean: float
    mean_std_error: float
