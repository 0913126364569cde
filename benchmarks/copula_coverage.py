"""Coverage and test sizes of the copula design at its defaults, on generated data with known truth.

Usage: python benchmarks/copula_coverage.py [REPLICATIONS [DESIGN ...]]
"""

import re
import sys
from functools import partial

import numpy as np
from scipy.special import expit, logit, ndtr, ndtri
from simulation import report, verdicts

from dagster_quasi.estimation import Rule, copula_effects
from support.distributional import (
    COLUMNS,
    RESPONSES,
    Selection,
    covers,
    dose_sample,
    frontier_sample,
    skewed_dose_sample,
    wage_sample,
    where,
)


def judged(result, mean, cdf, quantile, rho=None):
    """Compare the headline's contrast with the truth: functions of a treatment, and of an outcome or a probability."""
    headline = result.tidy().query("selected")
    contrast, cdfs = headline["contrast"].item(), where(result.tidy("distributions"), population="all")
    levels = cdfs["treatment"].unique()
    named = re.fullmatch(r"\(?(-?[\d.]+)\)?-\(?(-?[\d.]+)\)?", contrast).groups()
    high, low = (levels[np.abs(levels - float(each)).argmin()] for each in named)
    effects = where(result.tidy("quantile_effects"), method="copula", population="all", contrast=contrast).dropna(
        subset="estimate"
    )
    at, own = effects["quantile"], where(cdfs, treatment=high)
    gaps = where(result.tidy("distribution_effects"), population="all", contrast=contrast)
    found = {
        "width": (headline["ci_high"] - headline["ci_low"]).item(),
        "covers: mean": covers(headline, (mean(high) - mean(low)) / (high - low), "ci"),
        "covers: quantile effects": covers(effects, (quantile(high, at) - quantile(low, at)) / (high - low)),
        "covers: CDF": covers(own, cdf(high, own["y"])),
        "covers: CDFs' difference": covers(gaps, cdf(high, gaps["y"]) - cdf(low, gaps["y"])),
    }
    if rho is not None:
        found["covers: dependence"] = covers(own.dropna(subset="dependence"), rho, "dependence_band")
    if len(response := result.tidy("dose_response")):
        found["covers: dose-response"] = covers(response, mean(response["treatment"]))
    return found | verdicts(result, contrast)


def normal(result, mean, sd, rho=None):
    return judged(result, mean, lambda d, y: ndtr((y - mean(d)) / sd(d)), lambda d, p: mean(d) + sd(d) * ndtri(p), rho)


def selection(design, n, seed, **options):
    result = copula_effects(design.sample(n, seed), **COLUMNS, seed=seed, **options)
    return normal(result, lambda d: design.effect * d, design.scale, design.rho)


def null(kind, contrasts=None, **options):
    return partial(selection, Selection(kind, effect=0, rho=0, **options), 2000, covariates="x", contrasts=contrasts)


def dose(response, seed):
    result = copula_effects(dose_sample(5000, seed, response), **COLUMNS, seed=seed)
    return normal(result, lambda d: 1 + response(d), lambda d: 1, 0.5)


def wages(seed):
    result = copula_effects(wage_sample(6000, seed), **COLUMNS, cluster="firm", seed=seed)
    return judged(
        result,
        lambda d: 500 * 1.2**d * np.exp(0.7**2 / 2),
        lambda d, y: ndtr(np.log((y + 0.5) / 500 / 1.2**d) / 0.7),
        lambda d, p: 500 * 1.2**d * np.exp(0.7 * ndtri(p)),
        -0.3,
    )


def skewed_dose(seed):
    result = copula_effects(skewed_dose_sample(4000, seed), **COLUMNS, seed=seed)
    return judged(
        result, lambda d: d / 2, lambda d, y: expit((y - d / 2) / 0.6), lambda d, p: d / 2 + 0.6 * logit(p), 0.4
    )


def frontier(units, seed):
    """At a radius of 0.1, 8% of units are on the frontier, where a + b is nearly uniform within ±0.14."""
    result = copula_effects(
        frontier_sample(units, seed), **COLUMNS, rule=Rule("a + b >= 0", ["a", "b"]), delta=0.1, seed=seed
    )
    return normal(result, lambda d: d, lambda d: np.sqrt((1 + d) ** 2 + 0.02 / 3))


DESIGNS = {
    "binary": partial(selection, Selection(spread=1, tilt=0), 5000),
    **{name: partial(dose, response) for name, response in RESPONSES.items()},
    "wages": wages,
    "skewed_dose": skewed_dose,
    "null_binary": null("binary"),
    "null_ordered": null("ordered", [[2, 1]]),
    "null_continuous": null("continuous", arms=3, strength=0.8),
    "null_censored": null("censored", [[1, 0]]),
    "frontier": partial(frontier, 50_000),
    "small_frontier": partial(frontier, 12_500),
}

if __name__ == "__main__":
    report(DESIGNS, int(sys.argv[1]) if len(sys.argv) > 1 else 300, sys.argv[2:], ["width"])
