"""The design from start to end."""

from collections import defaultdict
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from dagster_quasi.estimation.comonotone.checks import (
    agreement_check,
    falsification_check,
    fit_checks,
    policy_checks,
    support_check,
)
from dagster_quasi.estimation.comonotone.falsification import NULL, falsification_test
from dagster_quasi.estimation.comonotone.figures import comonotone_figures
from dagster_quasi.estimation.comonotone.fit import Fit, Frontier, fit_stratum
from dagster_quasi.estimation.comonotone.neighbors import find_neighbors
from dagster_quasi.estimation.comonotone.policies import Policy
from dagster_quasi.estimation.comonotone.sample import ScaledUnits, Stratum
from dagster_quasi.estimation.comonotone.specification import (
    DESIGN,
    MAX_DRAWS_TIMES_UNITS,
    Specification,
    given_bandwidths,
)
from dagster_quasi.estimation.comonotone.tables import Extrapolation
from dagster_quasi.estimation.errors import InputError, NotEstimable
from dagster_quasi.estimation.frames import as_frame, column_name, column_names, level_codes
from dagster_quasi.estimation.inference.arguments import required_name
from dagster_quasi.estimation.inference.bands import hypothesis_row
from dagster_quasi.estimation.inference.checks import few_clusters
from dagster_quasi.estimation.inference.separate_subgroups import SomeResult, with_subgroups
from dagster_quasi.estimation.parallel import Mapper
from dagster_quasi.estimation.plots import Plot
from dagster_quasi.estimation.results import COLUMNS, Check, Result, make_table

TABLES = ("estimates", "unit_effects", "curves", "policies", "tests", "links", "support_map")
# The id stands beside these in the tables with a row a unit.
UNIT_COLUMNS = (
    "outcome distance frontier neighbor bandwidth quantile untreated treated effect supported std_error ci_low ci_high "
    "effect_at_least effect_at_most"
)


@dataclass(frozen=True, kw_only=True, eq=False)
class ComonotoneResult(Result):
    """Tables `estimates`, `neighbors`, `unit_effects`, `curves`, `links`, `policies`, `tests` and `support_map`."""

    def figures(self) -> list[Plot]:
        return list(comonotone_figures(self.tables))


def comonotone_effects(
    frame: pd.DataFrame,
    *,
    outcomes: str | Sequence[str],
    treatment: str,
    covariates: Sequence[str],
    condition_on: str | Sequence[str] = (),
    scale: str = "sd",
    kernel: str = "gaussian",
    bandwidth: str | float | Mapping[str, str | float] = "cv",
    policies: Mapping[str, str | Mapping[str, Any]] | None = None,
    quantiles: Sequence[float] = (),
    fixed_effects: str | Sequence[str] = (),
    subgroups: str | Sequence[str] = (),
    weights: str | None = None,
    cluster: str | Sequence[str] | None = None,
    draws: int = 200,
    level: float = 0.95,
    seed: int = 0,
    mapper: Mapper = map,
) -> ComonotoneResult:
    """Estimate effects away from the boundary of a deterministic assignment, and value other rules.

    It assumes that covariate values with a higher mean untreated outcome also have a higher mean treated outcome.

    Args:
        frame: One row a unit, indexed by its id.
        outcomes: The outcomes' columns.
        treatment: The 0/1 arm, which must be a function of the covariates. Its boundary needn't be known.
        covariates: Two or more numeric columns.
        condition_on: Columns given which the assumption holds. Discrete ones form strata.
        scale: `sd` divides each covariate by its standard deviation; `none` doesn't.
        kernel: `gaussian`, `triangular` or `uniform`.
        bandwidth: `cv`, one number, or by name: `h0` and `h1` for the arms' means, in the scaled covariates' units,
            and `b0` and `b1` for the links, in the outcome's.
        policies: For each name, SQL giving true/false or a probability; or `sql`, `parameter` and `values` to sweep.
        quantiles: Conditional quantiles to extrapolate instead of the mean, under rank invariance.
        fixed_effects: Columns of `condition_on` whose levels form strata, however many. None can be absorbed.
        subgroups: Columns within each of whose values the headline is estimated again.
        weights: A column of sampling weights.
        cluster: One or two columns whose groups share a bootstrap multiplier.
        draws: Bootstrap draws; 0 for none.
        level: The intervals' confidence level.
        seed: Seeds the draws.
        mapper: Runs the blocks of draws, like `map`.
    """
    frame = as_frame(frame)
    index_name = frame.index.name
    specification = Specification(
        outcomes=column_names(frame, outcomes, "outcomes"),
        treatment=required_name(frame, treatment, "treatment"),
        covariates=column_names(frame, covariates, "covariates"),
        condition_on=column_names(frame, condition_on, "condition_on"),
        fixed_effects=column_names(frame, fixed_effects, "fixed_effects"),
        scale=scale,
        kernel_name=kernel,
        bandwidths=given_bandwidths(bandwidth),
        quantiles=sorted(np.atleast_1d(quantiles).tolist()),
        weights=column_name(frame, weights, "weights"),
        cluster=column_names(frame, cluster, "cluster"),
        draws=draws,
        level=level,
        seed=seed,
        unit=index_name if isinstance(index_name, str) and index_name not in UNIT_COLUMNS.split() else "unit",
    )
    parsed = [Policy.of(name, given) for name, given in (policies or {}).items()]
    require_affordable(draws, len(frame))
    result = _effects(frame, specification, parsed, mapper)
    return add_subgroups(result, frame, column_names(frame, subgroups, "subgroups"), specification)


def _effects(
    frame: pd.DataFrame, specification: Specification, policies: Sequence[Policy] = (), mapper: Mapper = map
) -> ComonotoneResult:
    labels = None
    if not _identifies(frame.index):
        frame = _in_order_of_values(frame, [*specification.covariates, *specification.outcomes])
        frame, labels = frame.reset_index(drop=True), pd.Series(frame.index.to_flat_index())
    sample = ScaledUnits(frame, specification)
    neighbors, checks = find_neighbors(sample)
    result = extrapolate(sample, neighbors, policies, mapper)
    tables, unit = {**result.tables, "neighbors": neighbors}, specification.unit
    if labels is not None:
        for table, column in [("unit_effects", unit), ("neighbors", unit), ("neighbors", "neighbor")]:
            tables[table][column] = labels.reindex(tables[table][column]).array
    return ComonotoneResult(tables=tables, checks=(*checks, *result.checks))


def add_subgroups(
    result: SomeResult, frame: pd.DataFrame, names: Sequence[str], specification: Specification
) -> SomeResult:
    return with_subgroups(result, frame, names, lambda part: _effects(part, specification))


def _identifies(index: pd.Index) -> bool:
    """Say whether the labels can serve as ids, which set the order of the units."""
    return bool(index.is_unique and index.nlevels == 1 and not index.hasnans and "mixed" not in index.inferred_type)


def _in_order_of_values(frame: pd.DataFrame, names: Sequence[str]) -> pd.DataFrame:
    """Give units without ids an order that the rows' own plays no part in."""
    return frame.iloc[np.lexsort([level_codes(frame[name], "covariates")[0] for name in names])]


def require_affordable(draws: int, units: int) -> None:
    if draws * units > MAX_DRAWS_TIMES_UNITS:
        raise InputError(
            f"draws: {draws:,} draws of {units:,} units is over the limit of {MAX_DRAWS_TIMES_UNITS:,} multipliers. "
            f"Use at most {MAX_DRAWS_TIMES_UNITS // units:,}."
        )


def extrapolate(sample: ScaledUnits, neighbors: pd.DataFrame, policies: Sequence[Policy], mapper: Mapper) -> Result:
    """Estimate everything that follows from the `neighbors` table."""
    analysis = _Analysis(sample, policies, mapper)
    count = len(sample.frame)
    for position, outcome in enumerate(sample.specification.outcomes):
        analysis.add_outcome(outcome, neighbors.iloc[position * count : (position + 1) * count])
    return Result(tables={name: analysis.table(name) for name in TABLES}, checks=tuple(analysis.checks))


class _Analysis:
    def __init__(self, sample: ScaledUnits, policies: Sequence[Policy], mapper: Mapper) -> None:
        self.sample, self.specification, self.mapper = sample, sample.specification, mapper
        self.parts: dict[str, list[pd.DataFrame]] = defaultdict(list)
        self.checks: list[Check] = few_clusters(DESIGN, sample.sampling.take(sample.usable).coarsest)
        if policies and self.specification.quantiles:
            message = "Policies aren't valued with `quantiles`, since quantiles don't add up over units. Remove one."
            self.checks.append(Check("policy_support", DESIGN, "warn", None, message))
            policies = []
        self.moves = [move for policy in policies for move in policy.moves(sample.frame, sample.treated)]

    def add_outcome(self, outcome: str, neighbors: pd.DataFrame) -> None:
        strata, dropped = self.sample.outcome(outcome)
        self.checks.append(dropped)
        used = np.zeros(len(self.sample.frame), dtype=bool)
        for stratum in strata:
            used[stratum.rows] = True
        tested: list[Fit] = []
        curves = []
        quantiles: Sequence[float | None] = self.specification.quantiles or [None]
        for quantile in quantiles:
            fits, failures = self._fit(strata, neighbors, quantile)
            found = Extrapolation(self.sample, fits, self.moves, self.mapper)
            subject = outcome if quantile is None else f"{outcome}, quantile {quantile:g}"
            self.checks.append(support_check(subject, found.supported.sum(), used.sum(), failures))
            self.checks += fit_checks(subject, fits)
            curves += self._add_tables(found, outcome, quantile, used)
            tested += fits
        test = falsification_test(self.sample, tested)
        row = {"design": DESIGN, "outcome": outcome, **hypothesis_row("comonotonicity", test, NULL)}
        self.parts["tests"].append(pd.DataFrame([row]))
        self.checks += falsification_check(outcome, test, self.specification.level)
        self.checks += agreement_check(outcome, pd.concat(curves)) if curves else []

    def _fit(
        self, strata: list[Stratum], neighbors: pd.DataFrame, quantile: float | None
    ) -> tuple[list[Fit], list[str]]:
        fits, failures = [], [] if strata else ["no unit has the outcome"]
        for stratum in strata:
            try:
                frontier = self._frontier(stratum, neighbors)
                fits.append(fit_stratum(stratum, frontier, len(self.sample.conditions), self.specification, quantile))
            except NotEstimable as error:
                failures.append(f"where {stratum.name}, {error}" if stratum.name else str(error))
        return fits, failures

    def _frontier(self, stratum: Stratum, neighbors: pd.DataFrame) -> Frontier:
        if stratum.treated.all() or not stratum.treated.any():
            raise NotEstimable("every unit with the outcome is in one arm")
        rows = neighbors.iloc[stratum.rows]
        untreated, treated = (float(rows["bandwidth"].iloc[stratum.arm(arm)[0]]) for arm in (0, 1))
        return Frontier(
            nearest=self.sample.frame.index[stratum.rows].get_indexer(rows["neighbor"]),
            on_frontier=rows["frontier"].to_numpy(bool),
            bandwidths=(untreated, treated),
        )

    def _add_tables(
        self, found: Extrapolation, outcome: str, quantile: float | None, used: np.ndarray
    ) -> list[pd.DataFrame]:
        """Add one mean's or quantile's rows to each table, and return its curves."""
        keys = {"outcome": outcome} | ({} if quantile is None else {"quantile": quantile})
        headline = quantile == min(self.specification.quantiles, key=lambda each: abs(each - 0.5), default=None)
        estimates, policies, curves = found.estimates(), found.policies(used), list(found.curves())
        method = DESIGN if quantile is None else f"{DESIGN}_quantile_{quantile:g}"
        ids = pd.DataFrame({self.specification.unit: self.sample.frame.index, **keys})
        tables = {
            "estimates": [estimates.assign(method=method, selected=headline & (estimates["population"] == "all"))],
            "unit_effects": [pd.concat([ids, found.unit_effects()], axis=1)],
            "curves": curves,
            "policies": [policies],
            "links": [pd.DataFrame(found.links())] if found.fits else [],
            "support_map": [found.support_map()] if headline else [],
        }
        for name, parts in tables.items():
            self.parts[name] += [part.assign(**keys) for part in parts]
        self.checks += policy_checks(outcome, policies, self.moves, used)
        return curves

    def table(self, name: str) -> pd.DataFrame:
        empty = pd.DataFrame({"design": [], "outcome": []}, dtype="str")
        table = pd.concat(self.parts[name] or [empty], ignore_index=True)
        if "design" in table:
            table = table[["design", "outcome", *table.columns.drop(["design", "outcome"])]]
        if "stratum" in table:
            table["stratum"] = table["stratum"].astype("str")
        return make_table(name, table) if name in COLUMNS else table
