"""Which parts of a rule can change its value inside each unit's ball."""

from collections.abc import Mapping

import numpy as np

from dagster_quasi.estimation.inference.sample import Floats
from dagster_quasi.estimation.rules.expression import COMPARISONS, Expression
from dagster_quasi.estimation.scores import intervals
from dagster_quasi.estimation.scores.anatomy import Anatomy
from dagster_quasi.estimation.scores.intervals import CURVED, Causes, Range
from dagster_quasi.estimation.scores.scan import Scan, Slope
from dagster_quasi.estimation.scores.tangents import combined, tangent

# Distances, as shares of the radius, that differ by less than this are equal: 0.6 − 0.5 is one radius of 0.1.
TOUCHING = 1e-11

Bounds = Mapping[str, tuple[Floats, Floats]]


def causes_in_reach(anatomy: Anatomy, scan: Scan, radius: float, model_bounds: Bounds | None = None) -> Causes:
    """Return, for each plane and for `CURVED`, the units for which it may matter. Any other unit has one value."""
    with np.errstate(all="ignore"):
        causes = _Reach(anatomy, scan, radius, model_bounds or {}).range(anatomy.root).causes
    return {key: np.broadcast_to(units, len(scan.rows)) for key, units in causes.items()}


class _Reach:
    def __init__(self, anatomy: Anatomy, scan: Scan, radius: float, model_bounds: Bounds) -> None:
        self.scan, self.radius, self.model_bounds = scan, radius, model_bounds
        self.planes = {node: position for position, node in enumerate(anatomy.planes)}

    def range(self, node: Expression) -> Range:
        if node in self.scan.fixed:
            value = self.scan.fixed[node]
            return intervals.unknown({}) if value is None else Range(value, value, np.isnan(value))
        if node in self.planes:
            return self._plane(node, self.scan.slopes[node])
        if node in self.scan.slopes:
            return self._sum(self.scan.slopes[node])
        if node.op == "column":
            return self._model(node.name.lower())
        if node.kind == "LAMBDA":
            return intervals.unknown({CURVED: np.ones(len(self.scan.rows), dtype=bool)})
        args = list(map(self.range, node.args))
        if node.op in COMPARISONS:
            return self._tightened(node, intervals.compare(node.op, *args))
        if node.op == "cast" and not node.syntax["try_cast"]:
            return intervals.cast(args[0], node.cast_type)
        function = intervals.FUNCTIONS.get((node.op, len(args))) or intervals.FUNCTIONS.get((node.op, None))
        return function(*args) if function else intervals.unknown(intervals.merged(arg.causes for arg in args))

    def _tightened(self, node: Expression, loose: Range) -> Range:
        """Settle a comparison for the units at which its two sides' tangents keep them apart."""
        left, right = (tangent(arg, self.scan, self.radius) for arg in node.args)
        if left is None or right is None:
            return loose
        gap = combined(left.value - right.value, (1.0, left), (-1.0, right))
        unsure = ~(np.abs(gap.value) > gap.reach + intervals.SLACK * (np.abs(left.value) + np.abs(right.value)))
        holds = intervals.OPERATORS[node.op](gap.value, 0)
        true, false = loose.can_be_true & (unsure | holds), loose.can_be_false & (unsure | ~holds)
        return intervals.truth(true, false, loose.null & unsure, [loose.causes])

    def _plane(self, node: Expression, slope: Slope) -> Range:
        null = np.isnan(slope.value)
        # An equality fails almost everywhere, so it matters only to a unit that meets it exactly.
        reach = TOUCHING if node.op in ("=", "<>") else 1 - TOUCHING
        near = np.abs(slope.value) < slope.length * (self.radius * reach)
        holds = intervals.OPERATORS[node.op](slope.value, 0)
        causes = {self.planes[node]: near}
        if (steep := np.isinf(slope.length)).any():  # divided by a held-fixed zero
            near = near | steep
            causes = {self.planes[node]: near & ~steep, CURVED: near & steep}
        return intervals.truth(near | (holds & ~null), near | ~(holds | null), null, [causes])

    def _sum(self, slope: Slope) -> Range:
        half = slope.length * self.radius
        steep, null = np.isinf(half), np.isnan(slope.value)
        half = np.where(np.isnan(half), 0.0, half)
        low, high = np.where(steep, -np.inf, slope.value - half), np.where(steep, np.inf, slope.value + half)
        return Range(low, high, null, {CURVED: steep | (~null & (half > 0))})

    def _model(self, name: str) -> Range:
        null = np.isnan(self.scan.model_scores[name])
        low, high = self.model_bounds.get(name, (-np.inf, np.inf))
        return Range(np.where(null, np.nan, low), np.where(null, np.nan, high), null, {CURVED: ~null & (low < high)})
