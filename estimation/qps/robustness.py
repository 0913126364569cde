"""The boundary estimate under other choices, and at boundaries where nothing happens."""

from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from dagster_quasi.estimation.boundary.fit import Boundary, Effect
from dagster_quasi.estimation.boundary.jump import Jump
from dagster_quasi.estimation.boundary.sides import Side, Sides
from dagster_quasi.estimation.boundary.windows import Windows
from dagster_quasi.estimation.errors import NotEstimable
from dagster_quasi.estimation.inference.sample import Floats
from dagster_quasi.estimation.qps.estimates import Estimate
from dagster_quasi.estimation.spill import stash

DONUT_SHARE = 0.1  # of the bandwidth
PLACEBO = "placebo"


def robustness_rows(found: Estimate, values: Floats, boundary: Boundary) -> Iterator[dict[str, Any]]:
    assert found.effect is not None and found.effect.windows is not None
    own, windows, sides, treatment = found.effect, found.effect.windows, boundary.sides, found.comparison.uptake
    hole = found.method.sample.specification.donut + DONUT_SHARE * windows.line

    def within(used: Sides, chosen: Windows) -> Effect:
        return boundary.effect(values, treatment, Jump(used, chosen))

    def row(variant: str, fit: Callable[[], Effect], **columns: Any) -> dict[str, Any]:
        key = found.method.key(found.comparison, found.outcome) | {"variant": variant} | columns
        try:
            figures = found.method.figures(found.comparison, fit())
        except NotEstimable as reason:
            return key | {"note": f"No estimate: {reason}."}
        placebo = variant.startswith(PLACEBO)
        return key | {
            name: each for name, each in figures.items() if not (placebo and name.startswith(("first", "ar_")))
        }

    yield row("half", lambda: within(sides, windows.times(0.5)))
    yield row("double", lambda: within(sides, windows.times(2)))
    near = sides.changed(lambda side: side.take(slice(side.count(2 * windows.widest))))
    without = partial(within, near.ignoring(lambda side: side.distances < hole), windows)
    yield row("donut", without, note=f"Without the units within {hole:.3g} of the boundary.")
    yield row("unadjusted", lambda: boundary.unadjusted.effect(values, treatment) if boundary.covariates else own)
    scaled = values if own.fit.first_stage == 1 else stash(values / own.fit.first_stage)
    for sign, side in ((-1, sides.below), (1, sides.above)):
        offset = sign * float(side.distances[len(side.distances) // 2])
        false = replace(boundary, sides=_split(sides, side, offset, sign))
        note = "The outcome's jump at the median distance of one side, over the real boundary's first stage."
        yield row(f"{PLACEBO} {offset:+.3g}", partial(false.effect, scaled, None), offset=offset, note=note)


def _split(sides: Sides, side: Side, offset: float, sign: int) -> Sides:
    """Cut one side in two at a distance, so that the real boundary plays no part."""
    place = side.count(abs(offset))
    halves = [side.take(slice(place, None)), side.take(slice(place)).take(slice(None, None, -1))]
    farther, nearer = (replace(half, distances=stash(np.abs(half.distances - abs(offset)))) for half in halves)
    return Sides(farther, nearer, sides.clusters) if sign > 0 else Sides(nearer, farther, sides.clusters)
