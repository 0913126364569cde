import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.optimize import linprog

from dagster_quasi.estimation.comonotone.cross_validation import cross_validate, left_out_residuals
from dagster_quasi.estimation.comonotone.neighbors import nearest_points
from dagster_quasi.estimation.inference.binning import Cells, Resolution
from dagster_quasi.estimation.inference.kernels import KERNELS
from dagster_quasi.estimation.inference.local_polynomial import Smoother, evaluate
from support.comonotone import binning_error
from support.comonotone import plane as plain_plane

SEEDS = st.integers(0, 10**6)
EXACT = Resolution(10**6, 1, 1)


@given(SEEDS, st.floats(0.05, 0.95), st.booleans())
def test_a_local_quantile_fit_reaches_the_linear_programs_minimum(seed, quantile, tied):
    rng = np.random.default_rng(seed)
    x, weights = rng.normal(size=(80, 2)), rng.uniform(0.5, 2, 80)
    y = x[:, 0] + rng.standard_t(3, 80)
    x, y = (x.round(), y.round()) if tied else (x, y)
    smoother = Smoother(x, y, weights, 1.5, KERNELS["gaussian"])
    [[plane]] = smoother.quantiles(np.zeros((1, 2)), Cells.of(x, 1, EXACT), quantile).coefficients

    weights = weights * np.exp(-(x**2).sum(axis=1) / 4.5)
    costs = np.concatenate([np.zeros(3), quantile * weights, (1 - quantile) * weights])
    equations = np.column_stack([np.ones(80), x, np.eye(80), -np.eye(80)])
    best = linprog(costs, A_eq=equations, b_eq=y, bounds=[(None, None)] * 3 + [(0, None)] * 160).fun
    residuals = y - evaluate(plane, x)
    assert weights @ (residuals * (quantile - (residuals < 0))) == pytest.approx(best, rel=1e-6)


@given(SEEDS, st.integers(1, 4), st.sampled_from(["gaussian", "triangular", "uniform"]))
def test_binned_fits_reproduce_a_plane(seed, dimensions, kernel):
    rng = np.random.default_rng(seed)
    x, plane = rng.normal(size=(400, dimensions)), rng.normal(size=1 + dimensions)
    cells = Cells.of(x, 1.0, Resolution(10, 4, 50))
    fits = Smoother(x, evaluate(plane, x), rng.uniform(1, 2, 400), 1.0, KERNELS[kernel]).means(cells.centres, cells)
    assert len(cells) <= 50
    np.testing.assert_allclose(fits.coefficients[:, 0], np.tile(plane, (len(cells), 1)), atol=1e-8)


@pytest.mark.parametrize(("kernel", "bandwidth", "most"), [("gaussian", 0.08, 0.1), ("triangular", 0.2, 0.1)])
def test_binning_error_is_a_small_part_of_the_sampling_error(kernel, bandwidth, most):
    assert 0 < binning_error(30_000, kernel, bandwidth) < most


def test_a_collinear_window_widens_or_goes_null():
    x = np.array([[row, column / 20] for row in (0, 1) for column in range(20)])
    cells = Cells.of(x, 1, EXACT)
    widened, hopeless = (Smoother(x, x[:, 0], np.ones(40), h, KERNELS["uniform"]).means(x, cells) for h in (0.5, 0.05))
    assert (widened.bandwidths > 1).all()
    np.testing.assert_allclose(widened.coefficients[:, 0, 1], 1)
    assert np.isnan(hopeless.coefficients).all()


def test_cross_validation_follows_the_curvature():
    rng = np.random.default_rng(0)
    x, noise = rng.uniform(size=(600, 1)), rng.normal(0, 0.2, 600)
    flat, wavy = (
        cross_validate(x, np.sin(k * x[:, 0]) + noise, np.ones(600), KERNELS["gaussian"], 0.006, 0.5) for k in (0, 20)
    )
    assert flat > 0.2
    assert 0.01 < wavy < 0.03


def test_cross_validation_leaves_out_one_unit_and_keeps_the_others_at_its_point():
    rng = np.random.default_rng(0)
    x, y, weights = rng.integers(5, size=(120, 2)) / 4, rng.normal(size=120), rng.uniform(1, 2, 120)
    found = left_out_residuals(x, y, weights, Cells.of(x, 1, EXACT), 0.4, KERNELS["gaussian"])
    for unit in range(5):
        others = np.arange(120) != unit
        fitted = plain_plane(x[others], y[others], weights[others], x[unit], 0.4, KERNELS["gaussian"].weight)[0]
        assert found[unit] == pytest.approx(y[unit] - fitted)


def test_a_tie_goes_to_the_first_point():
    ring = np.array([[-1, 0], [0, -1], [0, 1], [1, 0]]) * 0.1 + 0.7
    assert nearest_points(ring, np.array([[0.7, 0.7], [0.75, 0.75]]))[1].tolist() == [0, 2]
