"""Quantile effects in a regression kink design (Chen, Chiang and Sasaki)."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial
from numbers import Real

import numpy as np
import pandas as pd

from dagster_quasi.estimation.errors import InputError
from dagster_quasi.estimation.frames import as_frame, column_names
from dagster_quasi.estimation.inference.arguments import Regressors, outcome_values, required_name, sampling_of
from dagster_quasi.estimation.inference.checks import complete_rows
from dagster_quasi.estimation.inference.effects import DISTRIBUTION_TABLES
from dagster_quasi.estimation.inference.kernels import kernel_named
from dagster_quasi.estimation.inference.request import DECILES, Request
from dagster_quasi.estimation.inference.separate_subgroups import arguments_within, with_subgroups
from dagster_quasi.estimation.kink.adjustment import Controls
from dagster_quasi.estimation.kink.analysis import Analysis
from dagster_quasi.estimation.kink.bandwidth import RULES
from dagster_quasi.estimation.kink.figures import kink_figures
from dagster_quasi.estimation.kink.sample import usable_units
from dagster_quasi.estimation.parallel import Mapper
from dagster_quasi.estimation.plots import Plot
from dagster_quasi.estimation.results import Check, Result, Rows

KERNEL_NAMES = ("triangular", "epanechnikov", "uniform")
TABLES: dict[str, dict[str, str]] = {
    **DISTRIBUTION_TABLES,
    "kink_first_stage": {
        **dict.fromkeys(["design", "outcome", "running", "side"], "str"),
        **dict.fromkeys(["x", "share", "fitted", "outcome_mean", "outcome_fitted"], "float64"),
    },
    "kink_balance": {
        **dict.fromkeys(["design", "covariate"], "str"),
        **dict.fromkeys(["bandwidth", "slope_change", "std_error", "p_value"], "float64"),
        "n": "Int64",
    },
}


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
    controls: str | Sequence[str] = (),
    fixed_effects: str | Sequence[str] = (),
    subgroups: str | Sequence[str] = (),
    weights: str | None = None,
    cluster: str | Sequence[str] | None = None,
    level: float = 0.95,
    seed: int = 0,
    mapper: Mapper = map,
) -> KinkResult:
    """Estimate a treatment's effects where its mean changes slope at a cutoff.

    A binary treatment gets the compliers' distributions, with quantile and mean effects. An amount, such as a capped
    benefit, gets its marginal effect.

    Args:
        frame: One row a unit.
        outcomes: Numeric columns, continuous or discrete. Each uses the units that have it.
        treatment: A column of 0 and 1, or of true and false; any other numbers are an amount.
        running: The numeric column in which the treatment kinks.
        cutoff: Where it does. Units at the cutoff count as on its right.
        bandwidth: In the running variable's units, or a rule that chooses one for each outcome: `auto`, or the
            narrower `mse` and `paper`.
        kernel: `triangular`, `epanechnikov` or `uniform`.
        continuous: Give the fits on both sides one intercept.
        grid: The outcome values at which to report the CDFs, or how many of the outcome's quantiles.
        quantiles: Where to report quantile effects.
        draws: Of the multiplier bootstrap.
        balance: Columns fixed before the treatment, each to be tested for a kink.
        controls: Columns to adjust for. Text and categories are sets of categories.
        fixed_effects: Columns whose levels are absorbed.
        subgroups: Columns within each of whose values the headline is estimated again.
        weights: A column of sampling weights.
        cluster: One or two columns of clusters.
        level: Of the intervals and bands.
        seed: Of the bootstrap.
        mapper: Runs the blocks of draws.

    Raises:
        InputError: For a bad argument or column. An outcome that can't be estimated gets null rows and a warning.
    """
    same = arguments_within(locals())
    positive = isinstance(bandwidth, Real) and 0 < float(bandwidth) < np.inf
    if not (positive or (isinstance(bandwidth, str) and bandwidth in RULES)):
        raise InputError(f"bandwidth: {bandwidth!r} isn't `auto`, `paper`, `mse` or a positive number.")
    frame = as_frame(frame)
    treatment, running = required_name(frame, treatment, "treatment"), required_name(frame, running, "running")
    values = outcome_values(frame, outcomes)
    adjusted = {
        "controls": column_names(frame, controls, "controls"),
        "fixed_effects": column_names(frame, fixed_effects, "fixed_effects"),
    }
    for role, names in adjusted.items():
        if clashes := [name for name in names if name in (treatment, running, *values)]:
            raise InputError(
                f"{role}: {clashes[0]!r} is also the treatment, the running variable or an outcome. Remove it."
            )
    sampling = sampling_of(frame, weights, cluster)
    sample, losses = usable_units(frame, treatment, running, cutoff, sampling, Controls.of(frame, **adjusted))
    analysis = Analysis(
        amount=sample.amount,
        running=running,
        cutoff=cutoff,
        bandwidth=bandwidth if isinstance(bandwidth, str) else float(bandwidth),
        kernel=kernel_named(kernel, KERNEL_NAMES),
        continuous=continuous,
        request=Request.of(grid, quantiles, draws, level, seed),
        mapper=mapper,
        rows=Rows(TABLES, design="kink"),
    )
    tested = Regressors.of(frame, column_names(frame, balance, "balance"), "balance")
    covariates = dict(zip(tested.names, tested.values.T, strict=True))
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
    result = KinkResult(tables=analysis.rows.tables(), checks=tuple(verdicts))
    return with_subgroups(result, frame, column_names(frame, subgroups, "subgroups"), partial(kink_effects, **same))
