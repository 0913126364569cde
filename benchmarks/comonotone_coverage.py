"""Coverage, test size and power of the comonotone design at its defaults, on generated data with known truth.

Usage: python benchmarks/comonotone_coverage.py [REPLICATIONS [DESIGN ...]]
"""

import sys
from functools import cache, partial

import numpy as np
from simulation import report, verdicts

from dagster_quasi.estimation import comonotone_effects
from support.comonotone import SQUARE, WIDER, dipping, population_truth, rising, scores, skewed, square, unit_rmse
from support.distributional import covers

COLUMNS = {"outcomes": "y", "treatment": "d", "covariates": ["x1", "x2"]}


@cache
def population(sample):
    return sample(10**6, 50_000)


def untreated_mean(treated_mean):
    return np.sqrt(5 * treated_mean - 1.5) - 1  # the inverse of `rising`


def coverage(sample, policy, seed, **options):
    frame = sample(seed)
    result = comonotone_effects(frame, **COLUMNS, policies={"wider": policy}, seed=seed, **options)
    mean, value = population_truth(frame, result, population(sample), policy)
    headline, curves = result.tidy().query("selected"), result.tidy("curves").query("populated")
    untreated, treated = curves.query("arm == 0"), curves.query("arm == 1")
    return {
        "width": (headline["ci_high"] - headline["ci_low"]).item(),
        "error": headline["estimate"].item() - mean,
        "units' RMSE": unit_rmse(frame, result)[0],
        "covers: mean": covers(headline, mean, "ci"),
        "covers: policy": covers(result.tidy("policies"), value, "ci"),
        "covers: q0": covers(untreated, untreated_mean(untreated["baseline"])),
        "covers: q1": covers(treated, rising(treated["baseline"])),
        **verdicts(result),
    }


def falsification(treated_mean, seed, **options):
    result = comonotone_effects(square(seed, treated_mean=treated_mean), **COLUMNS | options, draws=0, seed=seed)
    return {"rejects": verdicts(result)["rejects: comonotonicity"]}


def flat(s):
    return np.minimum(s, 0.6)  # the null's edge


DESIGNS = {
    "square": partial(coverage, square, WIDER),
    "scores": partial(coverage, scores, "x1 < 12 or x2 < 10"),
    "skewed": partial(coverage, skewed, "x2 < 0.45 + 0.3 * sqrt(x1)", cluster="town"),
    "flat": partial(falsification, flat),
    "dip": partial(falsification, dipping),
    "flat_triangular": partial(falsification, flat, **SQUARE),
    "dip_triangular": partial(falsification, dipping, **SQUARE),
}

if __name__ == "__main__":
    report(DESIGNS, int(sys.argv[1]) if len(sys.argv) > 1 else 300, sys.argv[2:], ["width", "error", "units' RMSE"])
