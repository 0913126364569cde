"""Quantile effects in a regression kink design (Chen, Chiang and Sasaki)."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from dagster_quasi.estimation.errors import InputError, NotEstimable
from dagster_quasi.estimation.inference.bands import SupTest
from dagster_quasi.estimation.inference.effects import (
    DECILES,
    DISTRIBUTION_TABLES,
    Request,
    Rows,
    Tabulator,
    estimable,
    hypothesis_row,
)
from dagster_quasi.estimation.inference.grids import Grid
from dagster_quasi.estimation.inference.kernels import Kernel, kernel_named
from dagster_quasi.estimation.inference.local_polynomial import powers
from dagster_quasi.estimation.inference.multipliers import few_clusters
from dagster_quasi.estimation.inference.sample import Flags, Floats, Sampling, as_names, complete_rows, numeric
from dagster_quasi.estimation.kink import checks
from dagster_quasi.estimation.kink.bandwidth import RULES, automatic_bandwidth
from dagster_quasi.estimation.kink.compliers import complier_potentials, slope_ratio
from dagster_quasi.estimation.kink.figures import kink_figures
from dagster_quasi.estimation.kink.sample import Sample
from dagster_quasi.estimation.kink.window import TERMS, Window
from dagster_quasi.estimation.parallel import Mapper
from dagster_quasi.estimation.plots import Plot
from dagster_quasi.estimation.results import Check, Result

KERNEL_NAMES = ("triangular", "epanechnikov", "uniform")
TABLES: dict[str, dict[str, str]] = {
    **DISTRIBUTION_TABLES,
    "kink_first_stage": {
        **dict.fromkeys(["design", "outcome", "running", "side"], "str"),
        **dict.fromkeys(["x", "share", "fitted"], "float64"),
    },
    "kink_balance": {
        **dict.fromkeys(["design", "covariate"], "str"),
        **dict.fromkeys(["bandwidth", "slope_change", "std_error", "p_value"], "float64"),
        "n": "Int64",
    },
}
_LABELS = {"population": "compliers", "contrast": "1-0"}


@dataclass(frozen=True, kw_only=True, eq=False)
class KinkResult(Result):
    """The tables in `TABLES`."""

    @property
    def bandwidths(self) -> dict[str, float]:
        """Each outcome's bandwidth, if it has one."""
        selected = self.tables["estimates"].query("selected").dropna(subset="bandwidth")
        return dict(zip(selected["outcome"], selected["bandwidth"].tolist(), strict=True))

    def figures(self) -> list[Plot]:
        return list(kink_figures(self.tables))


def kink_effects(
    frame: pd.DataFrame,
    *,
    outcomes: str | Sequence[str],
    treatment: str,
    running: str,
    cutoff: float = 0.0,
    bandwidth: float | str = "auto",
    kernel: str = "triangular",
    continuous: bool = False,
    grid: int | Sequence[float] = 199,
    quantiles: Sequence[float] = DECILES,
    draws: int = 2500,
    balance: str | Sequence[str] = (),
    weights: str | None = None,
    cluster: str | None = None,
    level: float = 0.95,
    seed: int = 0,
    mapper: Mapper = map,
) -> KinkResult:
    """Estimate a binary treatment's effects on compliers, where its probability changes slope at a cutoff.

    Args:
        frame: One row a unit.
        outcomes: Numeric columns, continuous or discrete. Each uses the units that have it.
        treatment: A column of 0 and 1, or true and false.
        running: The numeric column in which the treatment's probability kinks.
        cutoff: Where it does. Units at the cutoff count as on its right.
        bandwidth: In the running variable's units, or `auto` or the wider `mse` to choose one for each outcome.
        kernel: `triangular`, `epanechnikov` or `uniform`.
        continuous: Give the fits on both sides one intercept.
        grid: The outcome values at which to report the CDFs, or how many of the outcome's quantiles.
        quantiles: Where to report quantile effects.
        draws: Of the multiplier bootstrap.
        balance: Columns fixed before the treatment, each to be tested for a kink.
        weights: A column of sampling weights.
        cluster: A column of clusters.
        level: Of the intervals and bands.
        seed: Of the bootstrap.
        mapper: Runs the blocks of draws.

    Raises:
        InputError: For a bad argument or column. An outcome that can't be estimated gets null rows and a warning.
    """
    if bandwidth not in RULES and not (isinstance(bandwidth, Real) and 0 < float(bandwidth) < np.inf):
        raise InputError(f"bandwidth: {bandwidth!r} isn't `auto`, `mse` or a positive number.")
    analysis = _Analysis(
        running=running,
        cutoff=cutoff,
        bandwidth=bandwidth if isinstance(bandwidth, str) else float(bandwidth),
        kernel=kernel_named(kernel, KERNEL_NAMES),
        continuous=continuous,
        request=Request.of(grid, quantiles, draws, level, seed),
        mapper=mapper,
        rows=Rows(TABLES, design="kink"),
    )
    values = {name: numeric(frame, name, "outcomes") for name in as_names(outcomes)}
    covariates = {name: numeric(frame, name, "balance") for name in as_names(balance)}
    sample, losses = _usable_units(
        frame, treatment, running, cutoff, Sampling.of(frame, weights=weights, cluster=cluster)
    )
    shared = analysis.given_window(sample)
    verdicts: list[Check] = []
    for name, outcome in values.items():
        kept, dropped = complete_rows(name, len(frame), {"lack the outcome": np.isnan(outcome), **losses})
        own = sample if kept.sum() == len(sample) else sample.take(kept[sample.rows])
        window, found = analysis.estimate(name, own, outcome[own.rows], shared if own is sample else None)
        verdicts += [dropped, *found]
        # With automatic bandwidths, the first outcome's serves for the checks that all of them share.
        if window and not any(check.check == "mass_points" for check in verdicts):
            verdicts += analysis.diagnose(
                sample, window if own is sample else analysis.window(sample, window.bandwidth), covariates
            )
    return KinkResult(tables=analysis.rows.tables(), checks=tuple(verdicts))


def _usable_units(
    frame: pd.DataFrame, treatment: str, running: str, cutoff: float, sampling: Sampling
) -> tuple[Sample, dict[str, Flags]]:
    x, d = numeric(frame, running, "running"), numeric(frame, treatment, "treatment")
    losses = {
        "lack the running variable": np.isnan(x),
        "lack the treatment": np.isnan(d),
        "lack a cluster or a positive weight": ~sampling.usable,
    }
    if (other := (d != 0) & (d != 1) & ~np.isnan(d)).any():
        raise InputError(
            f"treatment: the kink design needs a binary treatment, 0 or 1, but {treatment!r} is something else for "
            f"{other.sum():,} units, first unit {frame.index[other.argmax()]} ({d[other][0]:g}). Recode it, such as "
            "to whether a unit got any."
        )
    rows = np.flatnonzero(~np.any(list(losses.values()), axis=0))
    if not len(rows):
        raise InputError(f"running: no unit has both {running!r} and {treatment!r}. Check the columns' names.")
    least, most = x[rows].min(), x[rows].max()
    if not least < cutoff < most:
        raise InputError(
            f"cutoff: {cutoff:g} is outside the data: {running!r} runs from {least:g} to {most:g}, and a "
            "kink needs units on both sides. Give the cutoff in that column's units."
        )
    rows = rows[np.argsort(x[rows])]
    sample = Sample(rows, x[rows] - cutoff, (d == 1)[rows].astype(float), sampling.take(rows))
    if np.ptp(sample.treatment) == 0:
        raise InputError(f"treatment: column {treatment!r} is {d[rows[0]]:g} for every unit, so it has no kink.")
    if min(sample.distinct) < TERMS:
        raise InputError(
            f"running: {running!r} has too few distinct values: {sample.distinct[0]} below the cutoff and "
            f"{sample.distinct[1]} at or above it. A cubic needs {TERMS} on each side, so use a finer measure."
        )
    return sample, losses


@dataclass(frozen=True, kw_only=True)
class _Analysis:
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
        return [checks.weak_kink(name, first_stage, potentials), tabulator.range_check(name, potentials)]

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
