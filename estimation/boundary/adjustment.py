"""Takes out of a variable what the inputs, controls and fixed effects explain. That part has no jump."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import cache, cached_property
from itertools import chain, combinations_with_replacement

import numpy as np

from dagster_quasi.estimation.boundary.sides import Pair, Recent, Sides
from dagster_quasi.estimation.errors import NotEstimable
from dagster_quasi.estimation.inference.absorption import FixedEffects
from dagster_quasi.estimation.inference.normal import robust_spread
from dagster_quasi.estimation.inference.sample import Codes, Floats, known
from dagster_quasi.estimation.spill import blocks, gather, joined, stash

_MOST_MULTIPLIED = 5  # inputs
_CURVES, _JUMP = 6, 1  # the terms of both sides' quadratics, and the place of the side's own constant
_COLLINEAR, _DISTANCE_ITSELF = 1e-10, 1e-3  # shares of a term's variance that others leave
_UNITS_PER_TERM = 50
_BLOCK, _MOST_BLOCKS = 32_768, 32  # of units whose terms are in memory at once


@dataclass(frozen=True)
class Covariates:
    """Columns of all units. `inputs` are already compressed by `tame`."""

    inputs: Sequence[Floats] = ()
    controls: Sequence[Floats] = ()
    effects: Sequence[Codes] = ()

    def __bool__(self) -> bool:
        return len(self.inputs) > 1 or bool(self.controls) or bool(self.effects)


def tame(values: Floats, rows: Codes) -> Floats:
    """Return asinh((x − median)/spread), which outliers can't stretch. A missing value counts as the median."""
    placed = known(gather(values, rows))
    centre, spread = robust_spread(placed) if len(placed) > 1 else (0.0, 0.0)

    def compressed(part: Floats) -> Floats:
        tamed = part - centre
        tamed /= spread or 1.0
        np.arcsinh(tamed, out=tamed)
        tamed[np.isnan(tamed)] = 0
        return tamed

    return np.asarray(joined(compressed(values[part]) for part in blocks(len(values))))


class Adjustment:
    """The regression, in one window, on the covariates and on each side's quadratic in the distance."""

    def __init__(self, sides: Sides, covariates: Covariates, window: float) -> None:
        self.sides, self.covariates, self.window = sides, covariates, window
        self.rows, self.kernel = sides.rows(window), np.concatenate([side.kernel(window) for side in sides])
        self._root = np.sqrt(self.kernel)
        groups = [gather(codes, self.rows) for codes in covariates.effects]
        self._effects = FixedEffects(groups, self.kernel) if groups else None
        self._centres = [
            float(np.average(gather(each, self.rows), weights=self.kernel)) for each in covariates.controls
        ]
        self._inputs = self._informative()
        self._terms = _CURVES + sum(1 for _ in self._features(self.rows[:1]))
        sizes: list[float] = []

        def scaled_terms() -> Iterator[Floats]:
            for column in chain(self._quadratics(), self._features(self.rows)):
                sizes.append(float(self.kernel @ column**2))
                yield self._within(column)

        self._scaled = joined(scaled_terms(), self._terms * len(self.rows)).reshape(self._terms, -1)
        gram = np.sum([self._scaled[:, part] @ self._scaled[:, part].T for part in blocks(len(self.rows))], axis=0)
        self._kept = _independent(gram, sizes)
        if _JUMP not in self._kept:
            raise NotEstimable("near the boundary, the fixed effects absorb the decision")
        if len(self.rows) <= 2 * len(self._kept):
            raise NotEstimable(f"{len(self.rows):,} units near the boundary are too few for its adjustment")
        self._curves = np.array(list(self._quadratics())) if self._effects else None
        lengths, kept = np.sqrt(np.diag(gram)[self._kept]), np.ix_(self._kept, self._kept)
        self._inverse = np.zeros_like(gram)  # so a term that was left out gets no slope
        self._inverse[kept] = np.linalg.inv(gram[kept] / lengths / lengths[:, None]) / (lengths * lengths[:, None])
        self._applied = Recent()
        self.dropped_controls = [each for each in range(len(self._centres)) if _CURVES + each not in self._kept]

    def _quadratics(self) -> Iterator[Floats]:
        counts = [side.count(self.window) for side in self.sides]
        u = np.concatenate([side.distances[:count] for side, count in zip(self.sides, counts, strict=True)])
        u /= self.window
        above = np.repeat([1.0, 0.0], counts)
        yield from (np.ones(len(u)), above)
        yield from (side * u**power for side in (above, 1 - above) for power in (1, 2))

    def _informative(self) -> list[Floats]:
        """Leave out an input that the distance determines: its terms would only add noise."""
        basis = np.empty((_CURVES, len(self.rows)))
        for row, curve in zip(basis, self._quadratics(), strict=True):
            np.multiply(curve, self._root, out=row)
        inverse, kept = np.linalg.pinv(basis @ basis.T, hermitian=True), []
        for column in self.covariates.inputs:
            values = gather(column, self.rows)
            values = (values - np.average(values, weights=self.kernel)) * self._root
            sums = basis @ values
            if sums @ inverse @ sums < (1 - _DISTANCE_ITSELF) * (values @ values):
                kept.append(column)
        return kept

    def _features(self, rows: Codes) -> Iterator[Floats]:
        yield from (
            gather(each, rows) - centre for each, centre in zip(self.covariates.controls, self._centres, strict=True)
        )
        yield from (inputs := [gather(column, rows) for column in self._inputs])
        if len(inputs) <= _MOST_MULTIPLIED:
            yield from (left * right for left, right in combinations_with_replacement(inputs, 2))

    def _within(self, values: Floats) -> Floats:
        return (self._effects.residual(values) if self._effects else values) * self._root

    def applied(self, column: Floats, window: float = np.inf) -> Pair:
        """Return a column's values within a window, less the covariates' part. Their level stays as it was."""
        reader = cache(lambda: self._reader(column))
        return self._applied.values(self.sides, column, window, lambda rows: reader()(rows))

    def _reader(self, column: Floats) -> Callable[[Codes], Floats]:
        own = gather(column, self.rows)
        own -= own.mean()
        within = self._within(own)
        slopes = self._inverse @ sum(self._scaled[:, part] @ within[part] for part in blocks(len(own)))
        size = max(_BLOCK, len(column) // _MOST_BLOCKS)

        def explained(rows: Codes) -> Floats:
            total = np.zeros(len(rows))
            for start in range(0, len(rows), size):
                for slope, feature in zip(slopes[_CURVES:], self._features(rows[start : start + size]), strict=True):
                    total[start : start + size] += slope * feature
            return total

        near = explained(self.rows)
        level, effects = np.average(near, weights=self.kernel), []
        if self._effects and self._curves is not None:
            found = self._effects.coefficients(own - near - slopes[:_CURVES] @ self._curves)
            for each, totals, codes in zip(found, self._effects.totals, self.covariates.effects, strict=True):
                centred = np.where(totals > 0, each - np.average(each, weights=totals), 0.0)
                effects.append((np.pad(centred, (0, codes.max() + 1 - len(each))), codes))

        def adjusted(rows: Codes) -> Floats:
            values = gather(column, rows)
            values += level
            values -= explained(rows)
            for each, codes in effects:
                values -= each[gather(codes, rows)]
            return stash(values)

        return adjusted

    @property
    def costly(self) -> bool:
        """Has it so many terms that its own noise counts in the error?"""
        return self._effects is not None or (len(self._kept) - _CURVES) * _UNITS_PER_TERM > len(self.rows)

    def _residual(self, values: Floats) -> Floats:
        within = self._within(values)
        return (within - (self._inverse @ (self._scaled @ within)) @ self._scaled) / self._root

    def carried(self, weights: Floats) -> Floats:
        """Turn a jump's weights on the adjusted values of `rows` into its weights on their raw values."""
        own_jump = self._inverse[_JUMP] @ self._scaled * self._root
        return self.kernel * self._residual(weights / self.kernel) + own_jump

    def errors(self, column: Floats) -> Floats:
        """Return the regression's residuals, enlarged by what fitting it took from them."""
        own = gather(column, self.rows)
        return self._residual(own - own.mean()) * self._inflation

    @cached_property
    def _inflation(self) -> Floats:
        pieces = (self._scaled[:, part] for part in blocks(len(self.rows)))
        kept = 1 - joined(np.einsum("kn,kn->n", self._inverse @ each, each) for each in pieces)
        if self._effects:
            kept *= self._effects.variance_kept(self.sides.clusters.take(self.rows))
        return 1 / np.sqrt(np.maximum(kept, 1e-8))


def _independent(gram: Floats, sizes: Sequence[float]) -> list[int]:
    """Return the terms that earlier ones don't explain, by Gaussian elimination."""
    left, kept = gram.copy(), []
    for position, size in enumerate(sizes):
        if left[position, position] > _COLLINEAR * size:
            kept.append(position)
            left -= np.outer(left[position], left[position]) / left[position, position]
    return kept
