"""The copula design's figures."""

from collections.abc import Iterator, Mapping

import pandas as pd

from dagster_quasi.estimation.inference.figures import cdf_plot, curves_plot, headlines, quantile_effects_plot
from dagster_quasi.estimation.plots import BLUE, COLOURS, GREY, Plot, add_legend, label, new_figure
from dagster_quasi.estimation.results import rows_where


def copula_figures(tables: Mapping[str, pd.DataFrame]) -> Iterator[Plot]:
    for outcome, population in headlines(tables):
        estimates = rows_where(tables["estimates"], outcome=outcome)
        method = "exogenous" if rows_where(estimates, method="exogenous")["selected"].any() else "copula"
        linear = ("2SLS", rows_where(estimates, method="iv")["estimate"].mean())
        yield from quantile_effects_plot(tables["quantile_effects"], outcome, population, method, linear)
        if "dose_response" in tables:  # revisions of the first release lack it
            yield from _dose_response(rows_where(tables["dose_response"], outcome=outcome), outcome)
        yield from cdf_plot(tables["distributions"], outcome, population)
        yield from _dependence(rows_where(tables["distributions"], outcome=outcome, population=population), outcome)
        discrete = estimates["kind"].isin(["binary", "ordered"]).all()
        yield from _first_stage(rows_where(tables["treatment_distributions"], outcome=outcome), outcome, discrete)


def _dose_response(rows: pd.DataFrame, outcome: str) -> Iterator[Plot]:
    if len(rows := rows.sort_values("treatment")):
        figure, (axis,) = new_figure()
        axis.plot(rows["treatment"], rows["estimate"], "o-", color=BLUE, markersize=4, label="Estimate")
        shading = {"color": BLUE, "alpha": 0.16, "linewidth": 0}
        axis.fill_between(rows["treatment"], rows["band_low"], rows["band_high"], label="Uniform band", **shading)
        axis.set(xlabel="Treatment", ylabel=f"Mean {label(outcome)}")
        add_legend(figure, 2)
        caption = "The mean outcome if every unit got that treatment. The band holds at all the marked points at once."
        yield Plot(f"dose_response_{outcome}", f"The dose-response curve of {outcome}", caption, figure)


def _dependence(rows: pd.DataFrame, outcome: str) -> Iterator[Plot]:
    rows = rows[rows.groupby("treatment")["dependence"].transform("count") > 0]
    if len(rows):
        figure, axis = curves_plot(rows, outcome, "dependence", "dependence_band", "Local dependence")
        axis.axhline(0, color=GREY, linewidth=0.8)
        axis.set_ylim(-1.02, 1.02)
        caption = (
            "The local correlation between the outcome and the unobserved taste for treatment, with its uniform "
            "band. Above 0, units that want more treatment would have had higher outcomes anyway."
        )
        yield Plot(f"dependence_{outcome}", f"Selection into treatment, by {outcome}", caption, figure)


def _first_stage(rows: pd.DataFrame, outcome: str, discrete: bool) -> Iterator[Plot]:
    if not len(rows):
        return
    figure, (axis,) = new_figure()
    arms = rows.sort_values("treatment").groupby("instrument")
    for position, (value, arm) in enumerate(arms):
        style = {"color": COLOURS[position % len(COLOURS)], "label": f"Instrument {label(value)}"}
        if discrete:
            width = 0.7 / len(arms)
            axis.bar([each + (position + 0.5) * width - 0.35 for each in range(len(arm))], arm["cdf"], width, **style)
            axis.set_xticks(range(len(arm)), [f"{level:g}" for level in arm["treatment"]])
            axis.set_xlim(-0.8, len(arm) - 0.2)
        else:
            axis.plot(arm["treatment"], arm["cdf"], "o-", markersize=3, **style)
    axis.set(xlabel="Treatment", ylabel="Share at or below", ylim=(0, 1.02))
    add_legend(figure, 4)
    caption = (
        "The treatment's CDF at each value of the instrument, averaged over the covariates. The gap identifies the "
        "outcome's distribution at that treatment."
    )
    yield Plot(f"first_stage_{outcome}", f"Distributional first stage, for {outcome}", caption, figure)
