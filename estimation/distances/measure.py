"""Chooses between margins and search, and makes the table of distances."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import pandas as pd
import pyarrow as pa

from dagster_quasi.estimation.distances.grain import Grain, grain
from dagster_quasi.estimation.distances.logic import NoMargin
from dagster_quasi.estimation.distances.margins import by_margins
from dagster_quasi.estimation.distances.placement import SPREADS, Placement
from dagster_quasi.estimation.distances.search import Searcher
from dagster_quasi.estimation.inference.normal import robust_spread
from dagster_quasi.estimation.inference.sample import Floats
from dagster_quasi.estimation.rules import dialect
from dagster_quasi.estimation.rules.rule import Rule, Units
from dagster_quasi.estimation.spill import blocks, joined, release, stash

Search = Callable[[Searcher], pa.Table]
"""Runs a searcher over all the units, in their order: here, or block by block on a cluster."""


@dataclass(frozen=True)
class Distances:
    """`table` has a row for each unit, without ids. `reason` says why the distances were searched for.

    Its columns are `distance`, `how`, `facet` and `above`, which gives the side of a unit at 0. Tiers add `contrast`
    and the ranks `lower` and `upper` of its arms. Where margins and search are a close call, `second_distance` is the
    other one's.
    """

    table: pa.Table
    unit: str
    reason: str = ""


def measure(units: Units, rule: Rule, search: Search, seed: int = 0, values: Floats | None = None) -> Distances:
    """Place each unit. `values` are the rule's own at each unit, if they are already known."""
    values = stash(rule.probability(units)) if values is None else values
    nowhere = Placement(np.broadcast_to(np.nan, len(values)), np.broadcast_to(-1, len(values)), [], "")
    if not rule.inputs:
        return Distances(_table(rule, values, nowhere, "margin"), "")
    rule = rule.over_days(units)
    table = rule.table(units)

    def inputs() -> dict[str, Floats]:
        return {name: dialect.floats(table[name.lower()]) for name in rule.inputs}

    def searched() -> Placement:
        scales = {name: robust_spread(each[~np.isnan(each)])[1] or 1.0 for name, each in inputs().items()}
        found = search(Searcher(rule=rule, scales=scales, seed=seed))
        unit = SPREADS if len(scales) > 1 else "days" if rule.date_inputs else f"units of {rule.inputs[0]}"
        length, facet, neighbour = (found[name].to_numpy() for name in ("length", "facet", "neighbour"))
        return Placement(length, facet, list(rule.tests), unit, neighbour if rule.stepped else None)

    try:
        margins = by_margins(rule, rule.with_models(table), values)
    except NoMargin as reason:
        placement = searched()
        return Distances(_table(rule, values, placement, "search"), placement.unit, str(reason))
    coarseness = max((grain(each, inputs().values()) for each in margins.by_model), default=Grain.FINE)
    if coarseness <= Grain.PROBABLY_FINE and margins.smooth:
        return Distances(_table(rule, values, nowhere, "margin"), "")
    if coarseness == Grain.FINE:
        return Distances(_table(rule, values, margins.placement, "margin"), margins.placement.unit)
    by_search = coarseness >= Grain.PROBABLY_COARSE
    first, second = (margins.placement, searched())[:: -1 if by_search else 1]
    result = _table(rule, values, first, "search" if by_search else "margin")
    if coarseness != Grain.COARSE and not rule.stepped:
        result = result.append_column("second_distance", _table(rule, values, second, "")["distance"])
    return Distances(result, first.unit, "the model's score moves in coarse steps" if by_search else "")


def _table(rule: Rule, values: Floats, placement: Placement, how: str) -> pa.Table:
    neighbour = placement.neighbour
    above = values > (0.5 if neighbour is None else neighbour)
    unknown = np.isnan(values) | np.isnan(placement.length)
    if not rule.stepped:
        unknown |= values == 0.5
    reached = ~unknown & np.isfinite(placement.length)
    release()
    signed = joined(placement.length[part] * (2.0 * above[part] - 1) + 0.0 for part in blocks(len(values)))
    columns = {
        "distance": pa.array(signed, mask=unknown),
        "how": _labels(np.zeros(len(values), dtype=np.int8), [how]),
        "facet": _labels(np.where(reached, placement.facet, -1).astype(np.int16), list(placement.facets)),
        "above": pa.array(above, mask=unknown),
    }
    if rule.arms and rule.stepped:
        across = np.where(reached, np.nan if neighbour is None else neighbour, np.nan)
        lower, upper = np.minimum(values, across), np.maximum(values, across)
        codes, pairs = pd.factorize(lower + 1j * upper)
        columns["contrast"] = _labels(codes, [rule.arms.contrast(pair.imag, pair.real) for pair in pairs])
        columns |= {"lower": pa.array(lower, from_pandas=True), "upper": pa.array(upper, from_pandas=True)}
    return pa.table(columns)


def _labels(codes: np.ndarray, names: list[str]) -> pa.Array:
    return pa.DictionaryArray.from_arrays(pa.array(codes, mask=codes < 0), pa.array(names, pa.string()))


def plain_text(table: pa.Table) -> pa.Table:
    """Return the table with its labels written out, as users get it."""
    fields = [field.with_type(pa.string()) if pa.types.is_dictionary(field.type) else field for field in table.schema]
    return table.cast(pa.schema(fields))
