"""Whom an estimate is about: the means of all units, of those compared, and of those whose treatment the rule moves."""

from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np

from dagster_quasi.estimation.boundary.fit import Boundary, Effect
from dagster_quasi.estimation.boundary.jump import Jump
from dagster_quasi.estimation.errors import NotEstimable
from dagster_quasi.estimation.frames import is_temporal
from dagster_quasi.estimation.inference.sample import Floats
from dagster_quasi.estimation.qps.estimates import Estimate
from dagster_quasi.estimation.qps.specification import DESIGN

MOST_INPUTS = 20


def complier_rows(found: Estimate, boundary: Boundary | None) -> Iterator[dict[str, Any]]:
    """The effect of the treatment on X·D is the compliers' mean of X. Centring both first makes it less noisy."""
    sample = found.method.sample
    names = sample.specification
    inputs = [name for name in names.rule.inputs[:MOST_INPUTS] if not is_temporal(sample.series(name))]
    jump = None
    if boundary and found.effect and found.effect.windows:
        widest = found.effect.windows.widest
        jump = Jump(boundary.sides.changed(lambda side: side.take(slice(side.count(widest)))), found.effect.windows)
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
    treatment, sides = found.comparison.treatment, jump.sides.where(~np.isnan(values))
    jump = jump if sides is jump.sides else Jump(sides, jump.windows)

    def level(column: Floats) -> float:
        return float(np.mean([curve[0] for curve in jump.curves(sides.values(column))]))

    uptake = found.comparison.uptake
    centre, usual = level(values), 0.5 if uptake is None else level(uptake)
    product, rows = np.zeros(len(values)), jump.rows
    product[rows] = (values[rows] - centre) * (treatment[rows] - usual)
    return centre, Boundary(sides).effect(product, uptake, jump)


def _among_units(found: Estimate, values: Floats) -> tuple[float, Effect]:
    assert found.effect is not None
    sample, treatment = found.method.sample, found.comparison.treatment
    rows = found.effect.rows[~np.isnan(values[found.effect.rows])]
    centre, members = sample.mean(values, rows), np.zeros(len(values), dtype=bool)
    members[rows] = True
    product = (values - centre) * (treatment - sample.mean(treatment, rows))
    return centre, found.method.effect(replace(found.comparison, members=members), product)
