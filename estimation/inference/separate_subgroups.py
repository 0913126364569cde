"""Subgroups for a design that has no joint fit of them: it is run again within each."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from typing import Any, TypeVar

import numpy as np
import pandas as pd

from dagster_quasi.estimation.errors import InputError
from dagster_quasi.estimation.frames import level_codes, level_name
from dagster_quasi.estimation.inference.joint import equality_test
from dagster_quasi.estimation.results import Check, Result, make_table

MAX_LEVELS = 20
SomeResult = TypeVar("SomeResult", bound=Result)


def arguments_within(arguments: Mapping[str, Any]) -> dict[str, Any]:
    """Return an estimator's keywords for its run within a subgroup, from its `locals()` on entry."""
    return {name: value for name, value in arguments.items() if name not in ("frame", "subgroups")}


def with_subgroups(
    result: SomeResult, frame: pd.DataFrame, names: Sequence[str], estimate: Callable[[pd.DataFrame], Result]
) -> SomeResult:
    """Add each subgroup's headline to `estimates`, and a test that treats the subgroups as independent.

    A subgroup's warnings are named in its `note`.
    """
    headlines = result.tables["estimates"].query("selected")
    rows, tests, checks = [], [], []
    for name in names:
        codes, levels = level_codes(frame[name], "subgroups")
        if not 2 <= len(levels) <= MAX_LEVELS:
            raise InputError(
                f"subgroups: column {name!r} has {len(levels):,} values, and needs 2 to {MAX_LEVELS}. Cut a "
                "quantity into a few groups."
            )
        parts = [
            _headlines(estimate, frame[codes == code], headlines).assign(subgroup=f"{name}={level_name(level)}")
            for code, level in enumerate(levels)
        ]
        rows.append(found := pd.concat(parts).assign(selected=False))
        tests += [_heterogeneity(name, own) for _, own in found.groupby("outcome", sort=False)]
        checks.append(_verdict(name, found, int((codes < 0).sum())))
    if not names:
        return result
    added = {"estimates": pd.concat(rows), "tests": make_table("tests", tests)}
    tables = {name: make_table(name, pd.concat([result.tables[name], new])) for name, new in added.items()}
    return replace(result, tables={**result.tables, **tables}, checks=(*result.checks, *checks))


def _headlines(estimate: Callable[[pd.DataFrame], Result], part: pd.DataFrame, overall: pd.DataFrame) -> pd.DataFrame:
    try:
        result = estimate(part)
    except InputError as error:
        labels = overall[["design", "method", "outcome", "population", "contrast"]]
        return make_table("estimates", labels.assign(note=f"Not estimated: see `{error.key or 'subgroups'}`."))
    warned = ", ".join(dict.fromkeys(check.check for check in result.warnings))
    return result.tables["estimates"].query("selected").assign(note=f"Warns: {warned}." if warned else None)


def _heterogeneity(name: str, rows: pd.DataFrame) -> dict[str, Any]:
    row = {"design": rows["design"].iloc[0], "test": "heterogeneity", "outcome": rows["outcome"].iloc[0]}
    row |= {"contrast": name, "null": f"The effect is the same at each value of {name}."}
    if len(known := rows[rows["std_error"] > 0]) > 1:
        variances = np.diag(known["std_error"] ** 2)
        row["statistic"], _, row["p_value"] = equality_test(known["estimate"].to_numpy(), variances)
    return row


def _verdict(name: str, rows: pd.DataFrame, missing: int) -> Check:
    null = rows.loc[rows["estimate"].isna(), "subgroup"].nunique()
    message = f"{missing:,} units have no value of {name!r}, and are in no subgroup."
    if null:
        message += f" The effect is null in {null} of its subgroups. Merge them with others."
    return Check.verdict("subgroup_estimates", name, warn=null > 0, value=null, message=message)
