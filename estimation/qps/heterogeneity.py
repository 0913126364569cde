"""Does the effect differ between subgroups, or between steps?"""

from collections.abc import Sequence
from typing import Any

import numpy as np

from dagster_quasi.estimation.errors import InputError
from dagster_quasi.estimation.inference.joint import equality_test
from dagster_quasi.estimation.qps.estimates import Estimate
from dagster_quasi.estimation.qps.methods import joint_covariance
from dagster_quasi.estimation.qps.specification import DESIGN
from dagster_quasi.estimation.results import Check

LEAST_TESTED = 40  # units in a group's fit: with fewer, its error is too uncertain for a chi-square test


def heterogeneity_test(column: str, groups: Sequence[Estimate]) -> dict[str, Any]:
    effects = [each.effect for each in groups if each.effect and each.error > 0 and each.row["n"] >= LEAST_TESTED]
    statistic = p_value = np.nan
    if len(effects) > 1:
        estimates = np.array([effect.fit.estimate for effect in effects])
        statistic, _, p_value = equality_test(estimates, joint_covariance(groups[0].method.sample, effects))
    return {
        "design": DESIGN,
        "test": "heterogeneity",
        "outcome": groups[0].outcome,
        "contrast": column,
        "statistic": statistic,
        "p_value": p_value,
        "null": f"The effect is the same for each {column} ({len(effects)} of {len(groups)} are large enough to test).",
    }


def subgroups_check(column: str, groups: Sequence[Estimate], unplaced: int) -> Check:
    """Refuse a split that leaves no subgroup a boundary, and warn of any subgroup without one."""
    failed = {str(each.comparison.subgroup): each.problem for each in groups if each.effect is None}
    reasons = " ".join(f"For {name}, {problem}." for name, problem in list(failed.items())[:3])
    if groups and not any(each.effect for each in groups):
        raise InputError(
            f"subgroups: no value of {column!r} has units on both sides of a boundary. {reasons} Split by something "
            "that was fixed before the decision, and that the rule doesn't determine."
        )
    message = f"{len(failed)} subgroups have no estimate. {reasons} Merge them with others." if failed else ""
    message = message or "Every subgroup has an estimate."
    message += f" {unplaced:,} units lack {column!r}, and are in none." if unplaced else ""
    return Check.verdict("subgroups", column, warn=bool(failed), value=len(failed), message=message)
