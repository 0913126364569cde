"""The copula design against SciPy, statsmodels and plainly written versions of its formulas."""

import numpy as np
import pytest
import statsmodels.api as sm
from hypothesis import given
from hypothesis import strategies as st
from linearmodels.iv import IV2SLS
from scipy import optimize, stats
from scipy.special import ndtr

from dagster_quasi.estimation import copula_effects
from dagster_quasi.estimation.copula.bivariate import bivariate_cdf
from support.distributional import COLUMNS, Selection, where

limits = st.floats(-9, 9)
correlations = st.one_of(st.floats(-0.9999, 0.9999), st.sampled_from([0.3, 0.75, 0.925, -0.925, 0.9999, -0.9999]))


@given(st.lists(st.tuples(limits, limits, correlations), min_size=8, max_size=8))
def test_the_bivariate_cdf_matches_scipy(points):
    expected = [stats.multivariate_normal(cov=[[1, rho], [rho, 1]]).cdf([h, k]) for h, k, rho in points]
    assert bivariate_cdf(*np.array(points).T) == pytest.approx(expected, abs=1e-13)


def test_the_bivariate_cdf_stays_a_probability_in_the_far_tails():
    h, k, rho = (
        axis.ravel() for axis in np.meshgrid(*[np.linspace(-60, 60, 41)] * 2, np.linspace(-0.9999, 0.9999, 41))
    )
    values = bivariate_cdf(h, k, rho)
    assert (values >= 0).all() and (values <= ndtr(np.minimum(h, k)) + 1e-15).all()


def probit(response, design):
    return sm.Probit(response.astype(float), design).fit(disp=0, tol=1e-12).params


def with_instrument(columns, z, basis):
    z = np.broadcast_to(z, len(columns))[:, None]
    return np.hstack([columns, columns * z if basis == "saturated" else z])


@pytest.mark.parametrize(
    ("kind", "level", "basis"), [("binary", 0, "saturated"), ("binary", 1, "additive"), ("ordered", 1, "saturated")]
)
def test_a_level_matches_a_general_optimizer(kind, level, basis):
    frame, y = Selection(kind).sample(2500, 1), 0.8
    x = sm.add_constant(frame[["x"]].to_numpy())
    design, own = with_instrument(x, frame["z"], basis), (frame["d"] == level).to_numpy()
    low, high = (
        design[own] @ probit(frame["d"] <= d, design)
        if 0 <= d < frame["d"].max()
        else np.full(own.sum(), 18 * (d >= 0) - 9)
        for d in (level - 1, level)
    )

    def loss(coefficients):
        a, rho = x[own] @ coefficients[:2], np.tanh(x[own] @ coefficients[2:])
        below = bivariate_cdf(a, high, rho) - bivariate_cdf(a, low, rho)
        return -np.log(np.where(frame["y"][own] <= y, below, ndtr(high) - ndtr(low) - below).clip(1e-300)).mean()

    best = optimize.minimize(loss, np.zeros(4), tol=1e-9).x
    result = copula_effects(frame, **COLUMNS, covariates="x", basis=basis, grid=[y], draws=20)
    (row,) = where(result.tidy("distributions"), population="all", treatment=level).itertuples()
    assert row.cdf == pytest.approx(ndtr(x @ best[:2]).mean(), abs=1e-5)
    assert row.dependence == pytest.approx(np.tanh(x @ best[2:]).mean(), abs=1e-4)


@pytest.mark.parametrize(("kind", "basis"), [("continuous", "additive"), ("censored", "saturated")])
def test_an_amount_matches_the_closed_form_from_statsmodels_probits(kind, basis):
    frame, d, y = Selection(kind).sample(2500, 1), 0.9, 1.0
    x = sm.add_constant(frame[["x"]].to_numpy())
    used = (frame["d"] > 0) | (kind == "continuous")
    first = probit(frame["d"] <= d, with_instrument(x, frame["z"], basis))
    second = probit((frame["y"] <= y)[used], with_instrument(np.c_[x, frame["d"]], frame["z"], basis)[used])
    t0, t1 = (with_instrument(x, z, basis) @ first for z in (0, 1))
    m0, m1 = (with_instrument(np.c_[x, np.full(len(x), d)], z, basis) @ second for z in (0, 1))
    b = (m1 - m0) / (t1 - t0)
    result = copula_effects(
        frame, **COLUMNS, covariates="x", basis=basis, contrasts=[[d, 0.3]], grid=[y], draws=20, degree=1
    )
    (row,) = where(result.tidy("distributions"), treatment=d).itertuples()
    assert result.kind == kind
    assert row.raw_cdf == pytest.approx(ndtr((m0 - b * t0) / np.hypot(1, b)).mean(), abs=1e-6)
    assert row.dependence == pytest.approx((-b / np.hypot(1, b)).mean(), abs=1e-6)


@pytest.mark.system
@pytest.mark.parametrize("kind", ["binary", "ordered", "continuous", "censored"])
def test_the_standard_error_is_the_infinitesimal_jackknife_of_the_whole_procedure(kind):
    """With three clusters, nudging each one's weight gives its influence, first stage and held tails included."""
    frame = Selection(kind).sample(1500, 2).assign(group=lambda frame: np.arange(len(frame)) % 3)
    options = {"covariates": "x", "grid": 5, "draws": 20, "weights": "w", "cluster": "group"}
    options["contrasts"] = {"continuous": [[1, 0]], "censored": [[1, 0]]}.get(kind)

    def effects(weights):
        estimates = copula_effects(frame.assign(w=weights), **COLUMNS, **options).tidy()
        return estimates[estimates["method"] != "iv"]

    # The nudge also moves grid points that sit exactly on a quantile, so start from weights where none does.
    start, nudge = np.random.default_rng(0).uniform(0.5, 1.5, len(frame)), 1e-4
    base = effects(start)
    moved = [effects(start * (1 + nudge * (frame["group"] == group)))["estimate"] for group in range(3)]
    influence = (np.array(moved) - base["estimate"].to_numpy()) / nudge
    assert base["std_error"].to_numpy() == pytest.approx(np.sqrt(1.5 * (influence**2).sum(axis=0)), rel=0.03)


@pytest.mark.parametrize("arms", [2, 3])
def test_two_stage_least_squares_matches_linearmodels(arms):
    frame = Selection(arms=arms).sample(1000, 3).assign(w=lambda frame: 1 + frame["x"] ** 2)
    instruments = np.column_stack([frame["z"] == arm for arm in range(1, arms)]).astype(float)
    oracle = IV2SLS(frame["y"], sm.add_constant(frame["x"]), frame["d"], instruments, weights=frame["w"]).fit()
    result = copula_effects(frame, **COLUMNS, covariates="x", weights="w", grid=3, draws=20)
    (row,) = where(result.tidy(), method="iv").itertuples()
    assert (row.estimate, row.std_error) == pytest.approx((oracle.params["d"], oracle.std_errors["d"]))
    assert row.first_stage_f == pytest.approx(oracle.first_stage.diagnostics["f.stat"].iloc[0] / (arms - 1))
