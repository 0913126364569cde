"""Bias, RMSE and coverage at a curved boundary and at a corner, and the size of each test. Takes about 10 minutes."""

import dataclasses

import numpy as np
import pandas as pd
from qps_tables import print_estimates, print_rejections, rejection_rates
from simulation import share

from dagster_quasi.estimation import Rule, qps_effects
from dagster_quasi.estimation.rules.decisions import decide

UNITS, REPLICATIONS, EFFECT = 10_000, 500, 1.0
DELTAS = [0.05, 0.1, 0.25, 0.5]
CURVED = Rule("x2 >= 0.5 * x1 * x1 - 0.5", ["x1", "x2"])
CORNER = Rule("share >= 0.202 AND cost >= 25000 AND margin <= 0.03", ["share", "cost", "margin"])


def with_outcomes(units, confounder, treatment, noise, random):
    """Add the outcome, which goes missing with the confounder but not with the decision, and three covariates."""
    outcome = confounder + EFFECT * treatment + noise
    missing = random.random(UNITS) < 0.1 / (1 + np.exp(-confounder))
    covariates = {f"c{k}": confounder**k + random.normal(size=UNITS) for k in range(3)}
    return units.assign(d=treatment, y=np.where(missing, np.nan, outcome), **covariates)


def curved(random):
    """A parabola in two normal inputs, with take-up that depends on the noise."""
    x1, x2, taste, noise = random.normal(size=(4, UNITS))
    treated = 2 * (x2 >= 0.5 * x1 * x1 - 0.5) + taste > 1
    units = pd.DataFrame({"x1": x1, "x2": x2})
    return with_outcomes(units, x1 + np.sin(x2) + x2, treated, 0.3 * taste + 0.4 * noise, random)


def corner(random):
    """The CARES thresholds on skewed, correlated inputs, with a payment that grows with size."""
    need, first, second, third, size, noise = random.normal(size=(6, UNITS))
    a, b, c = 0.5 * need + 0.866 * np.array([first, second, third])
    units = pd.DataFrame({"share": 0.22 * np.exp(0.4 * a), "cost": 30_000 * np.exp(0.5 * b), "margin": 0.02 - 0.08 * c})
    payment = CORNER.probability(units) * np.exp(0.3 * size)
    return with_outcomes(units, 0.5 * (a + b) + np.sin(c), payment, 0.3 * size + 0.4 * noise, random)


def clustered_corner(random):
    """The corner with weights, and 100 clusters that each shift the outcome and the effect."""
    units, cluster = corner(random), random.integers(0, 100, UNITS)
    level, slope = random.normal(0, 0.5, (2, 100))[:, cluster]
    return units.assign(y=units.y + level + slope * units.d, cluster=cluster, weight=random.uniform(0.5, 2, UNITS))


DESIGNS = {
    "Curved boundary": (curved, CURVED, {"draws": 400}),
    "Corner": (corner, CORNER, {}),
    "Corner, clustered and weighted": (clustered_corner, CORNER, {"cluster": "cluster", "weights": "weight"}),
}


def replication(generate, rule, options, seed):
    units = generate(np.random.default_rng(seed))
    columns = {"outcomes": "y", "treatment": "d", "balance": ["c0", "c1", "c2"]}
    result = qps_effects(units, rule, deltas=DELTAS, seed=seed, **columns, **options)
    return dataclasses.replace(result, tables={"estimates": result.tables["estimates"]})


def calibration_warns(seed):
    chance, draw = np.random.default_rng(seed).random((2, 2000))
    return decide(pd.DataFrame({"p": chance, "drawn": draw < chance}), Rule("p"), "drawn").checks[-1].status == "warn"


def main():
    rates = {}
    for name, design in DESIGNS.items():
        results = [replication(*design, seed) for seed in range(REPLICATIONS)]
        print_estimates(name, results, EFFECT)
        rates[name] = rejection_rates(results, EFFECT)
    print_rejections(rates)
    warned = share(pd.Series(map(calibration_warns, range(REPLICATIONS))))
    print(f"\nThe calibration of a random rule, tested at 1%, warns in {warned} of samples of 2,000.")


if __name__ == "__main__":
    main()
