"""The headline estimates in plain words, with the warnings that bear on them."""

import re
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import pandas as pd

from dagster_quasi.assets.revisions import Revision
from dagster_quasi.assets.store.tables import Workspace
from dagster_quasi.estimation.database import connect, find_column, identifier
from dagster_quasi.estimation.inference.checks import WEAK_F
from dagster_quasi.pipelines.display.layouts import interval, setting
from dagster_quasi.pipelines.display.numbers import beside_error, is_missing, number

Row = dict[str, Any]
# Counts of what was left out: worth knowing, but not in themselves a doubt about the method.
_BOOKKEEPING = ("dropped_rows",)


@dataclass(frozen=True)
class Caveat:
    check: str
    subject: str
    message: str
    others: int  # further warnings of the same check


@dataclass(frozen=True)
class Finding:
    sentence: str
    reading: str
    details: list[str]


@dataclass(frozen=True)
class DesignFindings:
    title: str
    assumption: str
    findings: list[Finding]
    warnings: list[Caveat]


def design_findings(revision: Revision) -> Iterator[DesignFindings]:
    study, estimates, checks = revision.study, revision.tables["estimates"], revision.tables["checks"]
    for name, design in study.designs.items():
        rows = estimates[estimates["design"] == name]
        selected = rows[rows["selected"]].astype(object).to_dict("records")
        treatment = design.treatment(study) or "the treatment"
        binary = _is_binary(revision, treatment)
        findings = [_finding(revision, row, rows, design.population(study, row), treatment, binary) for row in selected]
        steps = ["decisions", *(step.name for step in design.steps(study))]
        own = checks[checks["step"].isin(steps) & ~checks["check"].isin(_BOOKKEEPING)]
        deltas = {row["delta"] for row in selected if not is_missing(row["delta"])}
        applies = [
            check == "manipulation" or _is_at(subject, deltas)
            for check, subject in own[["check", "subject"]].to_numpy()
        ]
        yield DesignFindings(design.title, design.assumption, findings, grouped_warnings(own.loc[applies]))


def _is_at(subject: str, deltas: set[float]) -> bool:
    """A warning about another δ doesn't bear on the headline."""
    named = re.search(r"(?:δ|delta)\s*=?\s*(\d[\d.]*(?:e-?\d+)?)$", subject)
    return not (named and deltas) or any(f"{delta:g}" == f"{float(named[1]):g}" for delta in deltas)


def data_warnings(revision: Revision) -> list[Caveat]:
    checks = revision.tables["checks"]
    return grouped_warnings(
        checks[checks["step"].str.match(r"snapshot$|sources/|panel$") | checks["check"].isin(_BOOKKEEPING)]
    )


def grouped_warnings(checks: pd.DataFrame) -> list[Caveat]:
    groups = checks[checks["status"] == "warn"].groupby("check", sort=False)
    return [
        Caveat(str(name), group["subject"].iloc[0], group["message"].iloc[0], len(group) - 1) for name, group in groups
    ]


def _is_binary(revision: Revision, treatment: str) -> bool:
    for table in ("decisions", "panel"):
        if table in revision.tables and (column := find_column(treatment, revision.stored(table).columns)):
            with Workspace(revision.store) as workspace, connect() as connection:
                scan = workspace.scan(revision.stored(table))
                query = f"SELECT bool_and(TRY_CAST({identifier(column)} AS DOUBLE) IN (0, 1)) FROM {scan}"
                return bool(connection.execute(query).fetchall()[0][0])
    return False


def _finding(
    revision: Revision, row: Row, rows: pd.DataFrame, population: str, treatment: str, binary: bool
) -> Finding:
    outcome, name = revision.label(row["outcome"]), revision.label(treatment)
    if binary:
        cause = "being recommended by the rule" if treatment == "recommended" else f"the treatment ({name})"
    else:
        cause = f"one more unit of {name}"
    if is_missing(row["estimate"]):
        return Finding(f"The effect of {cause} on {outcome} could not be estimated.", "The warnings say why.", [])
    size, level = beside_error(abs(row["estimate"]), row["std_error"]), f"{revision.level * 100:g}%"
    verb = "raise" if row["estimate"] >= 0 else "lower"
    margin = f" ({level} interval for the change: {interval(row)})" if interval(row) else ""
    sentence = f"{cause[0].upper()}{cause[1:]} is estimated to {verb} {outcome} by {size}{margin}."
    details = [f"It applies to {population}.", _basis(row, rows)]
    if not is_missing(row["first_stage_f"]) and row["first_stage_f"] < WEAK_F:
        details.append(
            f"The first stage is weak (F = {number(row['first_stage_f'], 2)}), so distrust this interval. "
            + _robust_set(row)
        )
    return Finding(sentence, _reading(row), details)


def _reading(row: Row) -> str:
    if is_missing(row["ci_low"]):
        return "No interval could be formed."
    if row["ci_low"] <= 0 <= row["ci_high"]:
        return "The interval includes zero, so the data don't settle whether there is an effect, or its sign."
    return "The interval excludes zero."


def _basis(row: Row, rows: pd.DataFrame) -> str:
    at = f" at {setting(row)}" if setting(row) else ""
    basis = f"Method {row['method']}{at}, on {number(row['n'])} units."
    paper = rows[(rows["method"] == "qps_iv") & (rows["outcome"] == row["outcome"]) & (rows["delta"] == row["delta"])]
    for beside in paper.dropna(subset="estimate").to_dict("records"):
        estimate = beside_error(beside["estimate"], beside["std_error"])
        basis += f" That extends Narita and Yata's estimator, which gives {estimate} ({interval(beside)})."
    return basis


def _robust_set(row: Row) -> str:
    if is_missing(row["ar_shape"]):
        return ""
    low, high = number(row["ar_low"], 3), number(row["ar_high"], 3)
    shapes = {"interval": f"{low} to {high}", "two_rays": f"below {low} or above {high}", "whole_line": "every value"}
    return f"The Anderson–Rubin set, which allows for that, is: {shapes[row['ar_shape']]}."
