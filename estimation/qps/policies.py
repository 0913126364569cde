"""What another rule would have achieved, if the recommendation had the same effect on everyone."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from dagster_quasi.estimation.errors import InputError
from dagster_quasi.estimation.inference.normal import normal_inference
from dagster_quasi.estimation.qps.estimates import Estimate
from dagster_quasi.estimation.qps.sample import StudySample
from dagster_quasi.estimation.qps.specification import DESIGN
from dagster_quasi.estimation.results import Check
from dagster_quasi.estimation.rules.rule import Rule

ASSUMPTION = "constant effect: the frontier's effect of a recommendation is taken to hold for every unit"


def policy_rules(policies: Mapping[str, str], rule: Rule, role: str = "policies") -> dict[str, Rule]:
    """Read each policy's SQL. A policy may use the rule's models."""
    if not isinstance(policies, Mapping):
        raise InputError(f"{role}: give each policy's SQL by name, such as {{'wider': 'score >= 40'}}.")
    return {name: Rule(sql, models=rule.models, role=f"{role}.{name}") for name, sql in policies.items()}


def reduced_form(found: Estimate) -> dict[str, Any]:
    """Return the effect of the recommendation itself that an instrumented estimate implies."""
    fit = found.effect.fit if found.effect else None
    figures = {"estimate": fit.estimate * fit.first_stage, "std_error": np.sqrt(fit.covariance[0, 0])} if fit else {}
    return {name: found.row[name] for name in ("method", "outcome", "delta")} | figures


def value_policy(
    sample: StudySample, name: str, reduced_forms: Sequence[Mapping[str, Any]]
) -> tuple[list[dict[str, Any]], Check]:
    """Return the policy's gain over the rule in use, by each estimate of the recommendation's effect."""
    policy = sample.specification.policies[name]
    change = policy.probability(sample.load(policy.columns)) - sample.probability
    units = np.flatnonzero(sample.usable & ~np.isnan(change))
    mean_change = sample.mean(change, units)
    population = len(units) if sample.weights is None else sample.weights[units].sum()
    rows = []
    for reduced in reduced_forms:
        effect, error = reduced.get("estimate", np.nan), reduced.get("std_error", np.nan)
        gain = normal_inference(mean_change * effect, abs(mean_change) * error, sample.specification.level)
        key = {"design": DESIGN, "policy": name} | {each: reduced[each] for each in ("outcome", "delta", "method")}
        totals = {"total_effect": gain["estimate"] * population, "net_treated": mean_change * population}
        rows.append(key | gain | totals | {"n_supported": len(units), "assumption": ASSUMPTION})
    lost = len(change) - len(units)
    message = f"It is valued over {len(units):,} of {len(change):,} units, assuming a constant effect."
    if lost:
        message += " For the others it or the rule is NULL, or a weight or cluster is missing."
    return rows, Check.verdict("dropped_rows", f"policy {name}", warn=lost > 0, value=lost, message=message)
