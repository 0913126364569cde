"""Placebo regressions: what the recommendation can't have caused shouldn't differ with it on the frontier."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from scipy import special

from dagster_quasi.estimation.errors import NotEstimable
from dagster_quasi.estimation.inference.checks import p_words
from dagster_quasi.estimation.inference.clustering import cluster_sums
from dagster_quasi.estimation.inference.normal import normal_inference
from dagster_quasi.estimation.inference.regression import Projection
from dagster_quasi.estimation.inference.sample import Codes, Flags, Floats
from dagster_quasi.estimation.qps.sample import DESIGN, TEST_LEVEL, Ball, Sample, delta_label
from dagster_quasi.estimation.results import Check

Row = dict[str, Any]


def _difference(
    sample: Sample, values: Floats, rows: Codes, instrument: Floats | None = None, controls: Sequence[Floats] = ()
) -> Row:
    try:
        fit = sample.fit(rows, values, sample.recommended, instrument, controls)
    except NotEstimable:
        return {"difference": np.nan, "std_error": np.nan, "p_value": np.nan, "n": len(rows)}
    p_value = normal_inference(fit.estimate, fit.std_error, 0.95)["p_value"]
    if fit.std_error == 0 and fit.estimate != 0:  # the variable is the recommendation itself
        p_value = 0.0
    return {"difference": fit.estimate, "std_error": fit.std_error, "p_value": p_value, "n": fit.n}


def _corrected_difference(sample: Sample, ball: Ball, values: Floats) -> Row:
    rows = np.flatnonzero(sample.decided & ball.wide_frontier & ~np.isnan(values))
    return _difference(sample, values, rows, sample.recommended[rows] - ball.corrected_score(rows))


def balance_rows(sample: Sample, ball: Ball | None) -> list[Row]:
    """Compare the arms on the frontier given the score, or with no `ball`, over all units."""
    table = []
    for name in sample.specification.balance:
        values = sample.column(name, "balance")
        present = sample.decided & ~np.isnan(values)
        rows = np.flatnonzero(present & ball.frontier if ball else present)
        row = {"covariate": name, "delta": ball.delta if ball else None}
        row |= _difference(sample, values, rows, controls=[ball.score] if ball else [])
        row["control_mean"] = sample.mean(values, rows[sample.recommended[rows] == 0])
        row["sd"] = float(values[rows].std(ddof=1)) if len(rows) > 1 else np.nan
        if ball:
            row |= {f"corrected_{key}": value for key, value in _corrected_difference(sample, ball, values).items()}
        table.append(row)
    return table


def joint_balance(sample: Sample, ball: Ball, rows: list[Row]) -> Row:
    """Test the corrected differences of `rows` all at once, by a robust Wald test on the stacked regressions."""
    test: Row = {
        "design": DESIGN,
        "test": "joint_balance",
        "delta": ball.delta,
        "null": "On the frontier, no covariate differs with the recommendation.",
        "statistic": np.nan,
        "p_value": np.nan,
    }
    varying = [row for row in rows if row["corrected_std_error"] > 0]
    if any(row["corrected_std_error"] == 0 and row["corrected_p_value"] == 0 for row in rows):
        return test | {"p_value": 0.0}
    if not varying:
        return test
    frontier = np.flatnonzero(sample.decided & ball.wide_frontier)
    influence = np.zeros((len(frontier), len(varying)), order="F")
    for position, row in enumerate(varying):
        values = sample.column(row["covariate"], "balance")
        present = ~np.isnan(values[frontier])
        influence[present, position] = _influence(sample, ball, values, frontier[present], row["corrected_difference"])
    influence = cluster_sums(influence, sample.sampling.take(frontier).clusters)
    covariance = influence.T @ influence
    spread = np.sqrt(np.diag(covariance))
    # Covariates that repeat each other, such as a full set of shares, count once.
    variances, axes = np.linalg.eigh(covariance / np.outer(spread, spread))
    kept = variances > 1e-9
    if len(influence) <= kept.sum() + 1:
        return test
    ratios = np.array([row["corrected_difference"] / row["corrected_std_error"] for row in varying])
    statistic = float(((ratios @ axes[:, kept]) ** 2 / variances[kept]).sum())
    return test | {"statistic": statistic, "p_value": float(special.chdtrc(kept.sum(), statistic))}


def _influence(sample: Sample, ball: Ball, values: Floats, rows: Codes, difference: float) -> Floats:
    projection = Projection(len(rows), weights=sample.sampling.take(rows).weights)
    decision = sample.recommended[rows]
    instrument = projection.residual(decision - ball.corrected_score(rows))
    errors = projection.residual(values[rows] - difference * decision)
    return instrument * errors / (instrument @ projection.residual(decision))


def balance_check(test: Row, rows: list[Row]) -> Check:
    where, p_value = delta_label(test["delta"]), test["p_value"]
    if np.isnan(p_value):
        message = f"Balance can't be tested at {where}: too few frontier units or clusters have covariates that vary."
        return Check("joint_balance", "covariates", "warn", None, f"{message} Use a larger δ, or fewer covariates.")
    message = f"The joint test of balance at {where} has {p_words(p_value)}."
    if warn := p_value < TEST_LEVEL:
        worst = min(rows, key=lambda row: np.nan_to_num(row["corrected_p_value"], nan=1.0))
        message += (
            f" {worst['covariate']!r} differs most. Check that the covariates precede the decision, that no other "
            "programme shares the boundary, and whether the difference remains at a smaller δ."
        )
    return Check.verdict("joint_balance", "covariates", warn=warn, value=p_value, message=message)


def attrition_check(sample: Sample, ball: Ball, outcome: str, missing: Flags) -> Check:
    """Ask whether the recommendation changes the chance that a frontier unit has an outcome at all."""
    frontier = sample.decided & ball.wide_frontier
    lost = [int((frontier & missing & (sample.recommended == arm)).sum()) for arm in (1, 0)]
    if not any(lost):
        return Check("differential_attrition", outcome, "pass", None, "No unit on the frontier lacks the outcome.")
    sizes = [int((frontier & (sample.recommended == arm)).sum()) for arm in (1, 0)]
    found = _corrected_difference(sample, ball, missing.astype(np.float64))
    message = (
        f"On the frontier at {delta_label(2 * ball.delta)}, {lost[0]:,} of {sizes[0]:,} recommended units and "
        f"{lost[1]:,} of {sizes[1]:,} others lack the outcome."
    )
    if not np.isnan(found["p_value"]):
        message += f" The recommendation moves that share by {found['difference']:+.3f} ({p_words(found['p_value'])})."
    if warn := found["p_value"] < TEST_LEVEL:
        message += " The units that remain may not be comparable. Check the join that brings in the outcome."
    value = None if np.isnan(found["p_value"]) else found["p_value"]
    return Check.verdict("differential_attrition", outcome, warn=warn, value=value, message=message)
