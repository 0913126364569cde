"""Bias, coverage and test sizes of the copula design, on simulated data with known distributions.

Usage: python benchmarks/copula_coverage.py [REPLICATIONS [PART ...]], where a part is one of `PARTS`.
"""

import sys
from functools import partial

import numpy as np
from scipy.special import ndtri
from simulation import heading, line, rejections, replicate, share

from dagster_quasi.estimation import Rule, copula_effects
from support.distributional import COLUMNS, CONTRASTS, Selection, covers, frontier_sample, where

N, NULL_N, GRID = 3000, 2000, 19
SPREAD = {"binary": 1.0, "ordered": 0.25, "continuous": 0.0, "censored": 0.0}
TESTS = ["no_effect", "constant_effect", "dominance", "exogeneity", "overidentification"]


def fit(design, frame, **options):
    return copula_effects(frame, **COLUMNS, covariates="x", contrasts=CONTRASTS[design.kind], grid=GRID, **options)


def mean_effects(result):
    """Return the last contrast's name, and its `ate` and `exogenous` rows. For `censored`, it joins both models."""
    ate, exogenous = (where(result.tidy(), method=method).iloc[-1] for method in ("ate", "exogenous"))
    return ate["contrast"], ate, exogenous


def accuracy(design, seed):
    result = fit(design, design.sample(N, seed), seed=seed)
    contrast, ate, exogenous = mean_effects(result)
    pair = (CONTRASTS[design.kind] or [[2, 1] if design.kind == "ordered" else [1, 0]])[-1]
    effects = where(result.tidy("quantile_effects"), population="all", contrast=contrast)
    ours, naive = where(effects, method="copula"), where(effects, method="exogenous")
    truth = design.quantile_effect(*pair, ours["quantile"].to_numpy())
    cdf = where(result.tidy("distributions"), population="all", treatment=pair[0])
    gap = where(result.tidy("distribution_effects"), population="all", contrast=contrast)
    return {
        "ate": ate["estimate"] - design.effect,
        "exogenous": exogenous["estimate"] - design.effect,
        **{f"ours{place}": error for place, error in enumerate(ours["estimate"] - truth)},
        **{f"naive{place}": error for place, error in enumerate(naive["estimate"] - truth)},
        "interval": ate["ci_low"] <= design.effect <= ate["ci_high"],
        "quantiles": covers(ours, truth),
        "cdf": covers(cdf, design.cdf(pair[0], cdf["y"])),
        "gap": covers(gap, design.cdf(pair[0], gap["y"]) - design.cdf(pair[1], gap["y"])),
        "dependence": covers(cdf.dropna(subset="dependence"), design.rho, "dependence_band"),
        **rejections(result, contrast),
    }


def coverage(replications):
    heading(
        f"Bias, coverage of 95% intervals and bands, and power (n = {N:,}, {replications} replications)",
        *["Kind", "Mean bias", "`exogenous`", "Largest quantile bias", "`exogenous`", "`ate`", "Quantile effects"],
        *["CDF", "CDF difference", "Dependence", "`exogeneity` rejects"],
    )
    for kind, spread in SPREAD.items():
        runs = replicate(partial(accuracy, Selection(kind, spread=spread)), replications)
        largest = [runs.filter(like=prefix).mean().abs().max() for prefix in ("ours", "naive")]
        biases = [f"{value:.3f}" for value in (runs["ate"].mean(), runs["exogenous"].mean(), *largest)]
        shares = ["interval", "quantiles", "cdf", "gap", "dependence", "exogeneity"]
        line(kind, *biases, *(share(runs[column]) for column in shares))


def null_tests(design, n, seed):
    result = fit(design, design.sample(n, 10_000 + seed), seed=seed)
    return rejections(result, mean_effects(result)[0])


def sizes(replications):
    heading(f"Rejections at 5% with no effect or selection ({replications} replications)", "Kind", "n", *TESTS)
    designs = {kind: Selection(kind, effect=0, rho=0) for kind in SPREAD}
    designs["continuous"] = Selection("continuous", effect=0, rho=0, arms=3, strength=0.8)  # to test overidentification
    for name, n in [*((kind, NULL_N) for kind in designs), ("censored", 5 * NULL_N)]:
        runs = replicate(partial(null_tests, designs[name], n), replications).reindex(columns=TESTS)
        line(name, f"{n:,}", *(share(runs[test]) for test in TESTS))


def effects_and_errors(result):
    contrast, ate, _ = mean_effects(result)
    rows = where(result.tidy("quantile_effects"), method="copula", population="all", contrast=contrast)
    return [[ate[column], *rows[column]] for column in ("estimate", "std_error")]


def refitting(replications):
    replications //= 2
    heading(
        f"Multiplier standard errors over those from refitting {replications} resamples of one sample",
        *["Kind", "`ate`", "Quantile 0.25", "0.5", "0.75"],
    )
    for kind, spread in SPREAD.items():
        design, quartiles = Selection(kind, spread=spread), [0.25, 0.5, 0.75]
        frame = design.sample(N, 0)
        errors = effects_and_errors(fit(design, frame, quantiles=quartiles, draws=5000))[1]
        resamples = (frame.sample(N, replace=True, random_state=seed) for seed in range(replications))
        refits = [effects_and_errors(fit(design, each, quantiles=quartiles, draws=20))[0] for each in resamples]
        line(kind, *(f"{ratio:.2f}" for ratio in errors / np.std(refits, axis=0, ddof=1)))


def on_frontier(delta, units, seed):
    options = {"rule": Rule("a + b >= 0", ["a", "b"]), "delta": delta} if delta else {}
    frame = frontier_sample(units, seed)
    result = copula_effects(frame, **COLUMNS, grid=39, seed=seed, **options)
    ate = mean_effects(result)[1]
    rows = where(result.tidy("quantile_effects"), method="copula", population="all")
    # The inputs add their own spread to both potential outcomes: a + b is nearly uniform within √2·δ of 0.
    variance = 2 * delta**2 / 3 if delta else 2
    truth = 1 + (np.sqrt(4 + variance) - np.sqrt(1 + variance)) * ndtri(rows["quantile"])
    interval = ate["ci_low"] <= 1 <= ate["ci_high"]
    return {"n": ate["n"], "bias": ate["estimate"] - 1, "interval": interval, "band": covers(rows, truth)}


def frontier_row(delta, units, replications):
    runs = replicate(partial(on_frontier, delta, units), replications)
    figures = f"{runs['n'].mean():,.0f}", f"{runs['bias'].mean():.3f}", share(runs["interval"]), share(runs["band"])
    line(delta or "none", replications, *figures)


def frontier(replications):
    columns = ["`delta`", "Replications", "Units used", "Bias of `ate`", "`ate` covered", "Quantile effects covered"]
    heading("A rule as the instrument", *columns)
    for delta, units in ((0.25, 20_000), (0.1, 50_000), (0.1, 200_000)):
        frontier_row(delta, units, replications)
    frontier_row(None, 4000, replications // 10)


PARTS = {"coverage": coverage, "sizes": sizes, "refitting": refitting, "frontier": frontier}

if __name__ == "__main__":
    for part in sys.argv[2:] or PARTS:
        PARTS[part](int(sys.argv[1]) if len(sys.argv) > 1 else 200)
