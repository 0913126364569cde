"""One outcome's rows of every table, and its verdicts."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from dagster_quasi.estimation.errors import InputError, NotEstimable
from dagster_quasi.estimation.inference.bands import SupTest, hypothesis_row
from dagster_quasi.estimation.inference.checks import estimable, few_clusters
from dagster_quasi.estimation.inference.effects import Tabulator
from dagster_quasi.estimation.inference.grids import Grid
from dagster_quasi.estimation.inference.kernels import Kernel
from dagster_quasi.estimation.inference.local_polynomial import powers
from dagster_quasi.estimation.inference.normal import detectable_effect
from dagster_quasi.estimation.inference.request import Request
from dagster_quasi.estimation.inference.sample import Floats
from dagster_quasi.estimation.kink import checks
from dagster_quasi.estimation.kink.bandwidth import automatic_bandwidth, density_bandwidth
from dagster_quasi.estimation.kink.compliers import complier_potentials, slope_ratio
from dagster_quasi.estimation.kink.sample import TERMS, RankedUnits
from dagster_quasi.estimation.kink.window import EDGE, Window
from dagster_quasi.estimation.parallel import Mapper
from dagster_quasi.estimation.results import Check, Rows

_LABELS = {"population": "compliers", "contrast": "1-0"}
_AMOUNT_LABELS = {"population": "at_kink", "contrast": "marginal"}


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
    amount: bool

    @property
    def labels(self) -> dict[str, str]:
        return _AMOUNT_LABELS if self.amount else _LABELS

    def window(self, sample: RankedUnits, bandwidth: float) -> Window:
        return Window(sample, bandwidth, self.kernel, continuous=self.continuous)

    def given_window(self, sample: RankedUnits) -> Window | None:
        """Refuse a given bandwidth that can suit no outcome."""
        try:
            return None if isinstance(self.bandwidth, str) else self.window(sample, self.bandwidth)
        except NotEstimable as error:
            raise InputError(f"bandwidth: {error}. Widen it, or write `auto`.") from None

    def estimate(
        self, name: str, sample: RankedUnits, outcome: Floats, window: Window | None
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
            else:
                automatic = automatic_bandwidth(sample, outcome, self.kernel, "auto")
                verdicts.append(checks.wide_bandwidth(name, bandwidth, automatic))
            window = window or self.window(sample, bandwidth)
            free = Window(sample, window.bandwidth, self.kernel) if self.continuous else window
            verdicts += [checks.kink_jump(name, free), *few_clusters(name, window.sample.sampling.coarsest)]
            picture = self._binned_rows(window, outcome[window.units])
            self.rows.add("kink_first_stage", picture, outcome=name, running=self.running)
            verdicts += self._effects(name, window, outcome[window.units])
        except NotEstimable as error:
            self._add_estimate(name, {}, None if isinstance(bandwidth, str) else bandwidth, selected=True)
            if window:
                verdicts.append(checks.weak_kink(name, window.change(window.sample.treatment), []))
            return window, [*verdicts, estimable(name, error)]
        verdict = estimable(name, None)
        problems = [self._sensitivity(name, sample, outcome, factor * window.bandwidth) for factor in (0.5, 2)]
        if any(problems):  # those rows are only for comparison, so this is no warning
            reasons = "; and ".join(filter(None, problems))
            verdict = replace(verdict, message=f"A row beside the headline is null, because {reasons}.")
        return window, [*verdicts, verdict]

    def diagnose(self, sample: RankedUnits, window: Window, covariates: Mapping[str, Floats]) -> Iterator[Check]:
        yield checks.mass_points(self.running, window.sample)
        narrower = density_bandwidth(window, self.kernel)
        near = slice(*np.searchsorted(window.sample.x, np.array([-narrower, narrower]) * (1 + EDGE)))
        density = SupTest(*checks.density_test(window.sample.take(near), narrower, self.kernel))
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
        labels = {"outcome": name, **self.labels}
        if self.amount:
            row = mean.row(request.level)
            self._add_estimate(name, row, window.bandwidth, selected=True)
            test = SupTest(abs(reduced.t), reduced.p_value)  # of the outcome's own kink, so a weak one can't spoil it
            self.rows.add("tests", [hypothesis_row("no_effect", test, "The marginal effect is 0.")], **labels)
            bias = checks.kink_bias(name, window, outcome, mean.estimate, np.empty(0), [])
            return [checks.weak_kink(name, first_stage, []), bias]
        arms = sample.treatment.astype(np.intp)
        grid = Grid.of(outcome, sample.sampling.weights, arms, request.grid, request.quantiles)
        untreated, treated = potentials = complier_potentials(
            window, outcome, (reduced, first_stage), grid, request, self.mapper
        )
        tabulator = Tabulator(grid, request)
        self._add_estimate(name, mean.row(request.level), window.bandwidth, selected=True)
        for potential in potentials:
            self.rows.add("distributions", tabulator.distribution(potential), **labels)
            self.rows.add("structural", tabulator.structural(potential), **labels)
        self.rows.add("distribution_effects", tabulator.distribution_effect(treated, untreated), **labels)
        self.rows.add("quantile_effects", tabulator.quantile_effects(treated, untreated), method="kink", **labels)
        self.rows.add("tests", tabulator.tests(treated, untreated), **labels)
        return [
            checks.weak_kink(name, first_stage, potentials),
            checks.kink_bias(name, window, outcome, mean.estimate, grid.points, potentials),
            tabulator.range_check(name, potentials),
        ]

    def _sensitivity(self, name: str, sample: RankedUnits, outcome: Floats, bandwidth: float) -> str | None:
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
        row = {**row, "mde": detectable_effect(row.get("std_error", np.nan), self.request.level)}
        self.rows.add(
            "estimates", [row], method="kink_iv", outcome=name, bandwidth=bandwidth, selected=selected, **self.labels
        )

    def _binned_rows(self, window: Window, outcome: Floats) -> pd.DataFrame:
        """Return the mean treatment and outcome in each bin, and each side's fits along its length."""
        sample = window.sample
        starts = sample.bins()[0]
        totals = np.add.reduceat(sample.weights, starts)
        variables = {"x": sample.x, "share": sample.treatment, "outcome_mean": outcome}
        bins = pd.DataFrame(
            {name: np.add.reduceat(sample.weights * values, starts) / totals for name, values in variables.items()}
        )
        parts = [bins.assign(side=np.where(bins["x"] < 0, "left", "right"))]
        fits = {"fitted": window.coefficients(sample.treatment), "outcome_fitted": window.coefficients(outcome)}
        for half, (side, ends) in enumerate({"left": (sample.x[0], 0), "right": (0, sample.x[-1])}.items()):
            x = np.linspace(*ends, 25)
            terms = powers(x / window.bandwidth, TERMS - 1)
            curves = {name: np.split(coefficients, 2)[half] @ terms for name, coefficients in fits.items()}
            parts.append(pd.DataFrame({"side": side, "x": x, **curves}))
        rows = pd.concat(parts)
        return rows.assign(x=rows["x"] + self.cutoff)
