"""How the two QPS simulations report what they measured."""

import numpy as np
import pandas as pd
from simulation import heading, line, share


def _cell(fits, truth):
    error = fits.estimate - truth
    covered = (fits.ci_low <= truth) & (truth <= fits.ci_high)
    return f"{error.mean():+.3f}, {np.sqrt((error**2).mean()):.3f}, {share(covered)}"


def print_estimates(title, results, truth):
    """Print bias, RMSE and coverage for each method and δ."""
    fits = pd.concat([result.tidy() for result in results])
    title = f"{title}: bias, RMSE and coverage of {truth:.3f}, in {len(results)} replications."
    heading(title, "δ", "Frontier", "`qps_iv`", "`qps_iv_corrected`")
    for delta, rows in fits.groupby("delta"):
        paper, corrected = (rows[rows.method == method] for method in ("qps_iv", "qps_iv_corrected"))
        name = f"**{delta:g}, selected**" if rows.selected.any() else f"{delta:g}"
        line(name, f"{paper.n.mean():,.0f}", _cell(paper, truth), _cell(corrected, truth))
    for method, rows in fits[fits.method.isin(["iv_probability", "ols"])].groupby("method"):
        line(f"`{method}`", "", _cell(rows, truth), "")


def rejection_rates(results, truth):
    """Return how often each 5% test rejects a true null; the Anderson–Rubin test is of the selected row."""
    checks = pd.concat([result.tidy("checks") for result in results])
    chosen = pd.concat([result.tidy().query("selected") for result in results])
    inside = (chosen.ar_low <= truth) & (truth <= chosen.ar_high)
    rates = {"Anderson–Rubin": share((inside != (chosen.ar_shape == "interval")) & (chosen.ar_shape != "whole_line"))}
    for name in ("joint_balance", "manipulation", "differential_attrition"):
        rates[f"`{name}`"] = share(checks[checks.check == name].dropna(subset="value").status == "warn")
    return rates


def print_rejections(rates_by_design):
    table = pd.DataFrame(rates_by_design).T
    heading("Rejections of a true null, at the 5% level.", "Design", *table.columns)
    for name, rates in table.iterrows():
        line(name, *rates)
