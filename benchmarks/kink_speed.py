"""The kink design with its bootstrap, against point estimates from one regression for each grid value and side."""

import numpy as np
import statsmodels.api as sm
from measure import best_time, in_fresh_process
from simulation import heading, line

from dagster_quasi.estimation import kink_effects
from support.distributional import KINK_COLUMNS, kink_sample, where

UNITS, TIMED = 1_000_000, 10


def fit(frame, **options):
    return kink_effects(frame, **KINK_COLUMNS, **{"bandwidth": 1, "draws": 2500, **options})


def generate_and_fit():
    fit(kink_sample(UNITS, 0))


def regressions(frame):
    """Return a function from a grid value to both raw CDFs. Each side's regressors and weights are made only once."""
    sides = []
    for side in (frame[frame["x"] < 0], frame[frame["x"] >= 0]):
        root = np.sqrt(1 - side["x"].abs().to_numpy())[:, None]
        arms = np.column_stack([side["d"] == 0, side["d"] == 1]) * root
        sides.append((np.vander(side["x"], 4, increasing=True) * root, side["y"].to_numpy()[:, None], arms))

    def change(y):
        left, right = (np.linalg.lstsq(design, arms * (outcome <= y))[0][1] for design, outcome, arms in sides)
        return right - left

    denominators = change(np.inf)
    return lambda y: change(y) / denominators


def weighted_regressions(frame):
    """Return a function that runs statsmodels' WLS for each arm and side at one grid value."""
    sides = [frame[frame["x"] < 0], frame[frame["x"] >= 0]]
    parts = [(np.vander(side["x"], 4), 1 - side["x"].abs().to_numpy(), side[["y", "d"]].to_numpy().T) for side in sides]
    return lambda at: [
        sm.WLS(1.0 * ((y <= at) & (d == arm)), design, weights).fit().params
        for design, weights, (y, d) in parts
        for arm in (0, 1)
    ]


def main():
    frame = kink_sample(UNITS, 0)
    treated = where(fit(frame).tidy("distributions"), treatment=1)
    cdfs, timed = regressions(frame), treated.iloc[:: len(treated) // TIMED]
    gap = np.abs([cdfs(y)[1] for y in timed["y"]] - timed["raw_cdf"]).max()
    baseline = best_time(lambda: [cdfs(y) for y in timed["y"]]) * len(treated) / len(timed)
    heading(f"{UNITS:,} units, {len(treated)} grid points", "Fit", "Seconds", "Times faster than WLS", "Than `lstsq`")
    wls = weighted_regressions(frame)
    usual = best_time(lambda: wls(0.0)) * len(treated)
    line("statsmodels' WLS for each arm and side, timed at 1 point", f"{usual:.1f}", "", "")
    line(f"`numpy.linalg.lstsq` for each side, timed at {len(timed)} points", f"{baseline:.1f}", "", "")
    clustered = frame.assign(town=np.arange(UNITS) % 5000)
    for name, function in {
        "h = 1, 2,500 draws, all checks": lambda: fit(frame),
        "with the automatic bandwidth": lambda: fit(frame, bandwidth="auto"),
        "h = 1, with 5,000 clusters": lambda: fit(clustered, cluster="town"),
    }.items():
        seconds = best_time(function)
        line(name, f"{seconds:.2f}", f"{usual / seconds:.0f}", f"{baseline / seconds:.0f}")
    print(f"\nPeak memory at h = 1, data included: {in_fresh_process(generate_and_fit)[1]:.2f} GB.")
    print(f"Largest difference from the baseline's CDF: {gap:.1e}.")


if __name__ == "__main__":
    main()
