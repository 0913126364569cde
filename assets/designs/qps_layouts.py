"""The `qps` design's tables, laid out as in Narita and Yata's paper."""

from collections.abc import Sequence
from typing import Any

import pandas as pd

from dagster_quasi.assets.layout.layouts import Layout, Section
from dagster_quasi.assets.layout.numbers import beside_error, cell, is_missing, number

Cluster = str | list[str] | None


def _stars(p_value: Any) -> str:
    return "" if is_missing(p_value) else "".join("*" for size in (0.05, 0.01, 0.001) if p_value < size)


def _with_errors(
    name: str, rows: Sequence[dict[str, Any] | None], value: str, error: str, p: str = ""
) -> list[list[str]]:
    """Return a line of values and a line of their errors in brackets."""
    values = [beside_error(r[value], r[error]) + _stars(r.get(p)) if r else "" for r in rows]
    errors = [f"({beside_error(r[error], r[error])})" if r and not is_missing(r[error]) else "" for r in rows]
    return [[name, *values], ["", *errors]]


def _counts(rows: Sequence[dict[str, Any] | None], name: str = "Observations") -> list[str]:
    return [name, *(number(row["n"]) if row else "" for row in rows)]


def _row_at(table: pd.DataFrame, delta: float | None) -> dict[str, Any] | None:
    found = table[table["delta"].isna() if delta is None else table["delta"] == delta]
    return dict(found.astype(object).iloc[0]) if len(found) else None


def _errors_note(cluster: Cluster) -> str:
    by = " and ".join(cluster) if isinstance(cluster, list) else cluster
    kind = f"Standard errors clustered by {by}" if cluster else "Robust standard errors"
    return f"{kind} in brackets. * p < 0.05, ** p < 0.01, *** p < 0.001."


def balance_layout(balance: pd.DataFrame, tests: pd.DataFrame | None, cluster: Cluster) -> Layout:
    """Like their Table 3: each covariate's difference by recommendation, with no controls and at each δ."""
    deltas = sorted(balance["delta"].dropna().unique())
    sections = []
    for covariate, group in balance.groupby("covariate", sort=False):
        rows = [_row_at(group, delta) for delta in (None, *deltas)]
        lines = [*_with_errors(str(covariate), rows, "difference", "std_error", "p_value"), _counts(rows, "  n")]
        mean = number(rows[0]["control_mean"]) if rows[0] else ""
        sections.append(Section("", [[*line, mean if not position else ""] for position, line in enumerate(lines)]))
    notes = [_errors_note(cluster), "Mean: among the units that are not recommended."]
    joint = tests[tests["test"] == "joint_balance"] if tests is not None else []
    if len(joint):
        found = [_row_at(joint, delta) for delta in (None, *deltas)]
        sections.append(
            Section("", [["Joint p-value", *(cell(r["p_value"], "p_value") if r else "" for r in found), ""]])
        )
        notes.append("At each δ the joint test is of the bias-corrected differences, not of those shown.")
    header = ["", "No controls", *(f"δ={delta:g}" for delta in deltas), "Mean"]
    return Layout(
        "Covariate balance", header, sections, notes, span=("With the score as a control", 2, 2 + len(deltas))
    )


def qps_layout(estimates: pd.DataFrame, treatment: str, cluster: Cluster) -> Layout:
    """Like their Table 4: OLS, 2SLS, and 2SLS with the score at each δ; below it, the bias-corrected estimate."""
    deltas = sorted(estimates["delta"].dropna().unique())
    sections = []
    for outcome, group in estimates.groupby("outcome", sort=False):

        def method(name: str, delta: float | None = None, rows: pd.DataFrame = group) -> dict[str, Any] | None:
            return _row_at(rows[rows["method"] == name], delta)

        paper = [method("ols"), method("iv"), *(method("qps_iv", delta) for delta in deltas)]
        corrected = [None, None, *(method("qps_iv_corrected", delta) for delta in deltas)]
        extension = _with_errors("Bias-corrected", corrected, "estimate", "std_error", "p_value")
        extension[0][1:] = [
            f"{text}†" if row and row["selected"] else text
            for text, row in zip(extension[0][1:], corrected, strict=True)
        ]
        lines = [
            *_with_errors("First stage", paper, "first_stage", "first_stage_se"),
            *_with_errors(treatment, paper, "estimate", "std_error", "p_value"),
            _counts(paper),
            *extension,
            _counts(corrected),
        ]
        sections.append(Section(str(outcome), lines))
    notes = [_errors_note(cluster), "The bias-corrected estimate is an extension of the paper's. † The headline."]
    header = ["", "OLS", "2SLS", *(f"δ={delta:g}" for delta in deltas)]
    span = ("2SLS with the score as a control", 3, len(header))
    return Layout(f"Estimated effects of {treatment}", header, sections, notes, span=span)
