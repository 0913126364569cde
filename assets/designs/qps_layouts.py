"""The `qps` design's tables. Balance and estimates are laid out as in Narita and Yata's paper."""

from collections.abc import Sequence
from typing import Any

import pandas as pd

from dagster_quasi.assets.layout.layouts import Layout, Section, interval
from dagster_quasi.assets.layout.numbers import beside_error, cell, is_missing, number, p_value
from dagster_quasi.estimation.qps.rows import part_rows, whole_study_rows
from dagster_quasi.estimation.qps.specification import BOUNDARY, CORRECTED, PAPER, RANDOMIZED

Cluster = str | list[str] | None

_HEADINGS = {BOUNDARY: "Boundary", RANDOMIZED: "Randomized"}
_PREFIXES = {BOUNDARY: "boundary_", RANDOMIZED: "probability_"}
_MOST_PARTS = 60


def _stars(chance: Any) -> str:
    return "" if is_missing(chance) else "".join("*" for size in (0.05, 0.01, 0.001) if chance < size)


def _with_errors(
    name: str, rows: Sequence[dict[str, Any] | None], value: str, error: str, p: str = ""
) -> list[list[str]]:
    """Return a line of values and a line of their errors in brackets."""
    values = [beside_error(r[value], r[error]) + _stars(r.get(p)) if r else "" for r in rows]
    errors = [f"({beside_error(r[error], r[error])})" if r and not is_missing(r[error]) else "" for r in rows]
    return [[name, *values], ["", *errors]]


def _counts(rows: Sequence[dict[str, Any] | None], name: str = "Observations") -> list[str]:
    return [name, *(number(row["n"]) if row else "" for row in rows)]


def _rows_by(table: pd.DataFrame, *keys: str) -> dict[Any, dict[str, Any]]:
    """Return the first row for each δ, which is None where there is none, followed by any other `keys`."""
    found: dict[Any, dict[str, Any]] = {}
    for values in table.to_numpy(dtype=object):
        row = dict(zip(table.columns, values, strict=True))
        delta = None if is_missing(row["delta"]) else row["delta"]
        found.setdefault((delta, *map(row.get, keys)) if keys else delta, row)
    return found


def _errors_note(cluster: Cluster) -> str:
    by = " and ".join(cluster) if isinstance(cluster, list) else cluster
    kind = f"Standard errors clustered by {by}" if cluster else "Robust standard errors"
    return f"{kind} in brackets. * p < 0.05, ** p < 0.01, *** p < 0.001."


def balance_layout(balance: pd.DataFrame, tests: pd.DataFrame | None, cluster: Cluster) -> Layout:
    """Like their Table 3: each covariate's difference by recommendation, with no controls and at each δ."""
    deltas = sorted(balance["delta"].dropna().unique())
    leading = [
        name for name, prefix in _PREFIXES.items() if balance.get(f"{prefix}difference", pd.Series()).notna().any()
    ]
    sections = []
    for covariate, group in balance.groupby("covariate", sort=False):
        rows = list(map(_rows_by(group).get, (None, *deltas)))
        everyone, figures = rows[0] or {}, ("difference", "std_error", "p_value", "n")
        rows = [*({each: everyone[_PREFIXES[name] + each] for each in figures} for name in leading), *rows]
        lines = [*_with_errors(str(covariate), rows, "difference", "std_error", "p_value"), _counts(rows, "  n")]
        mean = number(everyone.get("control_mean"))
        sections.append(Section("", [[*line, mean if not position else ""] for position, line in enumerate(lines)]))
    notes = [_errors_note(cluster), "Mean: among the units that are not recommended."]
    joint = tests[tests["test"] == "joint_balance"] if tests is not None else []
    if len(joint):
        by_delta = _rows_by(joint)
        own = by_delta.get(None)
        tested = BOUNDARY if own and "boundary" in own["null"] else RANDOMIZED
        found = [*(own if name == tested else None for name in leading), None, *map(by_delta.get, deltas)]
        sections.append(
            Section("", [["Joint p-value", *(cell(r["p_value"], "p_value") if r else "" for r in found), ""]])
        )
        notes.append("At each δ the joint test is of the bias-corrected differences, not of those shown.")
    header = ["", *map(_HEADINGS.__getitem__, leading), "No controls", *(f"δ={delta:g}" for delta in deltas), "Mean"]
    span = ("With the score as a control", len(header) - 1 - len(deltas), len(header) - 1)
    return Layout("Covariate balance", header, sections, notes, span=span)


def qps_layout(estimates: pd.DataFrame, treatment: str, cluster: Cluster) -> Layout:
    """Like their Table 4: OLS, 2SLS, and 2SLS with the score at each δ, after the estimates that need no δ."""
    estimates = whole_study_rows(estimates)
    deltas = sorted(estimates["delta"].dropna().unique())
    leading = [name for name in _HEADINGS if (estimates["method"] == name).any()]
    sections = []
    for outcome, group in estimates.groupby("outcome", sort=False):
        found = _rows_by(group, "method")
        paper = [found.get((None, name)) for name in (*leading, "ols", "iv")]
        corrected = [None] * len(paper) + [found.get((delta, CORRECTED)) for delta in deltas]
        paper += [found.get((delta, PAPER)) for delta in deltas]
        lines = [*_with_errors("First stage", paper, "first_stage", "first_stage_se")]
        for name, rows in ((treatment, paper), ("Bias-corrected", corrected)):
            values, errors = _with_errors(name, rows, "estimate", "std_error", "p_value")
            marked = [
                f"{text}†" if row and row["selected"] else text for text, row in zip(values[1:], rows, strict=True)
            ]
            lines += [[name, *marked], errors, _counts(rows)]
        if BOUNDARY in leading:
            lines.insert(5, ["Bandwidth", *(number(row["bandwidth"], 3) if row else "" for row in paper)])
        sections.append(Section(str(outcome), lines))
    notes = [_errors_note(cluster), "The bias-corrected estimate is an extension of the paper's. † The headline."]
    if BOUNDARY in leading:
        notes.append("Boundary: a local linear fit with Calonico, Cattaneo and Titiunik's robust bias correction.")
    header = ["", *map(_HEADINGS.__getitem__, leading), "OLS", "2SLS", *(f"δ={delta:g}" for delta in deltas)]
    span = ("2SLS with the score as a control", len(header) - len(deltas), len(header))
    return Layout(f"Estimated effects of {treatment}", header, sections, notes, span=span)


def _line(name: str, row: dict[str, Any]) -> list[str]:
    figures = [
        beside_error(row["estimate"], row["std_error"]) or "n/a",
        beside_error(row["std_error"], row["std_error"]),
    ]
    return [name, *figures, interval(row), p_value(row["p_value"]), number(row["bandwidth"], 3), number(row["n"])]


def _listing(title: str, sections: list[Section], level: float, notes: list[str]) -> Layout:
    return Layout(title, ["", "estimate", "s.e.", f"{level * 100:g}% interval", "p", "bandwidth", "n"], sections, notes)


def robustness_layout(robustness: pd.DataFrame, estimates: pd.DataFrame, level: float) -> Layout:
    whole, sections = whole_study_rows(estimates), []
    for outcome, rows in robustness.groupby("outcome", sort=False):
        own = whole[(whole["outcome"] == outcome) & (whole["method"] == BOUNDARY)].assign(variant="as reported")
        lines = [_line(row["variant"], row) for part in (own, rows) for row in part.astype(object).to_dict("records")]
        sections.append(Section(str(outcome), lines))
    notes = [
        "Half and double scale both bandwidths. The donut leaves out the nearest tenth of the bandwidth. A placebo is "
        "the outcome's jump at that distance, where the decision doesn't change, over the real first stage."
    ]
    return _listing("Robustness of the boundary estimate", sections, level, notes)


def parts_layout(estimates: pd.DataFrame, level: float) -> Layout | None:
    sections, notes = [], []
    for headline in estimates[estimates["selected"]].to_dict("records"):
        parts = part_rows(estimates, headline).astype(object).to_dict("records")
        if len(parts) > _MOST_PARTS:
            notes = [f"The first {_MOST_PARTS} of {len(parts)} for each outcome; `quasi show` has all."]
        if parts:
            sections.append(Section(headline["outcome"], [_line(row["part"], row) for row in parts[:_MOST_PARTS]]))
    return _listing("Effects by subgroup or arm", sections, level, notes) if sections else None


def compliers_layout(compliers: pd.DataFrame) -> Layout:
    rows = [
        [
            row["variable"],
            *(number(row[name]) for name in ("all", "frontier", "compliers")),
            number(row["std_error"], 3),
        ]
        for row in compliers.to_dict("records")
    ]
    notes = [
        "Means. Frontier: the units that the headline compares. Compliers: those of them whose treatment the rule "
        "changes, weighted by how much."
    ]
    return Layout(
        "Whom the estimate is about", ["", "All", "Frontier", "Compliers", "s.e."], [Section("", rows)], notes
    )
