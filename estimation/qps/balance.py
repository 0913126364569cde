"""What the decision can't have caused shouldn't differ with it: covariates, and whether a unit has an outcome."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from dagster_quasi.estimation.boundary.fit import Effect
from dagster_quasi.estimation.errors import NotEstimable
from dagster_quasi.estimation.inference.checks import p_words
from dagster_quasi.estimation.inference.joint import wald_test
from dagster_quasi.estimation.inference.normal import two_sided_p
from dagster_quasi.estimation.inference.sample import Flags, Floats
from dagster_quasi.estimation.qps.comparisons import Comparison
from dagster_quasi.estimation.qps.methods import Method, Regression, joint_covariance
from dagster_quasi.estimation.qps.specification import BOUNDARY, DESIGN, TEST_LEVEL, delta_label
from dagster_quasi.estimation.results import Check
from dagster_quasi.estimation.spill import gather, stash

Row = dict[str, Any]


def _difference(method: Method, comparison: Comparison, values: Floats) -> tuple[Effect | None, Row]:
    try:
        effect = method.difference(comparison, values)
    except NotEstimable:
        n = len(method.rows(comparison, values)) if isinstance(method, Regression) else 0
        return None, {"difference": np.nan, "std_error": np.nan, "p_value": np.nan, "n": n}
    fit = effect.fit
    # With no error, the variable is the decision itself, or doesn't differ at all.
    p_value = two_sided_p(fit.estimate / fit.std_error) if fit.std_error > 0 else 0.0 if fit.estimate else np.nan
    row = {"difference": fit.estimate, "std_error": fit.std_error, "p_value": p_value, "n": fit.n}
    return effect, row | ({"bandwidth": effect.windows.line} if effect.windows else {})


def plain_rows(method: Regression, comparison: Comparison) -> list[Row]:
    """Return the paper's rows: given the score on the frontier or, with no δ, over all units."""
    sample, table = method.sample, []
    for name in sample.specification.balance:
        values = sample.column(name, "balance")
        effect, row = _difference(method, comparison, values)
        rows = effect.rows if effect else method.rows(comparison, values)
        used = slice(None) if len(rows) == len(values) else rows
        own, shares = stash(gather(values, used)), stash(1 - gather(comparison.decision, used))
        shares = shares if sample.weights is None else shares * gather(sample.weights, used)
        row["control_mean"] = float(shares.dot(own) / total) if (total := shares.sum()) else np.nan
        row["sd"] = float(own.std(ddof=1)) if len(rows) > 1 else np.nan
        table.append({"design": DESIGN, "covariate": name, "delta": method.delta} | row)
    return table


@dataclass(frozen=True)
class Balance:
    """Each covariate's difference by one method, and the test of all at once."""

    method: Method
    rows: Mapping[str, Row]
    test: Row

    @classmethod
    def of(cls, method: Method, comparison: Comparison) -> "Balance":
        sample = method.sample
        found = {
            name: _difference(method, comparison, sample.column(name, "balance"))
            for name in sample.specification.balance
        }
        rows = {name: row for name, (_, row) in found.items()}
        varying = [effect for effect, _ in found.values() if effect and effect.fit.std_error > 0]
        statistic = p_value = np.nan
        if any(row["std_error"] == 0 and row["p_value"] == 0 for row in rows.values()):
            p_value = 0.0
        elif varying:
            estimates = np.array([effect.fit.estimate for effect in varying])
            wald, freedom, chance = wald_test(estimates, joint_covariance(sample, varying))
            widest = max((effect.rows for effect in varying), key=len)
            if (sample.clusters.take(widest).fewest if sample.clusters.ways else len(widest)) > freedom + 1:
                statistic, p_value = wald, chance
        null = f"{_where(method).capitalize()}, no covariate differs with the recommendation."
        test = {"design": DESIGN, "test": "joint_balance", "delta": method.delta, "null": null}
        return cls(method, rows, test | {"statistic": statistic, "p_value": p_value})

    def add_to(self, table: list[Row], prefix: str) -> None:
        for row in table:
            row |= {f"{prefix}_{key}": value for key, value in self.rows[row["covariate"]].items()}

    def check(self) -> Check:
        where, p_value = _where(self.method, exact=True), self.test["p_value"]
        if all(row["std_error"] == 0 and row["difference"] == 0 for row in self.rows.values()):
            return Check("joint_balance", "covariates", "pass", None, f"No covariate varies on its own {where}.")
        if np.isnan(p_value):
            message = f"Balance can't be tested {where}: too few units or clusters have covariates that vary."
            return Check("joint_balance", "covariates", "warn", None, f"{message} List fewer covariates.")
        message = f"The joint test of balance {where} has {p_words(p_value)}."
        if warn := p_value < TEST_LEVEL:
            worst = min(self.rows, key=lambda name: np.nan_to_num(self.rows[name]["p_value"], nan=1.0))
            message += (
                f" {worst!r} differs most. Check that the covariates precede the decision, and that no other programme "
                "shares the boundary."
            )
        return Check.verdict("joint_balance", "covariates", warn=warn, value=p_value, message=message)


def _where(method: Method, exact: bool = False) -> str:
    if method.delta is not None:
        return f"at {delta_label(method.delta)}" if exact else "on the frontier"
    return "at the boundary" if method.name == BOUNDARY else "among the randomized units"


def attrition_check(method: Method, comparison: Comparison, outcome: str, missing: Flags) -> Check:
    """Ask whether the recommendation changes the chance that a unit has an outcome at all."""
    effect, found = _difference(method, comparison, missing.astype(np.float64)) if missing.any() else (None, {})
    if effect is None or not missing[effect.rows].any():
        return Check("differential_attrition", outcome, "pass", None, f"No unit {_where(method)} lacks the outcome.")
    chosen, lacking = comparison.decision[effect.rows] == 1, missing[effect.rows]
    message = (
        f"Of the units compared, {(chosen & lacking).sum():,} of {chosen.sum():,} recommended units and "
        f"{(~chosen & lacking).sum():,} of {(~chosen).sum():,} others lack the outcome."
    )
    if not np.isnan(found["p_value"]):
        message += f" The recommendation moves that share by {found['difference']:+.3f} ({p_words(found['p_value'])})."
    if warn := found["p_value"] < TEST_LEVEL / len(method.sample.specification.outcomes):  # one of several tests
        message += " The units that remain may not be comparable. Check the join that brings in the outcome."
    value = None if np.isnan(found["p_value"]) else found["p_value"]
    return Check.verdict("differential_attrition", outcome, warn=warn, value=value, message=message)
