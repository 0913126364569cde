"""The design's tables: their columns, and the order of their rows."""

from collections.abc import Mapping
from typing import Any

import pandas as pd

from dagster_quasi.estimation.qps.bins import BIN_COLUMNS
from dagster_quasi.estimation.qps.methods import REDUCED
from dagster_quasi.estimation.qps.specification import BOUNDARY, CORRECTED, PAPER, RANDOMIZED, Specification
from dagster_quasi.estimation.results import make_table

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


def _with(table: pd.DataFrame, columns: Mapping[str, str]) -> pd.DataFrame:
    """Give a table these columns last, typed, whether or not any row has them."""
    others = [name for name in table.columns if name not in columns]
    return table.reindex(columns=[*others, *columns]).astype(dict(columns))


def assemble(rows: Mapping[str, Rows], names: Specification) -> dict[str, pd.DataFrame]:
    tables = {
        "estimates": _with(make_table("estimates", _in_order(rows["estimates"], names)), {"bias_bandwidth": "float64"}),
        "tests": make_table("tests", rows["tests"]),
        "robustness": _robustness(rows["robustness"]),
        "compliers": _with(pd.DataFrame(rows["compliers"]), _COMPLIERS),
        "boundary_bins": _with(pd.DataFrame(rows["boundary_bins"]), BIN_COLUMNS),
    }
    if names.balance:
        ordered = sorted(rows["balance"], key=lambda row: list(names.balance).index(row["covariate"]))
        random = any("probability_n" in row for row in ordered)
        extra = {f"probability_{name}": kind for name, kind in _DIFFERENCE.items()} if random else {}
        tables["balance"] = _with(make_table("balance", ordered), _BALANCE | extra)
    if names.policies:
        tables["policies"] = make_table("policies", rows["policies"])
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


def _robustness(rows: Rows) -> pd.DataFrame:
    table = _with(make_table("estimates", rows), {"bias_bandwidth": "float64", "offset": "float64", "variant": "str"})
    table = table.drop(columns=["selected", "delta", "subgroup", "p_adjusted", "mde"])
    leading = ["design", "outcome", "variant"]
    return table[[*leading, *table.columns.drop(leading)]]
