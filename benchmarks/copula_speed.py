"""The binary copula fit with its bootstrap, against point estimates from a general optimizer."""

import time

import numpy as np
import statsmodels.api as sm
from measure import best_time, in_fresh_process
from scipy import optimize
from scipy.special import ndtr
from simulation import heading, line

from dagster_quasi.estimation import copula_effects
from dagster_quasi.estimation.copula.bivariate import bivariate_cdf
from support.distributional import COLUMNS, Selection, where

UNITS, COVARIATES = 10_000, ["x", *(f"x{number}" for number in range(1, 10))]
TIMED = [9, 29, 49, 69, 89]


def sample(units):
    noise = np.random.default_rng(1).standard_normal((len(COVARIATES) - 1, units))
    frame = Selection(spread=0.5).sample(units, 0).assign(**dict(zip(COVARIATES[1:], noise, strict=True)))
    return frame.assign(y=frame["y"] + 0.1 * noise.sum(axis=0))


def fit(frame):
    return copula_effects(frame, **COLUMNS, covariates=COVARIATES, grid=99, draws=500)


def generate_and_fit(units):
    fit(sample(units))


def optimized(frame, index, level, y):
    """Return F(y) at one level by BFGS with numerical gradients, from zero. It gets our own, quick Φ₂."""
    x, own, turn = sm.add_constant(frame[COVARIATES].to_numpy()), (frame["d"] == level).to_numpy(), 1 - 2 * level
    own_x, limit, signs = x[own], turn * index[own], np.where(frame["y"][own] <= y, 1, -1)

    def loss(coefficients):
        beta, gamma = np.split(coefficients, 2)
        rho = 0.9999 * turn * signs * np.tanh(own_x @ gamma)
        return -np.log(bivariate_cdf(signs * (own_x @ beta), limit, rho) + 1e-11).mean()

    return ndtr(x @ np.split(optimize.minimize(loss, np.zeros(2 * x.shape[1])).x, 2)[0]).mean()


def baseline(frame, distributions):
    """Return the seconds for the whole grid, and the largest difference from our converged points."""
    x = sm.add_constant(frame[COVARIATES].to_numpy())
    design = np.hstack([x, x * frame[["z"]].to_numpy()])
    index = design @ sm.Probit(1 - frame["d"], design).fit(disp=0).params.to_numpy()
    rows = [row for level in (0, 1) for row in where(distributions, treatment=level).iloc[TIMED].itertuples()]
    start = time.perf_counter()
    cdfs = [optimized(frame, index, int(row.treatment), row.y) for row in rows]
    seconds = (time.perf_counter() - start) * len(distributions) / len(rows)
    return seconds, max(abs(cdf - row.raw_cdf) for cdf, row in zip(cdfs, rows, strict=True) if row.fit == "converged")


def main():
    frame = sample(UNITS)
    slow, gap = baseline(frame, where(fit(frame).tidy("distributions"), population="all"))
    seconds = best_time(lambda: fit(frame))
    large, gigabytes = in_fresh_process(generate_and_fit, 10 * UNITS)
    heading(f"{len(COVARIATES)} covariates, 99 grid points", "Fit", "Units", "Seconds", "Ratio")
    line(f"Baseline: `scipy.optimize.minimize`, timed at {len(TIMED)} points a level", f"{UNITS:,}", f"{slow:.0f}", "")
    line("With 500 draws, `att` and `exogenous`", f"{UNITS:,}", f"{seconds:.2f}", f"{slow / seconds:.0f} times faster")
    line("The same", f"{10 * UNITS:,}", f"{large:.1f}", f"{large / seconds:.1f} times as long, in {gigabytes:.2f} GB")
    print(f"\nLargest difference from the baseline's CDF: {gap:.1e}.")


if __name__ == "__main__":
    main()
