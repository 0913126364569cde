"""Whom an estimate is about: the means of all units, of those compared, and of those whose treatment the rule moves."""

from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np

from dagster_quasi.estimation.boundary.fit import Boundary, Effect, plain_effect
from dagster_quasi.estimation.boundary.jump import Jump
from dagster_quasi.estimation.boundary.sides import Pair
from dagster_quasi.estimation.errors import NotEstimable
from dagster_quasi.estimation.frames import is_temporal
from dagster_quasi.estimation.inference.sample import Floats
from dagster_quasi.estimation.qps.estimates import Estimate
from dagster_quasi.estimation.qps.specification import DESIGN
from dagster_quasi.estimation.spill import stash

MOST_INPUTS = 20


def complier_rows(found: Estimate, boundary: Boundary | None) -> Iterator[dict[str, Any]]:
    """The effect of the treatment on X·D is the compliers' mean of X. Centring both first makes it less noisy."""
    sample = found.method.sample
    names = sample.specification
    inputs = [name for name in names.rule.inputs[:MOST_INPUTS] if not is_temporal(sample.series(name))]
    jump = Jump(boundary.sides, found.effect.windows) if boundary and found.effect and found.effect.windows else None
    for name in dict.fromkeys([*names.balance, *sample.controls, *inputs]):
        values = sample.input(name) if name in inputs else sample.column(name, "balance")
        overall = sample.mean(values, sample.usable & ~np.isnan(values))
        row = {"design": DESIGN, "variable": name, "all": overall}
        try:
            centre, effect = _at_boundary(found, values, jump) if jump else _among_units(found, values)
        except NotEstimable:
            yield row
            continue
        yield row | {"frontier": centre, "compliers": centre + effect.fit.estimate, "std_error": effect.fit.std_error}


def _at_boundary(found: Estimate, values: Floats, jump: Jump) -> tuple[float, Effect]:
    widest, uptake = jump.windows.widest, found.comparison.uptake
    if any(np.isnan(each).any() for each in jump.sides.values(values, widest)):
        near = jump.sides.changed(lambda side: side.take(slice(side.count(widest))))
        jump = Jump(near.where(~np.isnan(values)), jump.windows)

    def level(pair: Pair) -> float:
        return float(np.mean([curve[0] for curve in jump.curves(pair)]))

    own, treated = jump.sides.values(values, widest), None if uptake is None else jump.sides.values(uptake, widest)
    centre, usual = level(own), 0.5 if treated is None else level(treated)
    received = treated or [np.ones(1), np.zeros(1)]
    products = [stash((each - centre) * (taken - usual)) for each, taken in zip(own, received, strict=True)]
    return centre, plain_effect(jump, products, treated)


def _among_units(found: Estimate, values: Floats) -> tuple[float, Effect]:
    assert found.effect is not None
    sample, treatment = found.method.sample, found.comparison.treatment
    rows = found.effect.rows[~np.isnan(values[found.effect.rows])]
    centre, members = sample.mean(values, rows), np.zeros(len(values), dtype=bool)
    members[rows] = True
    product = (values - centre) * (treatment - sample.mean(treatment, rows))
    return centre, found.method.effect(replace(found.comparison, members=members), product)
