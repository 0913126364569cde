"""Figures of distributions and quantile effects, from one outcome's rows of the result tables."""

from collections.abc import Iterator, Mapping
from typing import Any

import pandas as pd

from dagster_quasi.estimation.plots import (
    BLUE,
    COLOURS,
    GREEN,
    GREY,
    ORANGE,
    Plot,
    add_legend,
    label,
    new_figure,
)
from dagster_quasi.estimation.results import rows_where

STEPPED = 25  # a CDF with no more points than this is drawn as steps
WHO = {"all": "all units", "treated": "the treated", "untreated": "the untreated", "compliers": "compliers"}


def headlines(tables: Mapping[str, pd.DataFrame]) -> Iterator[tuple[str, str]]:
    """Yield each outcome, with the population of its `selected` row."""
    estimates = tables["estimates"]
    yield from estimates.loc[estimates["selected"], ["outcome", "population"]].itertuples(index=False, name=None)


def curves_plot(rows: pd.DataFrame, outcome: str, column: str, band: str, axis_label: str) -> tuple[Any, Any]:
    """Draw `column` against y, with the band whose columns start with `band`, for each treatment."""
    figure, (axis,) = new_figure()
    for position, (treatment, curve) in enumerate(rows.sort_values("y").groupby("treatment")):
        colour, stepped = COLOURS[position % len(COLOURS)], column == "cdf" and len(curve) <= STEPPED
        low, high = curve[f"{band}_low"], curve[f"{band}_high"]
        axis.fill_between(
            curve["y"], low, high, color=colour, alpha=0.16, linewidth=0, step="post" if stepped else None
        )
        style = {"drawstyle": "steps-post" if stepped else "default", "marker": "o" if len(curve) <= STEPPED else ""}
        axis.plot(curve["y"], curve[column], color=colour, markersize=3, label=f"Treatment {treatment:.4g}", **style)
    axis.set(xlabel=label(outcome), ylabel=axis_label)
    add_legend(figure, 4)
    return figure, axis


def cdf_plot(distributions: pd.DataFrame, outcome: str, population: str) -> Iterator[Plot]:
    rows = rows_where(distributions, outcome=outcome, population=population)
    if len(rows):
        figure, axis = curves_plot(rows, outcome, "cdf", "band", "Share at or below")
        axis.set_ylim(-0.02, 1.02)
        title = f"Distributions of {outcome} for {WHO[population]}"
        caption = "The outcome's CDF under each treatment, with its uniform band. Further right means higher outcomes."
        yield Plot(f"distributions_{outcome}", title, caption, figure)


def quantile_effects_plot(
    effects: pd.DataFrame, outcome: str, population: str, method: str, mean_effect: tuple[str, float]
) -> Iterator[Plot]:
    """Draw a panel for each contrast: `method` with its bands, any `exogenous` rows, and a labelled mean effect."""
    rows = rows_where(effects, outcome=outcome).sort_values("quantile", kind="stable")
    main = rows_where(rows, population=population, method=method)
    if not main["estimate"].notna().any():
        return
    contrasts = list(dict.fromkeys(main["contrast"]))
    columns = min(len(contrasts), 2)
    lines = -(-len(contrasts) // columns)
    figure, axes = new_figure(lines, columns, height=1.2 + 2.3 * lines, sharex=True)
    for axis, contrast in zip(axes, contrasts, strict=False):
        _effects_panel(axis, rows_where(main, contrast=contrast))
        naive = rows_where(rows, method="exogenous", contrast=contrast)
        if len(naive) and method != "exogenous":
            axis.plot(naive["quantile"], naive["estimate"], "--", color=ORANGE, label="Exogenous")
        if pd.notna(mean_effect[1]):
            axis.axhline(mean_effect[1], color=GREEN, linestyle=":", label=mean_effect[0])
        _crop_inverted(axis, rows_where(main, contrast=contrast), [*naive["estimate"], mean_effect[1]])
        axis.set_title(f"Contrast {contrast}" if len(contrasts) > 1 else "", fontsize="medium")
    for axis in axes[len(contrasts) :]:
        axis.set_visible(False)
    figure.supxlabel("Quantile", fontsize="medium")
    figure.supylabel(f"Effect on {label(outcome)}", fontsize="medium")
    add_legend(figure, 5, columnspacing=1.2)
    caption = "Effects per unit of treatment. The uniform band holds at all the quantiles at once."
    if main["inverted"].astype("boolean").any():
        caption += (
            " At hollow points, the intervals invert those of the CDFs, are conservative, and may run off the plot."
        )
    yield Plot(f"quantile_effects_{outcome}", f"Quantile effects on {outcome} for {WHO[population]}", caption, figure)


def _effects_panel(axis: Any, rows: pd.DataFrame) -> None:
    at, inverted = rows["quantile"], rows["inverted"].astype("boolean").fillna(False)
    axis.axhline(0, color=GREY, linewidth=0.8)
    axis.plot(at, rows["estimate"], "o-", color=BLUE, markersize=4, label="Estimate")
    axis.plot(at[inverted], rows["estimate"][inverted], "o", color=BLUE, markersize=4, markerfacecolor="white")
    axis.vlines(at, rows["ci_low"], rows["ci_high"], color=BLUE, linewidth=1, zorder=1.5, label="Pointwise")
    axis.fill_between(at, rows["band_low"], rows["band_high"], color=BLUE, alpha=0.16, linewidth=0, label="Uniform")


def _crop_inverted(axis: Any, rows: pd.DataFrame, others: list[float]) -> None:
    """Keep a few very wide intervals from flattening everything else."""
    regular = rows[~rows["inverted"].astype("boolean").fillna(False)].dropna(subset="estimate")
    if len(regular) > len(rows) / 2:
        values = pd.Series([0.0, *others, *rows["estimate"], *regular["band_low"], *regular["band_high"]])
        margin, (low, high) = (values.max() - values.min()) / 4, axis.get_ylim()
        axis.set_ylim(max(low, values.min() - margin), min(high, values.max() + margin))
