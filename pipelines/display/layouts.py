"""Tables arranged for reading, as text cells. The terminal, LaTeX and the report each render a `Layout`."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

import pandas as pd

from dagster_quasi.pipelines.display.numbers import beside_error, cell, is_missing, number

_COLUMN_NOTES = {"n_supported": "`estimate` is a mean over the `n_supported` units; `total_effect` is their sum."}


@dataclass(frozen=True)
class Section:
    title: str
    rows: list[list[str]]


@dataclass(frozen=True)
class Layout:
    title: str
    header: list[str]
    sections: list[Section]
    notes: list[str] = field(default_factory=list)
    text_columns: Sequence[int] = (0,)  # set to the left; the rest are numbers
    span: tuple[str, int, int] | None = None  # a heading over the columns from one position up to another


def plain_layout(title: str, frame: pd.DataFrame) -> Layout:
    """Any table, without the columns that are empty."""
    shown = frame.dropna(axis=1, how="all") if len(frame) else frame
    rows = [[cell(value, name) for name, value in row.items()] for row in shown.astype(object).to_dict("records")]
    text = [i for i, name in enumerate(shown.columns) if not pd.api.types.is_numeric_dtype(shown[name])]
    notes = [note for column, note in _COLUMN_NOTES.items() if column in shown.columns]
    return Layout(title, list(shown.columns), [Section("", rows)], notes, text_columns=text)


def headline_rows(estimates: pd.DataFrame) -> pd.DataFrame:
    """Keep the selected rows, and beside each the other methods at the same δ or bandwidth, or with none."""
    keep = estimates["selected"].copy()
    for chosen in estimates[estimates["selected"]].to_dict("records"):
        beside = (estimates["design"] == chosen["design"]) & (estimates["outcome"] == chosen["outcome"])
        for column in ("delta", "bandwidth"):
            beside &= estimates[column].isna() | (estimates[column] == chosen[column])
        keep |= beside
    return estimates[keep]


def interval(row: dict[str, Any]) -> str:
    if is_missing(row["ci_low"]):
        return ""
    return " to ".join(beside_error(row[end], row["std_error"]) for end in ("ci_low", "ci_high"))


def estimates_layout(title: str, estimates: pd.DataFrame, level: float) -> Layout:
    """One line an estimate, by design and outcome."""
    sections = []
    for (design, outcome), group in estimates.groupby(["design", "outcome"], sort=False):
        rows = [
            [
                ("* " if row["selected"] else "  ") + str(row["method"]),
                setting(row, group),
                beside_error(row["estimate"], row["std_error"]) or "n/a",
                beside_error(row["std_error"], row["std_error"]),
                interval(row),
                number(row["n"]),
            ]
            for row in group.astype(object).to_dict("records")
        ]
        sections.append(Section(f"{outcome} ({design})", rows))
    at = "at" if any(row[1] for section in sections for row in section.rows) else ""
    header = ["method", at, "estimate", "s.e.", f"{level * 100:g}% interval", "n"]
    notes = ["* The headline estimate."] if estimates["selected"].any() else []
    if (estimates["design"] == "comonotone").any():
        notes.append("A comonotone estimate is a mean over the n supported units only.")
    if estimates["estimate"].isna().any():
        notes.append("n/a: it could not be formed; the checks say why.")
    return Layout(title, header, sections, notes, text_columns=(0, 1))


def setting(row: dict[str, Any], among: pd.DataFrame | None = None) -> str:
    """Say what sets an estimate apart, with the population if `among` has its method for several."""
    alike = among[among["method"] == row["method"]] if among is not None else None
    symbols = {"delta": "δ", "bandwidth": "h", "quantile": "q"}
    parts = [f"{symbol}={number(row[name], 3)}" for name, symbol in symbols.items() if not is_missing(row.get(name))]
    if not is_missing(row["contrast"]) and (
        row["contrast"] != "1-0" or (alike is not None and alike["contrast"].nunique() > 1)
    ):
        parts.append(row["contrast"])
    if alike is not None and alike["population"].nunique() > 1:
        parts.append(row["population"])
    return " ".join(parts)


def summary_layout(summary: pd.DataFrame, outcomes: Sequence[str]) -> Layout:
    """Like Table 2 of Narita and Yata: means by recommendation, with the outcomes first."""
    groups = [group for group in ("all", "not recommended", "recommended") if group in set(summary["group"])]
    means, counts = (summary.pivot(index="variable", columns="group", values=name)[groups] for name in ("mean", "n"))
    variables = list(summary["variable"].unique())
    sections = []
    for title, is_outcome in (("Panel A: Outcomes", True), ("Panel B: Characteristics", False)):
        if names := [name for name in variables if (name in outcomes) == is_outcome]:
            rows = [[name, *_alike(means.loc[name]), number(counts.loc[name, "all"])] for name in names]
            most = ["Observations", *(number(counts.loc[names, group].max()) for group in groups), ""]
            sections.append(Section(title, [*rows, most]))
    notes = ["Means over the n units that have the variable. Observations: the most that any variable above has."]
    return Layout("Summary statistics", ["", *(group.capitalize() for group in groups), "n"], sections, notes)


def _alike(values: pd.Series) -> list[str]:
    """Give a row's numbers the same decimals: four digits for the largest."""
    return [beside_error(value, values.abs().max() / 10) for value in values]


def _stars(p_value: Any) -> str:
    return "" if is_missing(p_value) else "*" * sum(p_value < size for size in (0.05, 0.01, 0.001))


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


def _errors_note(cluster: str | None) -> str:
    kind = f"Standard errors clustered by {cluster}" if cluster else "Robust standard errors"
    return f"{kind} in brackets. * p < 0.05, ** p < 0.01, *** p < 0.001."


def balance_layout(balance: pd.DataFrame, tests: pd.DataFrame | None, cluster: str | None) -> Layout:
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


def qps_layout(estimates: pd.DataFrame, treatment: str, cluster: str | None) -> Layout:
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
            text + "†" * bool(row and row["selected"]) for text, row in zip(extension[0][1:], corrected, strict=True)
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


def checks_layout(title: str, checks: pd.DataFrame) -> Layout:
    """Warnings first, and each check's verdicts together."""
    ordered = checks.sort_values("status", ascending=False, kind="stable")
    sections = [
        Section(f"{str(status).upper()} {check}", [[f"  {row.subject}", row.message] for row in group.itertuples()])
        for (status, check), group in ordered.groupby(["status", "check"], sort=False)
    ]
    return Layout(title, ["subject", "message"], sections, text_columns=(0, 1))
