"""What another rule would have achieved, if the recommendation had the same effect on everyone."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from dagster_quasi.estimation.inference.normal import normal_inference
from dagster_quasi.estimation.qps.sample import DESIGN, Sample
from dagster_quasi.estimation.results import Check
from dagster_quasi.estimation.rules.rule import Rule

ASSUMPTION = "constant effect: the frontier's effect of a recommendation is taken to hold for every unit"


def policy_rules(policies: Mapping[str, str], rule: Rule, role: str = "policies") -> dict[str, Rule]:
    """Read each policy's SQL. A policy may use the rule's models."""
    return {name: Rule(sql, models=rule.models, role=f"{role}.{name}") for name, sql in policies.items()}


def value_policy(
    sample: Sample, name: str, estimates: Sequence[Mapping[str, Any]]
) -> tuple[list[dict[str, Any]], Check]:
    """Return the policy's gain over the rule in use, for each outcome and δ."""
    policy = sample.specification.policies[name]
    change = policy.probability(sample.load(policy.columns)) - sample.probability
    units = np.flatnonzero(sample.sampling.usable & ~np.isnan(change))
    mean_change = sample.mean(change, units)
    rows = []
    for reduced in (row for row in estimates if row["method"] == "qps_reduced_form"):
        effect, error = reduced.get("estimate", np.nan), reduced.get("std_error", np.nan)
        gain = normal_inference(mean_change * effect, abs(mean_change) * error, sample.specification.level)
        key = {"design": DESIGN, "policy": name, "outcome": reduced["outcome"], "delta": reduced["delta"]}
        totals = {"total_effect": gain["estimate"] * len(units), "net_treated": mean_change * len(units)}
        rows.append(key | gain | totals | {"n_supported": len(units), "assumption": ASSUMPTION})
    lost = len(change) - len(units)
    message = f"It is valued over {len(units):,} of {len(change):,} units, assuming a constant effect."
    if lost:
        message += " For the others it or the rule is NULL, or a weight or cluster is missing."
    return rows, Check.verdict("dropped_rows", f"policy {name}", warn=lost > 0, value=lost, message=message)
