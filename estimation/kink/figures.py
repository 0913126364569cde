"""The kink design's figures."""

from collections.abc import Iterator, Mapping

import pandas as pd

from dagster_quasi.estimation.inference.figures import cdf_plot, headlines, quantile_effects_plot
from dagster_quasi.estimation.plots import BLUE, GREY, ORANGE, Plot, add_legend, label, new_figure
from dagster_quasi.estimation.results import rows_where


def kink_figures(tables: Mapping[str, pd.DataFrame]) -> Iterator[Plot]:
    for outcome, population in headlines(tables):
        mean = ("Mean effect", rows_where(tables["estimates"], outcome=outcome, selected=True)["estimate"].iloc[0])
        yield from quantile_effects_plot(tables["quantile_effects"], outcome, population, "kink", mean)
        yield from cdf_plot(tables["distributions"], outcome, population)
        yield from _first_stage(rows_where(tables["kink_first_stage"], outcome=outcome).sort_values("x"), outcome)


def _first_stage(rows: pd.DataFrame, outcome: str) -> Iterator[Plot]:
    if not len(rows):
        return
    figure, (axis,) = new_figure()
    fits = rows.dropna(subset="fitted")
    axis.axvline(rows_where(fits, side="right")["x"].min(), color=GREY, linewidth=0.8, linestyle="--")
    axis.plot(rows["x"], rows["share"], "o", color=BLUE, markersize=3.5, label="Bins")
    for side, fit in fits.groupby("side"):
        axis.plot(fit["x"], fit["fitted"], color=ORANGE, label="Local cubics" if side == "left" else None)
    axis.set(xlabel=label(rows["running"].iloc[0]), ylabel="Share treated")
    add_legend(figure, 2)
    caption = "The share treated within the bandwidth. The two fits should meet at the cutoff, at a clear angle."
    yield Plot(f"first_stage_{outcome}", f"The kink in the treatment, for {outcome}", caption, figure)
