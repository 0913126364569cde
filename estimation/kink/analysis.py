"""One outcome's rows of every table, and its verdicts."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from dagster_quasi.estimation.errors import InputError, NotEstimable
from dagster_quasi.estimation.inference.bands import SupTest, hypothesis_row
from dagster_quasi.estimation.inference.checks import estimable, few_clusters
from dagster_quasi.estimation.inference.effects import Tabulator
from dagster_quasi.estimation.inference.grids import Grid
from dagster_quasi.estimation.inference.kernels import Kernel
from dagster_quasi.estimation.inference.local_polynomial import powers
from dagster_quasi.estimation.inference.request import Request
from dagster_quasi.estimation.inference.sample import Floats
from dagster_quasi.estimation.kink import checks
from dagster_quasi.estimation.kink.bandwidth import automatic_bandwidth
from dagster_quasi.estimation.kink.compliers import complier_potentials, slope_ratio
from dagster_quasi.estimation.kink.sample import TERMS, Sample
from dagster_quasi.estimation.kink.window import Window
from dagster_quasi.estimation.parallel import Mapper
from dagster_quasi.estimation.results import Check, Rows

_LABELS = {"population": "compliers", "contrast": "1-0"}


@dataclass(frozen=True, kw_only=True)
class Analysis:
    running: str
    cutoff: float
    bandwidth: float | str
    kernel: Kernel
    continuous: bool
    request: Request
    mapper: Mapper
    rows: Rows

    def window(self, sample: Sample, bandwidth: float) -> Window:
        return Window(sample, bandwidth, self.kernel, continuous=self.continuous)

    def given_window(self, sample: Sample) -> Window | None:
        """Refuse a given bandwidth that can suit no outcome."""
        try:
            return None if isinstance(self.bandwidth, str) else self.window(sample, self.bandwidth)
        except NotEstimable as error:
            raise InputError(f"bandwidth: {error}. Widen it, or write `auto`.") from None

    def estimate(
        self, name: str, sample: Sample, outcome: Floats, window: Window | None
    ) -> tuple[Window | None, list[Check]]:
        """Add one outcome's rows, and return its window and its verdicts."""
        verdicts: list[Check] = []
        bandwidth = self.bandwidth
        try:
            if min(sample.distinct) < TERMS:
                raise NotEstimable(
                    f"the {len(sample):,} units that have it leave too few values on one side of the cutoff"
                )
            if isinstance(bandwidth, str):
                bandwidth = automatic_bandwidth(sample, outcome, self.kernel, bandwidth)
            window = window or self.window(sample, bandwidth)
            free = Window(sample, window.bandwidth, self.kernel) if self.continuous else window
            verdicts += [checks.kink_jump(name, free), *few_clusters(name, window.sample.sampling.clusters)]
            self.rows.add("kink_first_stage", self._first_stage_rows(window), outcome=name, running=self.running)
            verdicts += self._effects(name, window, outcome[window.units])
        except NotEstimable as error:
            self._add_estimate(name, {}, None if isinstance(bandwidth, str) else bandwidth, selected=True)
            if window:
                verdicts.append(checks.weak_kink(name, window.change(window.sample.treatment), []))
            return window, [*verdicts, estimable(name, error)]
        problems = [self._sensitivity(name, sample, outcome, factor * window.bandwidth) for factor in (0.5, 2)]
        return window, [*verdicts, estimable(name, "; and ".join(filter(None, problems)) or None)]

    def diagnose(self, sample: Sample, window: Window, covariates: Mapping[str, Floats]) -> Iterator[Check]:
        yield checks.mass_points(self.running, window.sample)
        density = SupTest(*checks.density_test(window.sample, window.bandwidth, self.kernel))
        null = "The running variable's density neither jumps nor kinks at the cutoff."
        self.rows.add("tests", [hypothesis_row("manipulation", density, null)])
        yield checks.manipulation(self.running, density.p_value)
        for name, values in covariates.items():
            row, verdict = checks.covariate_kink(
                name, sample, values[sample.rows], window.bandwidth, self.kernel, continuous=self.continuous
            )
            self.rows.add("kink_balance", [row])
            yield verdict

    def _effects(self, name: str, window: Window, outcome: Floats) -> list[Check]:
        if np.ptp(outcome) == 0:
            raise NotEstimable("the outcome doesn't vary within the bandwidth")
        sample, request = window.sample, self.request
        first_stage = window.change(sample.treatment)
        reduced = window.change(outcome)
        mean = slope_ratio(window, reduced, first_stage)
        arms = sample.treatment.astype(np.intp)
        grid = Grid.of(outcome, sample.sampling.weights, arms, request.grid, request.quantiles)
        untreated, treated = potentials = complier_potentials(
            window, outcome, (reduced, first_stage), grid, request, self.mapper
        )
        tabulator, labels = Tabulator(grid, request), {"outcome": name, **_LABELS}
        self._add_estimate(name, mean.row(request.level), window.bandwidth, selected=True)
        for potential in potentials:
            self.rows.add("distributions", tabulator.distribution(potential), **labels)
            self.rows.add("structural", tabulator.structural(potential), **labels)
        self.rows.add("distribution_effects", tabulator.distribution_effect(treated, untreated), **labels)
        self.rows.add("quantile_effects", tabulator.quantile_effects(treated, untreated), method="kink", **labels)
        self.rows.add("tests", tabulator.tests(treated, untreated), **labels)
        return [
            checks.weak_kink(name, first_stage, potentials),
            checks.kink_bias(name, window, outcome, mean.estimate, grid, potentials),
            tabulator.range_check(name, potentials),
        ]

    def _sensitivity(self, name: str, sample: Sample, outcome: Floats, bandwidth: float) -> str | None:
        """Add the mean effect at another bandwidth. Return the reason if it is null."""
        try:
            window = self.window(sample, bandwidth)
            fit = slope_ratio(window, window.change(outcome[window.units]), window.change(window.sample.treatment))
        except NotEstimable as error:
            self._add_estimate(name, {}, bandwidth, selected=False)
            return str(error)
        self._add_estimate(name, fit.row(self.request.level), bandwidth, selected=False)
        return None

    def _add_estimate(self, name: str, row: Mapping[str, Any], bandwidth: float | None, *, selected: bool) -> None:
        self.rows.add(
            "estimates", [row], method="kink_iv", outcome=name, bandwidth=bandwidth, selected=selected, **_LABELS
        )

    def _first_stage_rows(self, window: Window) -> list[dict[str, Any]]:
        """Return the share treated in each bin, and each side's fit along its length."""
        sample = window.sample
        starts = sample.bins()[0]
        totals = np.add.reduceat(sample.weights, starts)
        centres, shares = (
            np.add.reduceat(sample.weights * each, starts) / totals for each in (sample.x, sample.treatment)
        )
        rows = [
            {"side": "left" if x < 0 else "right", "x": x + self.cutoff, "share": share}
            for x, share in zip(centres, shares, strict=True)
        ]
        halves = np.split(window.coefficients(sample.treatment), 2)
        for side, half, xs in zip(
            ("left", "right"), halves, np.linspace([sample.x[0], 0], [0, sample.x[-1]], 25).T, strict=True
        ):
            fitted = half @ powers(xs / window.bandwidth, TERMS - 1)
            rows += [{"side": side, "x": x + self.cutoff, "fitted": value} for x, value in zip(xs, fitted, strict=True)]
        return rows
