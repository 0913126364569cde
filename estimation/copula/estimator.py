"""Instrumental variables under copula invariance (Chernozhukov, Fernández-Val, Han and Wüthrich)."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from dagster_quasi.estimation.copula.checks import outcome_checks
from dagster_quasi.estimation.copula.figures import copula_figures
from dagster_quasi.estimation.copula.identification import Identification
from dagster_quasi.estimation.copula.sample import Sample
from dagster_quasi.estimation.copula.tabulation import Tabulation
from dagster_quasi.estimation.copula.treatment import Treatment, contrast_name
from dagster_quasi.estimation.errors import InputError, NotEstimable, require_columns, suggestion
from dagster_quasi.estimation.inference.effects import (
    DECILES,
    DISTRIBUTION_TABLES,
    Request,
    Rows,
    estimable,
)
from dagster_quasi.estimation.inference.grids import Grid
from dagster_quasi.estimation.inference.regression import Projection, cluster_sums, instrumental_fit
from dagster_quasi.estimation.inference.sample import (
    Flags,
    Floats,
    Sampling,
    as_names,
    complete_rows,
    numeric,
    numeric_matrix,
)
from dagster_quasi.estimation.parallel import Mapper
from dagster_quasi.estimation.plots import Plot
from dagster_quasi.estimation.qps import quasi_propensity
from dagster_quasi.estimation.qps.scales import Scale
from dagster_quasi.estimation.results import Check, Result
from dagster_quasi.estimation.rules import Rule

BASES = ("saturated", "additive")
MAX_INSTRUMENT_VALUES = 10
SCORE = "the quasi propensity score"
TABLES: dict[str, dict[str, str]] = {
    **DISTRIBUTION_TABLES,
    "estimates": {"kind": "str", "basis": "str"},
    "distributions": {"fit": "str"},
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
    kind: str | None = None,
    basis: str = "saturated",
    contrasts: Sequence[Sequence[float]] | None = None,
    grid: int | Sequence[float] = 99,
    quantiles: Sequence[float] = DECILES,
    draws: int = 500,
    rule: Rule | None = None,
    delta: float | None = None,
    scale: Scale = "sd",
    weights: str | None = None,
    cluster: str | None = None,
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
        covariates: Numeric columns, given which the instrument is as good as random.
        kind: `binary`, `ordered`, `continuous` or `censored`; by default inferred from the treatment's values.
        basis: `saturated` fits each probit for each instrument value; `additive` gives each only its own constant.
        contrasts: Pairs of treatments to compare; by default neighbouring levels, or the outer quartiles.
        grid: The outcome values at which to report the CDFs, or how many of the outcome's quantiles.
        quantiles: Where to report quantile effects.
        draws: Of the multiplier bootstrap.
        rule: With `delta`, the rule that set the instrument.
        delta: Keep only the rule's frontier at this radius, and add its quasi propensity score to the covariates.
        scale: Of the rule's inputs, as in `quasi_propensity`.
        weights: A column of sampling weights.
        cluster: A column of clusters.
        level: Of the intervals and bands.
        seed: Of the bootstrap, and of any simulated scores.
        mapper: Runs the blocks of draws.

    Raises:
        InputError: For a bad argument or column. An outcome that can't be estimated gets null rows and a warning.
    """
    request = Request.of(grid, quantiles, draws, level, seed)
    if basis not in BASES:
        raise InputError(f"basis: {basis!r} isn't a basis. {suggestion(basis, BASES)}")
    names = as_names(covariates)
    values = {name: numeric(frame, name, "outcomes") for name in as_names(outcomes)}
    for name in names:
        if name in (treatment, instrument, *values):
            raise InputError(f"covariates: {name!r} is also the treatment, the instrument or an outcome. Remove it.")
    data = _Data(frame, treatment, instrument, names, Sampling.of(frame, weights=weights, cluster=cluster))
    if (rule is None) != (delta is None):
        raise InputError("delta: it goes with a `rule`, whose frontier it sets. Give both or neither.")
    if rule is not None and delta is not None:
        scores = quasi_propensity(frame, rule, [delta], seed=seed, scale=scale)
        data.keep_frontier(scores.iloc[:, 0].to_numpy(dtype=float))
    plan = data.plan(kind, contrasts)
    rows = Rows(TABLES, design="copula", delta=delta, kind=plan and plan.kind, basis=basis)
    checks = [plan.check(treatment, basis)] if plan else []
    for name, outcome in values.items():
        kept, dropped = data.complete(name, outcome)
        checks.append(dropped)
        try:
            if plan is None:
                among = "complete units" if delta is None else "complete units on the frontier"
                raise NotEstimable(f"the treatment doesn't vary among the {kept.sum():,} {among}")
            checks += _estimate(name, data.sample(outcome, kept, seed), plan, basis, request, mapper, rows)
        except NotEstimable as error:
            contrast = contrast_name(plan.contrasts[0]) if plan else None
            rows.add(
                "estimates", [{"method": "ate", "population": "all", "contrast": contrast}], outcome=name, selected=True
            )
            checks.append(estimable(name, error))
            if isinstance(error, _NoFirstStage):
                checks.append(Check.verdict("weak_first_stage", name, warn=True, value=0, message=checks[-1].message))
    return CopulaResult(tables=rows.tables(), checks=tuple(checks), kind=plan.kind if plan else None, basis=basis)


class _NoFirstStage(NotEstimable):
    """Given the covariates, the instrument doesn't move the treatment at all."""


class _Data:
    """The columns that all outcomes share."""

    def __init__(
        self, frame: pd.DataFrame, treatment: str, instrument: str, covariates: Sequence[str], sampling: Sampling
    ) -> None:
        self._name, self._names, self._sampling = treatment, list(covariates), sampling
        self._treatment = numeric(frame, treatment, "treatment")
        self._covariates = numeric_matrix(frame, covariates, "covariates")
        require_columns([instrument], frame.columns, "instrument")
        self._instrument = pd.Categorical(frame[instrument]).remove_unused_categories()
        if not 2 <= (count := len(self._instrument.categories)) <= MAX_INSTRUMENT_VALUES:
            raise InputError(
                f"instrument: column {instrument!r} has {count:,} distinct value{'s' * (count != 1)}, and needs 2 to "
                f"{MAX_INSTRUMENT_VALUES}. Name a column such as eligibility; cut a continuous one into a few groups."
            )
        if pd.Series(self._treatment).nunique() < 2:
            raise InputError(f"treatment: column {treatment!r} doesn't vary, so it can have no effect to estimate.")
        self._frontier = np.ones(len(frame), dtype=bool)
        self._losses = {
            "lack the treatment": np.isnan(self._treatment),
            "lack the instrument": self._instrument.codes < 0,
            **{f"lack {name!r}": np.isnan(column) for name, column in zip(covariates, self._covariates.T, strict=True)},
            "lack a cluster or a positive weight": ~sampling.usable,
        }

    def keep_frontier(self, scores: Floats) -> None:
        self._frontier = ~((scores <= 0) | (scores >= 1))
        self._losses["have no score"] = np.isnan(scores)
        if len(np.unique(scores[(scores > 0) & (scores < 1)].round(12))) > 1:  # it is constant in a plain experiment
            self._covariates, self._names = np.column_stack([self._covariates, scores]), [*self._names, SCORE]

    def plan(self, kind: str | None, contrasts: Sequence[Sequence[float]] | None) -> Treatment | None:
        usable = self._frontier & ~np.any(list(self._losses.values()), axis=0)
        values, weights = self._treatment[usable], self._sampling.take(usable).weights
        if not len(values) or np.ptp(values) == 0:
            return None
        return Treatment.of(self._name, values, weights, kind, contrasts)

    def complete(self, name: str, outcome: Floats) -> tuple[Flags, Check]:
        losses = {
            reason: lost[self._frontier]
            for reason, lost in {"lack the outcome": np.isnan(outcome), **self._losses}.items()
        }
        kept = self._frontier.copy()
        kept[self._frontier], check = complete_rows(name, int(self._frontier.sum()), losses)
        return kept, check

    def sample(self, outcome: Floats, kept: Flags, seed: int) -> Sample:
        columns = outcome[kept], self._treatment[kept], self._instrument[kept], self._covariates[kept]
        return Sample.of(*columns, self._names, self._sampling.take(kept), seed)


def _estimate(
    name: str, sample: Sample, plan: Treatment, basis: str, request: Request, mapper: Mapper, rows: Rows
) -> list[Check]:
    try:
        linear = _two_stage_least_squares(sample, request.level)
    except NotEstimable as error:
        raise _NoFirstStage(error) from None
    if plan.discrete:
        arms = np.searchsorted(plan.levels, sample.treatment)
    else:
        arms = ((sample.treatment > plan.least) & (plan.kind == "censored")).astype(np.intp)
    grid = Grid.of(sample.outcome, sample.weights, arms, request.grid, request.quantiles)
    fits = Identification(sample, grid, plan, saturated=basis == "saturated")
    tabulation = Tabulation(fits, request, mapper)
    first_stage = {} if fits.sharp else {key: value for key, value in linear.items() if key.startswith("first_stage")}
    tabulation.add_rows(rows, first_stage, outcome=name)
    if not fits.sharp:
        contrast = contrast_name(plan.contrasts[0]) if plan.kind == "binary" else None
        rows.add("estimates", [linear], method="iv", outcome=name, population="compliers", contrast=contrast)
    problem = None
    if missing := [each for each in tabulation.headline.contrasts if each not in tabulation.headline.identified]:
        problem = f"{', '.join(missing)} compares a treatment that is seen at only one value of the instrument"
    return [estimable(name, problem), *outcome_checks(name, fits, request.quantiles), *tabulation.range_check(name)]


def _two_stage_least_squares(sample: Sample, level: float) -> dict[str, Any]:
    controls = [column.take(sample.pattern) for column in sample.x.T[1:]]
    dummies = [(sample.instrument == arm).astype(float) for arm in range(1, len(sample.instrument_values))]
    options: dict[str, Any] = {"weights": sample.weights, "clusters": sample.clusters}
    if len(dummies) == 1:
        return instrumental_fit(sample.outcome, sample.treatment, dummies[0], controls, **options).row(level)
    projection = Projection(len(sample), controls, sample.weights)
    excluded = np.column_stack([projection.residual(each) for each in dummies])
    treatment = projection.residual(sample.treatment)
    slopes = np.linalg.lstsq(excluded, treatment)[0]
    fit = instrumental_fit(sample.outcome, sample.treatment, np.column_stack(dummies) @ slopes, controls, **options)
    scores = cluster_sums(excluded * (treatment - excluded @ slopes)[:, None], sample.clusters)
    moments = excluded.T @ treatment
    wald = moments @ np.linalg.pinv(scores.T @ scores, hermitian=True) @ moments
    return fit.row(level, instrumented=False) | {"first_stage_f": wald / len(dummies)}
