"""The figures of balance and of the paper's estimator, and the small table from which the frontier is drawn."""

from collections.abc import Iterator, Mapping
from itertools import combinations

import numpy as np
import pandas as pd

from dagster_quasi.estimation.inference.normal import critical_value
from dagster_quasi.estimation.plots import BLUE, GREEN, GREY, ORANGE, Plot, add_legend, label, new_figure
from dagster_quasi.estimation.qps.sample import Ball, StudySample
from dagster_quasi.estimation.qps.specification import BOUNDARY, CORRECTED, DESIGN, PAPER, delta_label
from dagster_quasi.estimation.spill import gather

PICTURED_UNITS, PICTURED_INPUTS = 5000, 3
_SERIES = {PAPER: ("Narita and Yata's estimator", BLUE), CORRECTED: ("Bias-corrected", ORANGE)}


def frontier_sample(sample: StudySample, ball: Ball) -> pd.DataFrame:
    """Return a random sample of units, with a row for each of the inputs that bear most on the rule."""
    index = sample.load([]).index
    scored = ~ball.unscored
    if index.dtype != object and index.is_monotonic_increasing and index.is_unique:
        order = np.flatnonzero(scored)
    else:  # so that row order plays no part
        order = (index.to_flat_index().map(str) if index.dtype == object else index).argsort()
        order = order[scored[order]]
    rows = order[np.sort(np.random.default_rng(0).choice(len(order), min(PICTURED_UNITS, len(order)), replace=False))]
    values = {name: gather(sample.input(name), rows) for name in sample.specification.scales}
    probability = sample.probability[rows]
    leading = sorted(values, key=lambda name: -_dependence(values[name], probability))[:PICTURED_INPUTS]
    shared = {"delta": ball.delta, "probability": probability, "qps": ball.score[rows]}
    parts = [
        pd.DataFrame({"design": DESIGN, "point": np.arange(len(rows)), "input": name, "value": each, **shared})
        for name, each in values.items()
        if name in leading
    ]
    return pd.concat(parts, ignore_index=True) if parts else pd.DataFrame({"design": pd.Series(dtype="str")})


def _dependence(values: np.ndarray, probability: np.ndarray) -> float:
    """Return how much the rule's mean varies between the input's deciles."""
    parts = np.array_split(probability[np.argsort(values, kind="stable")], 10)
    return float(np.var([part.mean() for part in parts])) if len(values) >= 10 else 0.0


def frontier_figures(tables: Mapping[str, pd.DataFrame], only: str | None = None) -> Iterator[Plot]:
    estimates = tables["estimates"]
    for outcome, rows in estimates.groupby("outcome", sort=False):
        distinct = rows.loc[rows["method"].isin(_SERIES), "estimate"].nunique()
        if only in (None, outcome) and distinct > (0 if len(tables["frontier_sample"]) else 2):
            yield _estimates_plot(str(outcome), rows)
    if len(tables["frontier_sample"]):
        yield _frontier_plot(tables["frontier_sample"])
    if "balance" in tables and len(tables["balance"]):
        yield _balance_plot(tables["balance"], estimates[estimates["selected"]].iloc[0])


def _estimates_plot(outcome: str, rows: pd.DataFrame) -> Plot:
    figure, (axis,) = new_figure()
    deltas = np.sort(rows["delta"].dropna().unique())
    for shift, (method, (name, colour)) in zip((-0.1, 0.1), _SERIES.items(), strict=True):
        series = rows[(rows["method"] == method) & rows["estimate"].notna()]
        places = np.searchsorted(deltas, series["delta"]) + shift
        axis.vlines(places, series["ci_low"], series["ci_high"], color=colour, linewidth=1.4)
        axis.plot(places, series["estimate"], "o", color=colour, markersize=5, label=name)
        if (chosen := series["selected"].to_numpy()).any():
            ring = {"markersize": 11, "markerfacecolor": "none", "markeredgecolor": "black"}
            axis.plot(places[chosen], series["estimate"][chosen], "o", label="Selected", **ring)
    for estimate in rows.loc[rows["method"] == "ols", "estimate"].dropna():
        axis.axhline(estimate, color=GREY, linestyle="--", linewidth=1, label="OLS on all units")
    for row in rows[rows["method"] == BOUNDARY].dropna(subset="estimate").itertuples():
        axis.axhspan(row.ci_low, row.ci_high, color=GREEN, alpha=0.12, linewidth=0)
        axis.axhline(row.estimate, color=GREEN, linewidth=1, label="Boundary estimate")
    axis.axhline(0, color="black", linewidth=0.6)
    axis.set_xticks(range(len(deltas)), [f"{delta:g}" for delta in deltas])
    axis.set(xlim=(-0.5, len(deltas) - 0.5), xlabel="δ, the ball's radius", ylabel=f"Effect on {label(outcome)}")
    add_legend(figure, 3 if rows["delta"][rows["selected"]].notna().any() else 4, columnspacing=1)
    caption = (
        "Estimates and confidence intervals at each radius. A larger δ uses more units, and so trades noise for bias. "
        "The bias-corrected estimate is an extension of the paper's, and uses the frontier at 2δ."
    )
    return Plot(f"estimates_{outcome}", f"Effect on {outcome}, by δ", caption, figure)


def _limits(values: pd.Series, frontier: pd.Series) -> tuple[float, float] | None:
    """Span the bulk of the units and of the frontier, leaving out far outliers."""
    low, first, third, high = values.quantile([0.005, 0.25, 0.75, 0.995])
    if third > first:
        low, high = max(low, first - 3 * (third - first)), min(high, third + 3 * (third - first))
    if frontier.any():
        low, high = min(low, values[frontier].quantile(0.1)), max(high, values[frontier].quantile(0.9))
    return (low - (high - low) / 25, high + (high - low) / 25) if high > low else None


def _frontier_plot(sample: pd.DataFrame) -> Plot:
    names = list(sample["input"].unique())
    values = sample.pivot(index="point", columns="input", values="value")
    units = sample.drop_duplicates("point").set_index("point")
    frontier, favoured = (units["qps"] > 0) & (units["qps"] < 1), units["probability"] >= 0.5
    random = ((units["probability"] > 0) & (units["probability"] < 1)).any()
    arms = ("Probability under ½", "Probability ½ or more") if random else ("Not recommended", "Recommended")
    pairs: list[tuple[str, str | None]] = [*combinations(names, 2)] or [(names[0], None)]
    figure, axes = new_figure(1, len(pairs), height=2.9 if len(pairs) > 1 else 3.8)
    for axis, (across, up) in zip(axes, pairs, strict=True):
        heights = units["qps"] if up is None else values[up]
        for near, size, alpha in ((False, 4, 0.15), (True, 7, 0.85)):
            for arm, name, colour in zip((False, True), arms, (BLUE, ORANGE), strict=True):
                shown = (frontier == near) & (favoured == arm)
                text = f"{name}, on the frontier" if near else name
                style = {"s": size / len(pairs) ** 0.5, "alpha": alpha, "color": colour, "linewidths": 0}
                if shown.any():
                    axis.scatter(values[across][shown], heights[shown], label=text, rasterized=True, **style)
        axis.set(xlabel=label(across), xlim=_limits(values[across], frontier), ylabel=label(up or "Score"))
        if up is not None:
            axis.set_ylim(_limits(heights, frontier))
        if len(pairs) > 1:
            axis.tick_params(labelsize=7)
            axis.locator_params(nbins=4)
            for text in (axis.xaxis.label, axis.yaxis.label):
                text.set_size(8)
    add_legend(figure, 2, markerscale=2.5)
    caption = (
        f"{len(units):,} units, drawn at random if there are more, by the inputs that bear most on the rule. Dark "
        f"points are on the frontier at {delta_label(sample['delta'].iloc[0])}: their score is strictly between 0 and "
        "1. The axes leave out far outliers."
    )
    return Plot("frontier", "The rule and its frontier", caption, figure, shows_units=True)


def _balance_plot(balance: pd.DataFrame, headline: pd.Series) -> Plot:
    everyone = balance[balance["delta"].isna()].set_index("covariate")
    spread = everyone["sd"].where(everyone["sd"] > 0)
    figure, (axis,) = new_figure(height=1.5 + 0.42 * len(everyone))
    series = [("All units", GREY, everyone, "")]
    if pd.notna(delta := headline["delta"]):
        near, where = (
            balance[balance["delta"] == delta].set_index("covariate"),
            f"on the frontier at {delta_label(delta)}",
        )
        series += [
            ("Frontier, given the score", BLUE, near, ""),
            ("Frontier, bias-corrected", ORANGE, near, "corrected_"),
        ]
    else:
        at_boundary = headline["method"] == BOUNDARY
        where = "at the boundary" if at_boundary else "given the probability"
        series.append((where.capitalize(), ORANGE, everyone, "boundary_" if at_boundary else "probability_"))
    for shift, (name, colour, rows, prefix) in zip(np.linspace(-0.18, 0.18, len(series)), series, strict=True):
        places = np.arange(len(rows)) + shift
        centre, margin = (
            rows[f"{prefix}difference"] / spread,
            critical_value(0.95) * rows[f"{prefix}std_error"] / spread,
        )
        axis.hlines(places, centre - margin, centre + margin, color=colour, linewidth=1.4)
        axis.plot(centre, places, "o", color=colour, markersize=4, label=name)
    axis.axvline(0, color="black", linewidth=0.6)
    axis.set_yticks(range(len(everyone)), [label(name) for name in everyone.index])
    axis.set(ylim=(len(everyone) - 0.5, -0.5), xlabel="Recommended less not recommended, in standard deviations")
    add_legend(figure, 3)
    caption = (
        f"Differences in covariates with 95% intervals, over all units and {where}. If the design holds, "
        "the latter are near zero."
    )
    return Plot("balance", "Balance of covariates", caption, figure)
