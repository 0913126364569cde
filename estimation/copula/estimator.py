"""Instrumental variables under copula invariance (Chernozhukov, Fernández-Val, Han and Wüthrich)."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np
import pandas as pd

from dagster_quasi.estimation.copula.checks import outcome_checks
from dagster_quasi.estimation.copula.columns import Columns
from dagster_quasi.estimation.copula.dose import MAX_DEGREE
from dagster_quasi.estimation.copula.figures import copula_figures
from dagster_quasi.estimation.copula.identification import Identification
from dagster_quasi.estimation.copula.linear import two_stage_least_squares
from dagster_quasi.estimation.copula.sample import OutcomeSample
from dagster_quasi.estimation.copula.tabulation import Tabulation
from dagster_quasi.estimation.copula.treatment import Treatment, contrast_name
from dagster_quasi.estimation.errors import InputError, NotEstimable, suggestion
from dagster_quasi.estimation.frames import as_frame, column_names
from dagster_quasi.estimation.inference.arguments import Regressors, outcome_values, required_name, sampling_of
from dagster_quasi.estimation.inference.checks import estimable
from dagster_quasi.estimation.inference.effects import DISTRIBUTION_TABLES
from dagster_quasi.estimation.inference.grids import Grid
from dagster_quasi.estimation.inference.request import DECILES, Request
from dagster_quasi.estimation.inference.separate_subgroups import arguments_within, with_subgroups
from dagster_quasi.estimation.parallel import Mapper
from dagster_quasi.estimation.plots import Plot
from dagster_quasi.estimation.results import Check, Result, Rows
from dagster_quasi.estimation.rules import Rule
from dagster_quasi.estimation.scores.scales import Scale
from dagster_quasi.estimation.scores.scorer import quasi_propensity

BASES = ("saturated", "additive")
TABLES: dict[str, dict[str, str]] = {
    **DISTRIBUTION_TABLES,
    "estimates": {"kind": "str", "basis": "str", "degree": "Int64"},
    "distributions": {"fit": "str"},
    "dose_response": {
        **dict.fromkeys(["design", "outcome"], "str"),
        **dict.fromkeys(["treatment", "estimate", "std_error", "band_low", "band_high"], "float64"),
    },
    "treatment_distributions": {
        "design": "str",
        "outcome": "str",
        "instrument": "str",
        "treatment": "float64",
        "cdf": "float64",
    },
}


@dataclass(frozen=True, kw_only=True, eq=False)
class CopulaResult(Result):
    """The tables in `TABLES`, with the treatment's `kind` (None if no unit was usable) and the `basis`."""

    kind: str | None
    basis: str

    def figures(self) -> list[Plot]:
        return list(copula_figures(self.tables))


def copula_effects(
    frame: pd.DataFrame,
    *,
    outcomes: str | Sequence[str],
    treatment: str,
    instrument: str,
    covariates: str | Sequence[str] = (),
    fixed_effects: str | Sequence[str] = (),
    kind: str | None = None,
    basis: str = "saturated",
    degree: int | str = "auto",
    contrasts: Sequence[Sequence[float]] | None = None,
    grid: int | Sequence[float] = 99,
    quantiles: Sequence[float] = DECILES,
    draws: int = 500,
    rule: Rule | None = None,
    delta: float | None = None,
    scale: Scale = "sd",
    subgroups: str | Sequence[str] = (),
    weights: str | None = None,
    cluster: str | Sequence[str] | None = None,
    level: float = 0.95,
    seed: int = 0,
    mapper: Mapper = map,
) -> CopulaResult:
    """Estimate each potential outcome's whole distribution from an instrument with few values.

    It assumes that the local correlation between the outcome and the unobserved taste for treatment is the same at
    every value of the instrument.

    Args:
        frame: One row a unit.
        outcomes: Numeric columns, continuous or discrete. Each uses the units that have it.
        treatment: A numeric column.
        instrument: A column of any type, with 2 to 10 values.
        covariates: Columns given which the instrument is as good as random. Text and categories are sets of categories.
        fixed_effects: More such columns, each with up to 100 levels, which the dependence doesn't vary with.
        kind: `binary`, `ordered`, `continuous` or `censored`; by default inferred from the treatment's values.
        basis: `saturated` fits each probit for each instrument value; `additive` gives each only its own constant.
        degree: Of an amount's spline; 1 is the paper's line. `auto` takes the least that a test of fit accepts.
        contrasts: Pairs of treatments to compare; by default neighbouring levels, or the outer quartiles.
        grid: The outcome values at which to report the CDFs, or how many of the outcome's quantiles.
        quantiles: Where to report quantile effects.
        draws: Of the multiplier bootstrap.
        rule: With `delta`, the rule that set the instrument.
        delta: Keep only the rule's frontier at this radius, and add its quasi propensity score to the covariates.
        scale: Of the rule's inputs, as in `quasi_propensity`.
        subgroups: Columns within each of whose values the headline is estimated again.
        weights: A column of sampling weights.
        cluster: One or two columns of clusters.
        level: Of the intervals and bands.
        seed: Of the bootstrap, and of any simulated scores.
        mapper: Runs the blocks of draws.

    Raises:
        InputError: For a bad argument or column. An outcome that can't be estimated gets null rows and a warning.
    """
    same = arguments_within(locals())
    request = Request.of(grid, quantiles, draws, level, seed)
    if basis not in BASES:
        raise InputError(f"basis: {basis!r} isn't a basis. {suggestion(basis, BASES)}")
    check_degree(degree)
    frame = as_frame(frame)
    treatment, instrument = required_name(frame, treatment, "treatment"), required_name(frame, instrument, "instrument")
    values = outcome_values(frame, outcomes)
    absorbed = column_names(frame, fixed_effects, "fixed_effects")
    held = [name for name in column_names(frame, covariates, "covariates") if name not in absorbed]
    for role, names in {"covariates": held, "fixed_effects": absorbed}.items():
        if clashes := [name for name in names if name in (treatment, instrument, *values)]:
            raise InputError(f"{role}: {clashes[0]!r} is also the treatment, the instrument or an outcome. Remove it.")
    regressors = Regressors.of(frame, held, "covariates")
    effects = Regressors.of(frame, absorbed, "fixed_effects", categories=True)
    columns = Columns(frame, treatment, instrument, regressors, effects, sampling_of(frame, weights, cluster))
    if (rule is None) != (delta is None):
        raise InputError("delta: it goes with a `rule`, whose frontier it sets. Give both or neither.")
    if rule is not None and delta is not None:
        scores = quasi_propensity(frame, rule, [delta], seed=seed, scale=scale)
        columns.keep_frontier(scores.iloc[:, 0].to_numpy(dtype=float))
    plan = columns.plan(kind, contrasts)
    rows = Rows(TABLES, design="copula", delta=delta, kind=plan and plan.kind, basis=basis)
    checks = [plan.check(treatment, basis)] if plan else []
    for name, outcome in values.items():
        kept, dropped = columns.complete(name, outcome)
        checks.append(dropped)
        try:
            if plan is None:
                among = "complete units" if delta is None else "complete units on the frontier"
                raise NotEstimable(f"the treatment doesn't vary among the {kept.sum():,} {among}")
            checks += _estimate(name, columns.sample(outcome, kept, seed), plan, basis, degree, request, mapper, rows)
        except NotEstimable as error:
            contrast = contrast_name(plan.contrasts[0]) if plan else None
            rows.add(
                "estimates", [{"method": "ate", "population": "all", "contrast": contrast}], outcome=name, selected=True
            )
            checks.append(estimable(name, error))
            if isinstance(error, _NoFirstStage):
                checks.append(Check.verdict("weak_first_stage", name, warn=True, value=0, message=checks[-1].message))
    result = CopulaResult(tables=rows.tables(), checks=tuple(checks), kind=plan.kind if plan else None, basis=basis)
    same |= {"kind": plan.kind, "contrasts": plan.contrasts[:1]} if plan else {}  # so that subgroups compare the same
    return with_subgroups(result, frame, column_names(frame, subgroups, "subgroups"), partial(copula_effects, **same))


def check_degree(degree: object) -> None:
    if isinstance(degree, bool) or degree not in ("auto", *range(1, MAX_DEGREE + 1)):
        raise InputError(f"degree: write `auto`, or a whole number from 1 to {MAX_DEGREE}, not {degree!r}.")


class _NoFirstStage(NotEstimable):
    """Given the covariates, the instrument doesn't move the treatment at all."""


def _estimate(
    name: str,
    sample: OutcomeSample,
    plan: Treatment,
    basis: str,
    degree: int | str,
    request: Request,
    mapper: Mapper,
    rows: Rows,
) -> list[Check]:
    try:
        linear = two_stage_least_squares(sample, request.level)
    except NotEstimable as error:
        raise _NoFirstStage(error) from None
    if plan.discrete:
        arms = np.searchsorted(plan.levels, sample.treatment)
    else:
        arms = ((sample.treatment > plan.least) & (plan.kind == "censored")).astype(np.intp)
    grid = Grid.of(sample.outcome, sample.weights, arms, request.grid, request.quantiles)
    fits = Identification(sample, grid, plan, saturated=basis == "saturated", degree=degree)
    tabulation = Tabulation(fits, request, mapper)
    first_stage = {} if fits.sharp else {key: value for key, value in linear.items() if key.startswith("first_stage")}
    tabulation.add_rows(rows, first_stage, outcome=name, degree=fits.shape.dose.degree if fits.shape else None)
    if not fits.sharp:
        contrast = contrast_name(plan.contrasts[0]) if plan.kind == "binary" else None
        rows.add("estimates", [linear], method="iv", outcome=name, population="compliers", contrast=contrast)
    problem = None
    if missing := [each for each in tabulation.headline.contrasts if each not in tabulation.headline.identified]:
        problem = f"{', '.join(missing)} compares a treatment that is seen at only one value of the instrument"
    return [estimable(name, problem), *outcome_checks(name, fits, request.quantiles), *tabulation.range_check(name)]
