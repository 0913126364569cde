"""The design's figures, led by the boundary plot."""

from collections.abc import Iterator, Mapping
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from dagster_quasi.estimation.inference.normal import critical_value
from dagster_quasi.estimation.plots import BLUE, GREY, ORANGE, Plot, add_legend, label, new_figure
from dagster_quasi.estimation.qps.bins import DENSITY, SIDES
from dagster_quasi.estimation.qps.frontier_figures import frontier_figures
from dagster_quasi.estimation.qps.robustness import PLACEBO
from dagster_quasi.estimation.qps.rows import part_rows, whole_study_rows
from dagster_quasi.estimation.qps.specification import BOUNDARY
from dagster_quasi.estimation.results import rows_where

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_VARIANTS = {
    "half": "Half the bandwidth",
    "double": "Double the bandwidth",
    "donut": "Donut",
    "unadjusted": "Not adjusted",
}
_MOST_PARTS = 60
_BESIDE = ("frontier_sample", "balance")  # a stored table is loaded when it is asked for, and some have a row a unit


def qps_figures(tables: Mapping[str, pd.DataFrame], only: str | None = None) -> Iterator[Plot]:
    """Past the boundary plots, draw for every outcome or `only` one. A stored revision may lack the newer tables."""
    estimates = tables["estimates"]
    whole = whole_study_rows(estimates)
    points = tables.get("boundary_bins", pd.DataFrame({"role": [], "variable": []}))
    for role in ("outcome", "treatment", DENSITY):
        for variable, rows in rows_where(points, role=role).groupby("variable", sort=False):
            yield _boundary_plot(str(variable), role, rows)
    for outcome, rows in tables["robustness"].groupby("outcome", sort=False) if "robustness" in tables else ():
        if only in (None, outcome):
            yield _robustness_plot(str(outcome), rows_where(whole, outcome=outcome, method=BOUNDARY), rows)
    for headline in whole[whole["selected"]].to_dict("records"):
        wanted = only in (None, headline["outcome"])
        if wanted and 0 < len(parts := part_rows(estimates, headline).dropna(subset="estimate")) <= _MOST_PARTS:
            yield _parts_plot(headline, parts)
    yield from frontier_figures({name: tables[name] for name in _BESIDE if name in tables} | {"estimates": whole}, only)


def _boundary_plot(variable: str, role: str, rows: pd.DataFrame) -> Plot:
    figure, (axis,) = new_figure(height=3.6 if role == "outcome" else 2.8)
    window, unit = rows["bandwidth"].iloc[0], rows["unit"].iloc[0]
    axis.axvspan(-window, window, color="#F2F2F2", zorder=0, label="Bandwidth")
    axis.axvline(0, color="black", linewidth=0.8)
    for side, sign, name, colour in zip(
        SIDES[::-1], (-1, 1), ("Not recommended", "Recommended"), (BLUE, ORANGE), strict=True
    ):
        if not len(own := rows[rows["side"] == side]):
            continue
        margin = critical_value(0.95) * own["std_error"]
        axis.vlines(own["distance"], own["mean"] - margin, own["mean"] + margin, color=colour, linewidth=0.8, alpha=0.4)
        axis.plot(own["distance"], own["mean"], "o", color=colour, markersize=4, label=name)
        grid = sign * np.linspace(0, min(window, 1.05 * own["distance"].abs().max()), 40)
        axis.plot(grid, np.polyval(own[["bend", "slope", "limit"]].iloc[0], grid), color=colour, linewidth=2)
    reach = rows["distance"].abs().max() / 30
    axis.set_xlim(min(rows["distance"].min(), 0) - reach, max(rows["distance"].max(), 0) + reach)
    axis.set(
        xlabel=label(f"Distance from the boundary, in {unit}"), ylabel="Density" if role == DENSITY else label(variable)
    )
    add_legend(figure, 3)
    if role == DENSITY:
        axis.set_ylim(bottom=0)
        caption = "How many units lie at each distance. A step at 0 suggests that units placed themselves."
        return Plot(f"boundary_{variable}", "Density of units at the boundary", caption, figure)
    gap = "the first stage" if role == "treatment" else "the effect of the recommendation"
    caption = (
        f"Means in bins of the distance, with 95% intervals, and the bias-corrected fit on each side. The gap at 0 is "
        f"{gap}. Where the estimate adjusts for inputs, controls or fixed effects, so do the means."
    )
    return Plot(f"boundary_{variable}", f"{variable} at the boundary", caption, figure)


def _intervals(names: list[str], rows: pd.DataFrame, colours: list[str], outcome: str) -> "Figure":
    figure, (axis,) = new_figure(height=1.0 + 0.3 * len(rows))
    places = np.arange(len(rows))
    axis.hlines(places, rows["ci_low"], rows["ci_high"], color=colours, linewidth=1.6)
    axis.scatter(rows["estimate"], places, color=colours, s=22, zorder=3)
    axis.axvline(0, color="black", linewidth=0.6)
    axis.axvline(rows["estimate"].iloc[0], color=ORANGE, linewidth=0.8, linestyle="--")
    axis.set_yticks(places, [label(name if len(name) <= 42 else f"{name[:41]}…") for name in names])
    axis.set(ylim=(len(rows) - 0.5, -0.5), xlabel=f"Effect on {label(outcome)}")
    return figure


def _robustness_plot(outcome: str, own: pd.DataFrame, variants: pd.DataFrame) -> Plot:
    names = [
        "Boundary estimate",
        *(_VARIANTS.get(name, name.replace(PLACEBO, "Placebo at")) for name in variants["variant"]),
    ]
    colours = [ORANGE, *(GREY if name.startswith(PLACEBO) else BLUE for name in variants["variant"])]
    caption = (
        "The estimate under other choices, with confidence intervals. A placebo is the outcome's jump at a distance "
        "where the decision doesn't change, on the estimate's scale, and should be near 0."
    )
    figure = _intervals(names, pd.concat([own, variants]), colours, outcome)
    return Plot(f"robustness_{outcome}", f"Robustness of the effect on {outcome}", caption, figure)


def _parts_plot(headline: Mapping[str, object], parts: pd.DataFrame) -> Plot:
    outcome, columns = str(headline["outcome"]), ["estimate", "ci_low", "ci_high"]
    rows = pd.concat([pd.DataFrame([headline])[columns], parts[columns]])
    figure = _intervals(["All", *parts["part"]], rows, [ORANGE, *[BLUE] * len(parts)], outcome)
    caption = "The effect in each part of the study, with confidence intervals. The `heterogeneity` test compares them."
    return Plot(f"parts_{outcome}", f"Effect on {outcome}, by subgroup or arm", caption, figure)
