"""Designs with known truth for the comonotone tests and benchmarks, and the estimator written plainly."""

import numpy as np
import pandas as pd
from scipy.spatial import KDTree

from dagster_quasi.estimation import comonotone_effects

SQUARE = {"outcomes": "y", "treatment": "d", "covariates": ["x1", "x2"], "scale": "none"}
SQUARE |= {"kernel": "triangular", "bandwidth": 0.2}
WIDER = "0.4 * x1 + x2 <= 0.85"
SCHOOL = {"treatment": "d", "covariates": ["x1", "x2"], "scale": "none"}
KERNELS = {
    "gaussian": (lambda u: np.exp(-u * u / 2), 1.34896),
    "triangular": (lambda u: np.maximum(1 - u, 0), 0.58579),
    "uniform": (lambda u: 1.0 * (u <= 1), 1.0),
}


def rising(s):
    return 0.5 + 0.4 * s + 0.2 * s**2


def dipping(s):
    return rising(s) - 0.2 * np.clip((s - 0.525) / 0.15, 0, 1)


def square(seed, n=5000, treated_mean=rising, noise=(0.1, 0.1)):
    """Units on the unit square, treated below a line. `noise` is its standard deviation in each arm."""
    rng = np.random.default_rng(seed)
    x1, x2 = rng.uniform(size=(2, n))
    s, d = x1 + 0.3 * x2, 0.4 * x1 + x2 <= 0.7
    y = np.where(d, treated_mean(s), s) + np.where(d, noise[1], noise[0]) * rng.standard_normal(n)
    return pd.DataFrame({"x1": x1, "x2": x2, "d": d, "y": y, "effect": treated_mean(s) - s})


def scores(seed, n=8000):
    """Correlated whole-number test scores, with treatment for failing either. The effect falls with the baseline."""
    rng = np.random.default_rng(seed)
    x1, x2 = np.round(11 + 2 * rng.standard_normal(n) + 2.5 * rng.standard_normal((2, n)))
    s, d = (x1 + 0.4 * x2) / 20, (x1 < 10) | (x2 < 10)
    y = np.where(d, rising(s), s) + 0.15 * rng.standard_normal(n)
    return pd.DataFrame({"x1": x1, "x2": x2, "d": d, "y": y, "effect": rising(s) - s})


def skewed(seed, n=1500):
    """A skewed covariate, a curved mean and boundary, heavy tails, and 80 towns with shocks of their own."""
    rng = np.random.default_rng(seed)
    x1, x2, town = rng.lognormal(-0.7, 0.45, n), rng.beta(2, 2, n), rng.integers(80, size=n)
    s, d = np.sqrt(x1) + 0.2 * x2 - 0.3, x2 < 0.3 + 0.3 * np.sqrt(x1)
    y = np.where(d, rising(s), s) + 0.07 * rng.standard_t(4, n) + rng.normal(0, 0.03, (2, 80))[1 * d, town]
    return pd.DataFrame({"x1": x1, "x2": x2, "d": d, "y": y, "town": town, "effect": rising(s) - s})


def confounded(seed, n=6000, *, discrete):
    """The square, where z raises the untreated mean but lowers the treated one: comonotone only given z."""
    frame = square(seed, n)
    rng = np.random.default_rng([seed, 1])
    z = rng.integers(0, 2, n) if discrete else rng.uniform(size=n)
    return frame.assign(z=z, y=frame["y"] + 0.4 * np.where(frame["d"], -z, z), effect=frame["effect"] - 0.8 * z)


def unit_rmse(frame, result):
    """Return the RMSE of the supported units' effects, and that of the best constant for them."""
    units = result.tidy("unit_effects").query("supported").set_index("unit")
    truth = frame.loc[units.index, "effect"]
    return np.sqrt(((units["effect"] - truth) ** 2).mean()), truth.std(ddof=0)


def population_truth(frame, result, population, policy):
    """Return the mean effect and a policy's, in a large sample, over the region where `frame`'s units are supported."""
    columns = ["x1", "x2", "d"]
    scales = frame[columns].astype(float).std() * [1, 1, 0.01]  # a unit's neighbour is in its own arm
    nearest = KDTree(frame[columns].astype(float) / scales).query(population[columns].astype(float) / scales)[1]
    supported = population[result.tidy("unit_effects")["supported"].to_numpy()[nearest]]
    return supported["effect"].mean(), (supported["effect"] * (1 * supported.eval(policy) - supported["d"])).mean()


def summer_school(folder):
    frame = pd.read_csv(folder / "summer-school" / "ssextract_karthik.csv").query(
        "abs(mdcut01) <= 40 & abs(rdcut01) <= 40"
    )
    math, reading = frame["mdcut01"], frame["rdcut01"]
    return frame.assign(x1=(math + 37) / 76, x2=(reading + 39) / 78, d=(math <= 0) | (reading <= 0))


def plane(x, y, weights, centre, bandwidth, kernel):
    """Return the intercept at `centre` and the slopes, by weighted least squares."""
    root = np.sqrt(weights * kernel(np.linalg.norm(x - centre, axis=1) / bandwidth))
    return np.linalg.lstsq(np.column_stack([root, (x - centre) * root[:, None]]), y * root, rcond=None)[0]


def plain_fit(x, y, d, weights, kernel_name, bandwidth, supported=None):
    """Return each unit's own and other mean, and q₀, by one regression for each distinct point."""
    kernel, reach = KERNELS[kernel_name]
    points, first, point_of = np.unique(x, axis=0, return_index=True, return_inverse=True)
    arm = d[first]
    arms = {side: (x[d == side], y[d == side], weights[d == side]) for side in (False, True)}
    planes = np.array([plane(*arms[side], point, bandwidth, kernel) for point, side in zip(points, arm, strict=True)])
    distances = np.where(arm[:, None] == arm, np.inf, np.linalg.norm(points[:, None] - points, axis=2))
    nearest, near = distances.argmin(axis=1), distances.min(axis=1) < reach * bandwidth
    own, other = planes[:, 0], np.full(len(points), np.nan)
    across = planes[nearest, 0] + (planes[nearest, 1:] * (points - points[nearest])).sum(axis=1)
    links = {}
    for side in (False, True):
        rows = (near & (arm == side))[point_of]
        g = across[point_of[rows]]
        links[side] = lambda at, data=(g[:, None], y[rows], weights[rows]): plane(*data, at, bandwidth, kernel)[0]
        inside = (g.min() < own) & (own < g.max()) if supported is None else supported[first]
        for index in np.flatnonzero(inside & (arm != side)):
            other[index] = links[side](own[index])
    return own[point_of], other[point_of], links[False]


def binning_error(n, kernel, bandwidth):
    """Return how far binned own means are from exact ones, over how far those are from the truth, at 150 units."""
    frame = square(0, n)
    units = comonotone_effects(frame, **SQUARE | {"kernel": kernel, "bandwidth": bandwidth}, draws=0).tidy(
        "unit_effects"
    )
    untreated = frame[~frame["d"]]
    x, y = untreated[["x1", "x2"]].to_numpy(), untreated["y"].to_numpy()
    exact = np.array([plane(x, y, 1.0, centre, bandwidth, KERNELS[kernel][0])[0] for centre in x[:150]])
    binned = units.loc[untreated.index[:150], "untreated"].to_numpy()
    return np.linalg.norm(binned - exact) / np.linalg.norm(exact - x[:150] @ [1, 0.3])
