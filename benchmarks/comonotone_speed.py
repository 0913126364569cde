"""The comonotone design's speed, memory and binning error.

QUASI_REFERENCE_DATA=... python benchmarks/comonotone_speed.py
"""

import os
from pathlib import Path

import duckdb
import numpy as np
from measure import best_time, in_fresh_process
from simulation import heading, line

from dagster_quasi.estimation import comonotone_effects
from dagster_quasi.estimation.comonotone.neighbors import nearest_points
from support.comonotone import SCHOOL, SQUARE, WIDER, binning_error, plain_fit, square, summer_school

DRAWS = 200


def against_a_plain_loop(folder):
    frame = summer_school(folder)
    arrays = frame[["x1", "x2"]].to_numpy(), frame["zmscr02"].to_numpy(), frame["d"].to_numpy()
    weights = np.random.default_rng(0).standard_exponential(len(frame))
    plain = (1 + DRAWS) * best_time(lambda: plain_fit(*arrays, weights, "gaussian", 0.2))
    ours = best_time(lambda: comonotone_effects(frame, outcomes="zmscr02", **SCHOOL, bandwidth=0.2, draws=DRAWS))
    heading("Summer school, 200 draws", "Plain loop (one refit × 201)", "dagster-quasi", "Ratio")
    line(f"{plain:.0f} s", f"{ours:.2f} s", f"{plain / ours:.0f}")


def fit_square(units, options):
    comonotone_effects(square(0, units), **SQUARE | options, policies={"wider": WIDER}, draws=DRAWS)


def growth():
    heading("Continuous units, 200 draws", "Bandwidths", "100,000", "1,000,000", "Ratio", "Peak memory")
    for name, options in {"Triangular, 0.2": {}, "Gaussian, `cv`": {"kernel": "gaussian", "bandwidth": "cv"}}.items():
        (small, _), (large, peak) = (in_fresh_process(fit_square, units, options) for units in (10**5, 10**6))
        line(name, f"{small:.1f} s", f"{large:.1f} s", f"{large / small:.1f}", f"{peak:.2f} GB")


def neighbour_search():
    """The grid join looks only within one cell's width, so it finds the frontier but not every unit's distance."""
    frame = square(0, 100_000)
    duckdb.register("units", frame)
    grid_join = """WITH cells AS (SELECT *, floor(x1 / 0.117) AS i, floor(x2 / 0.117) AS j FROM units)
        SELECT a.x1, min((a.x1 - b.x1) ^ 2 + (a.x2 - b.x2) ^ 2)
        FROM (FROM cells, range(-1, 2) r(di), range(-1, 2) s(dj) WHERE d) AS a
        JOIN (FROM cells WHERE NOT d) AS b ON b.i = a.i + di AND b.j = a.j + dj GROUP BY a.x1"""
    duckdb.execute("SET enable_progress_bar = false")
    join = best_time(lambda: duckdb.execute(grid_join).fetchall(), repeats=1)
    untreated, treated = (frame.loc[frame["d"] == arm, ["x1", "x2"]].to_numpy() for arm in (False, True))
    tree = best_time(lambda: nearest_points(untreated, treated))
    heading("Neighbours of one arm of 100,000 units", "SQL grid join", "k-d tree", "Ratio")
    line(f"{join:.2f} s", f"{tree:.2f} s", f"{join / tree:.0f}")


def binning():
    heading("Binning error in a unit's own mean, 100,000 units", "Kernel", "Share of the sampling error")
    for kernel, bandwidth in {"gaussian": 0.08, "triangular": 0.2, "uniform": 0.15}.items():
        line(kernel, f"{binning_error(100_000, kernel, bandwidth):.1%}")


if __name__ == "__main__":
    if folder := os.environ.get("QUASI_REFERENCE_DATA"):
        against_a_plain_loop(Path(folder))
    else:
        print("Set QUASI_REFERENCE_DATA to time the summer-school data too.")
    growth()
    neighbour_search()
    binning()
