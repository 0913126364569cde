"""The kink design's figures."""

from collections.abc import Iterator, Mapping

import pandas as pd

from dagster_quasi.estimation.inference.figures import cdf_plot, headlines, quantile_effects_plot
from dagster_quasi.estimation.plots import BLUE, GREY, ORANGE, Plot, add_legend, label, new_figure
from dagster_quasi.estimation.results import rows_where


def kink_figures(tables: Mapping[str, pd.DataFrame]) -> Iterator[Plot]:
    for outcome, population in headlines(tables):
        mean = ("Mean effect", rows_where(tables["estimates"], outcome=outcome, selected=True)["estimate"].iloc[0])
        if binary := population == "compliers":
            yield from quantile_effects_plot(tables["quantile_effects"], outcome, population, "kink", mean)
            yield from cdf_plot(tables["distributions"], outcome, population)
        rows = rows_where(tables["kink_first_stage"], outcome=outcome).sort_values("x")
        if len(rows):
            yield _kinks(rows, outcome, "Share treated" if binary else "Mean amount")


def _kinks(rows: pd.DataFrame, outcome: str, treatment: str) -> Plot:
    panels = [("share", "fitted", treatment)]
    if "outcome_mean" in rows:  # revisions of the first release lack it
        panels.append(("outcome_mean", "outcome_fitted", f"Mean {label(outcome)}"))
    figure, axes = new_figure(1, len(panels))
    fits = rows.dropna(subset="fitted")
    for axis, (binned, fitted, name) in zip(axes, panels, strict=True):
        axis.axvline(rows_where(fits, side="right")["x"].min(), color=GREY, linewidth=0.8, linestyle="--")
        axis.plot(rows["x"], rows[binned], "o", color=BLUE, markersize=3.5, label="Bins")
        for _, fit in fits.groupby("side"):
            axis.plot(fit["x"], fit[fitted], color=ORANGE, label="Local cubics")
        axis.set(xlabel=label(rows["running"].iloc[0]), ylabel=name)
    add_legend(figure, 2)
    caption = (
        "Means within the bandwidth. The treatment's two fits should meet at the cutoff, at a clear angle. The effect "
        "is the outcome's change in slope over the treatment's."
    )
    return Plot(f"first_stage_{outcome}", f"The kinks in the treatment and in {outcome}", caption, figure)
