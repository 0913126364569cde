"""All that the distances give without any score: the estimates, their appendix, and the tests at the boundary."""

from collections.abc import Iterable
from typing import Any

from dagster_quasi.estimation.boundary.density import density_jump
from dagster_quasi.estimation.errors import NotEstimable
from dagster_quasi.estimation.qps import bins, checks
from dagster_quasi.estimation.qps.balance import Balance
from dagster_quasi.estimation.qps.comparisons import Comparison
from dagster_quasi.estimation.qps.compliers import complier_rows
from dagster_quasi.estimation.qps.estimates import Estimate, estimate
from dagster_quasi.estimation.qps.methods import BoundaryMethod
from dagster_quasi.estimation.qps.robustness import robustness_rows
from dagster_quasi.estimation.results import Check

Row = dict[str, Any]


class AtBoundary:
    """`verdicts` and `sizes` are by outcome. `compliers` are those of the first outcome that has an estimate."""

    def __init__(self, method: BoundaryMethod, whole: Comparison) -> None:
        self.method, self.whole, self.names = method, whole, method.sample.specification
        self.estimates: list[Estimate] = []
        self.verdicts: dict[str, list[Check]] = {}
        self.sizes: dict[str, Check] = {}
        self.robustness: list[Row] = []
        self.compliers: list[Row] = []
        self.bins: list[Row] = []
        for outcome in self.names.outcomes:
            self.estimates.append(found := estimate(method, whole, outcome))
            if found.effect:
                self._describe(found)
        self.balance = Balance.of(method, whole) if self.names.balance else None
        self.manipulation = self._density_test()

    def _describe(self, found: Estimate) -> None:
        sample, effect = self.method.sample, found.effect
        assert effect is not None and effect.windows is not None
        values = sample.column(found.outcome, "outcomes")
        boundary, first = self.method.fit(self.whole, values, controlled=True), not self.sizes
        self.sizes[found.outcome] = checks.size_check(found, values, boundary)
        self.verdicts[found.outcome] = verdicts = [checks.heap_check(found, values, boundary)]
        if "second_distance" in sample.distances.table.column_names:
            verdicts.append(checks.distance_choice(found, values, BoundaryMethod(sample, "second_distance")))
        self.robustness += robustness_rows(found, values, boundary)
        self._add_bins(bins.mean_bins(boundary, effect.windows, values), found.outcome, "outcome")
        if first:
            treated = bins.mean_bins(boundary, effect.windows, self.whole.treatment)
            self._add_bins(treated, self.names.treatment, "treatment")
            self.compliers += complier_rows(found, boundary)

    def _density_test(self) -> tuple[Row, Check] | None:
        try:
            sides = self.method.sides.where(self.whole.members)
            density = density_jump(sides)
        except NotEstimable:
            return None
        self._add_bins(bins.density_bins(sides, density), bins.DENSITY, bins.DENSITY)
        return checks.density_test(density)

    def _add_bins(self, rows: Iterable[Row], variable: str, role: str) -> None:
        taken = [*self.names.outcomes, *([self.names.treatment] if role == bins.DENSITY else [])]
        name = f"{variable} ({role})" if role != "outcome" and variable in taken else variable
        labels = {"variable": name, "role": role, "unit": self.method.sample.distances.unit}
        self.bins += [row | labels for row in rows]
