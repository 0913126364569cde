"""The effect at a boundary: the outcome's jump over the treatment's."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from dagster_quasi.estimation.boundary.adjustment import Adjustment, Covariates
from dagster_quasi.estimation.boundary.jump import Jump
from dagster_quasi.estimation.boundary.sides import Pair, Sides
from dagster_quasi.estimation.boundary.windows import Windows, choose_windows
from dagster_quasi.estimation.errors import NotEstimable
from dagster_quasi.estimation.inference.regression import COLLINEAR, IVFit, ratio_fit
from dagster_quasi.estimation.inference.sample import Codes, Flags, Floats


@dataclass(frozen=True)
class Effect:
    """A fit, with the positions of the units to which its `influence` belongs. Only a boundary's has windows."""

    fit: IVFit
    rows: Codes
    windows: Windows | None = None


@dataclass(frozen=True)
class Boundary:
    """The units of one fit. They have every column that is given to it. A `bandwidth` serves as both h and b."""

    sides: Sides
    covariates: Covariates = Covariates()  # noqa: RUF009 - it is frozen
    bandwidth: float | None = None
    rough: bool = False  # the distances depend on a seed

    def where(self, kept: Flags) -> "Boundary":
        sides = self.sides.where(kept)
        return self if sides is self.sides else replace(self, sides=sides)

    @cached_property
    def unadjusted(self) -> "Boundary":
        return replace(self, covariates=Covariates())

    @cached_property
    def adjustment(self) -> Adjustment | None:
        return Adjustment(self.sides, self.covariates, 2 * self.sides.pilot) if self.covariates else None

    def adjustment_for(self, windows: Windows) -> Adjustment | None:
        """A costly adjustment must see every unit that the jump uses, or its fixed effects would be unknown."""
        usual = self.adjustment
        if usual and usual.costly and windows.widest > usual.window:
            return Adjustment(self.sides, self.covariates, windows.widest)
        return usual

    def values(self, column: Floats, adjustment: Adjustment | None, window: float = np.inf) -> Pair:
        return adjustment.applied(column, window) if adjustment else self.sides.values(column, window)

    def windows(self, outcome: Floats) -> Windows:
        pilot = self.sides.pilot
        if self.bandwidth is not None:
            return Windows(self.bandwidth, self.bandwidth)
        values = [each - each[0] for each in self.values(outcome, self.adjustment)]
        return choose_windows(self.sides, values, pilot, rough=self.rough)

    def effect(
        self,
        outcome: Floats,
        treatment: Floats | None,
        jump: Jump | None = None,
        *,
        noiseless: float = COLLINEAR,
    ) -> Effect:
        """Estimate the effect of `treatment`, or without one the outcome's jump, in its own windows or those of `jump`.

        An outcome whose residuals are under the share `noiseless` of its spread is a function of the distance. It
        has no error, and no jump below that share.
        """
        jump = jump or Jump(self.sides, self.windows(outcome))
        adjustment = self.adjustment_for(jump.windows)
        costly = adjustment if adjustment and adjustment.costly else None
        if costly:
            counts = [side.count(costly.window) for side in self.sides]
            padded = [np.pad(each, (0, count - len(each))) for each, count in zip(jump.weights, counts, strict=True)]
            rows, weights = costly.rows, costly.carried(np.concatenate(padded))
        else:
            rows, weights = jump.rows, np.concatenate(jump.weights)
        terms, sizes = np.zeros((len(rows), 1 if treatment is None else 2), order="F"), [1.0, 1.0]
        for place, (column, tolerance) in enumerate([(outcome, noiseless), (treatment, COLLINEAR)]):
            if column is None:
                continue
            raw = self.sides.values(column, jump.windows.widest)
            if all(each.min() == each.max() for each in raw):
                sizes[place] = float(raw[0][0] - raw[1][0])
                continue
            values = adjustment.applied(column, jump.windows.widest) if adjustment else raw
            errors = costly.errors(column) if costly else jump.errors(values)
            sizes[place], negligible = jump.size(values), tolerance * _deviation(*raw)
            if _deviation(errors) > negligible:
                np.multiply(weights, errors, out=terms[:, place])
            elif abs(sizes[place]) <= negligible:
                sizes[place] = 0.0
        if sizes[1] == 0:
            raise NotEstimable("the treatment doesn't change at the boundary")
        clusters = self.sides.clusters.take(rows)
        if clusters.ways and clusters.fewest < 2:
            raise NotEstimable("all units near the boundary are in one cluster")
        fit = ratio_fit(sizes[0], sizes[1], terms, clusters, cautious=True)
        dropped = tuple(adjustment.dropped_controls) if adjustment else ()
        used = sum(jump.sides.counts(jump.windows.line))
        return Effect(replace(fit, n=used, dropped_controls=dropped), rows, jump.windows)


def _deviation(*parts: Floats) -> float:
    """Return the standard deviation of all the values, without joining them."""
    count = sum(map(len, parts))
    mean = sum(part.sum() for part in parts) / count
    return float(np.sqrt(sum(centred @ centred for centred in (part - mean for part in parts)) / count))
