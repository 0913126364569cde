"""The design's tables: their columns, and the order of their rows."""

from collections.abc import Mapping
from typing import Any

import pandas as pd

from dagster_quasi.estimation.qps.bins import BIN_COLUMNS
from dagster_quasi.estimation.qps.methods import REDUCED
from dagster_quasi.estimation.qps.specification import BOUNDARY, CORRECTED, PAPER, RANDOMIZED, Specification
from dagster_quasi.estimation.results import column_types, typed_table

Rows = list[dict[str, Any]]

_METHODS = ("ols", "iv", RANDOMIZED, PAPER, CORRECTED, REDUCED, BOUNDARY)
_COMPLIERS = {"design": "str", "variable": "str"} | dict.fromkeys(
    ["all", "frontier", "compliers", "std_error"], "float64"
)
_DIFFERENCE = {"difference": "float64", "std_error": "float64", "p_value": "float64", "n": "Int64"}
_BALANCE = {
    "sd": "float64",
    **{f"{prefix}_{name}": kind for prefix in ("corrected", "boundary") for name, kind in _DIFFERENCE.items()},
    "boundary_bandwidth": "float64",
    "design": "str",
}
_ESTIMATES = column_types("estimates") | {"bias_bandwidth": "float64"}
_ROBUSTNESS = {
    **dict.fromkeys(["design", "outcome", "variant"], "str"),
    **{
        name: kind
        for name, kind in _ESTIMATES.items()
        if name not in ("selected", "delta", "subgroup", "p_adjusted", "mde")
    },
    "offset": "float64",
}
_POLICIES = column_types("policies") | {"p_value": "float64", "assumption": "str", "method": "str"}


def assemble(rows: Mapping[str, Rows], names: Specification) -> dict[str, pd.DataFrame]:
    tables = {
        "estimates": typed_table(_in_order(rows["estimates"], names), _ESTIMATES),
        "tests": typed_table(rows["tests"], column_types("tests")),
        "robustness": typed_table(rows["robustness"], _ROBUSTNESS),
        "compliers": typed_table(rows["compliers"], _COMPLIERS),
        "boundary_bins": typed_table(rows["boundary_bins"], BIN_COLUMNS),
    }
    if names.balance:
        ordered = sorted(rows["balance"], key=lambda row: list(names.balance).index(row["covariate"]))
        random = any("probability_n" in row for row in ordered)
        extra = {f"probability_{name}": kind for name, kind in _DIFFERENCE.items()} if random else {}
        tables["balance"] = typed_table(ordered, column_types("balance") | _BALANCE | extra)
    if names.policies:
        tables["policies"] = typed_table(rows["policies"], _POLICIES)
    return tables


def _in_order(estimates: Rows, names: Specification) -> Rows:
    """Put all units before their parts. The first row of all is the whole study's."""
    whole = estimates[0]["contrast"]

    def part(row: Mapping[str, Any]) -> tuple[Any, Any]:
        return whole if row["method"] == REDUCED else row["contrast"], row["subgroup"]

    parts = {each: place for place, each in enumerate(dict.fromkeys(map(part, estimates)))}
    outcomes = list(names.outcomes)
    return sorted(
        estimates,
        key=lambda row: (
            parts[part(row)],
            outcomes.index(row["outcome"]),
            _METHODS.index(row["method"]),
            row["delta"] or 0,
        ),
    )
