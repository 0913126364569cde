import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

from dagster_quasi.estimation.inference.bands import robust_std_errors, sup_critical_value, sup_test, uniform_band
from dagster_quasi.estimation.inference.distributions import Cdf, Quantiles, rearrange
from dagster_quasi.estimation.inference.grids import Grid
from dagster_quasi.estimation.inference.multipliers import Groups, covariance_root, multiplier_errors

QUANTILES = np.array([0.1, 0.5, 0.9])
seeds = st.integers(0, 10_000)


def grid_of(outcome, request=99, arms=None):
    arms = np.zeros(len(outcome), dtype=int) if arms is None else arms
    return Grid.of(outcome, np.ones(len(outcome)), arms, request, QUANTILES)


def empirical(outcome, grid):
    return (outcome[:, None] <= grid.points).mean(axis=0)


def test_independent_points_get_sidaks_critical_value():
    errors = np.random.default_rng(0).standard_normal((40_000, 8)) * np.arange(1, 9)
    assert robust_std_errors(errors) == pytest.approx(np.arange(1, 9), rel=0.03)
    assert sup_critical_value(errors, 0.95) == pytest.approx(stats.norm.ppf((1 + 0.95 ** (1 / 8)) / 2), rel=0.02)


@given(seeds)
def test_the_sup_test_rejects_when_the_band_misses_zero(seed):
    rng = np.random.default_rng(seed)
    errors, estimates = rng.standard_normal((999, 5)), 1.7 * rng.standard_normal(5)
    low, high = uniform_band(estimates, errors, 0.95)
    p_value = sup_test(estimates, errors).p_value
    assert ((low > 0) | (high < 0)).any() == (p_value < 0.05) or abs(p_value - 0.05) < 0.003


def test_the_one_sided_test_ignores_values_below_zero_and_both_skip_idle_points():
    errors = np.random.default_rng(0).standard_normal((500, 3)) * [1, 1, 0]
    estimates = np.array([-9.0, np.nan, 5.0])
    assert sup_test(estimates, errors).p_value == 1 / 501
    assert sup_test(estimates, errors, one_sided=True).p_value == 1
    assert np.isnan(sup_test(estimates[1:], errors[:, 1:]).p_value)


def test_draws_have_the_covariance_whoever_makes_them():
    root = np.random.default_rng(0).standard_normal((3, 5)) * [1e-6, 1, 1e6, 0, 1]
    covariance = root.T @ root
    errors = multiplier_errors(covariance_root(covariance), 20_000, 1)
    scale = np.sqrt(np.diag(covariance)) + 1e-30
    assert (np.cov(errors.T) - covariance) / np.outer(scale, scale) == pytest.approx(0, abs=0.04)

    def backwards(function, blocks):
        return [function(block) for block in blocks[::-1]][::-1]

    assert np.array_equal(errors, multiplier_errors(covariance_root(covariance), 20_000, 1, backwards))


def test_pooled_groups_keep_the_variance_of_sorted_values():
    values = np.sort(np.random.default_rng(0).standard_normal(200_000))
    groups = Groups.of(len(values), [], seed=0)
    assert len(groups) < len(values) / 20
    assert np.linalg.norm(groups.sums(values)) == pytest.approx(np.linalg.norm(values), rel=0.03)


@given(seeds, st.integers(2, 60))
def test_a_discrete_outcome_is_inverted_exactly_on_any_grid(seed, values):
    outcome = np.random.default_rng(seed).binomial(values, 0.3, 700) - 4.0
    grid = grid_of(outcome, [0.5])
    quantiles, cells = grid.invert(empirical(outcome, grid), QUANTILES)
    assert np.array_equal(quantiles, np.quantile(outcome, QUANTILES, method="inverted_cdf"))
    assert grid.atoms[cells].all()


def test_a_mass_at_zero_is_a_step_and_the_rest_a_line():
    outcome = np.maximum(np.random.default_rng(0).standard_normal(20_000) + 0.5, 0)
    grid = grid_of(outcome)
    cdf = empirical(outcome, grid)
    errors = np.random.default_rng(1).standard_normal((200, 1)) * np.full(len(grid), 0.003)
    quantiles = Quantiles.of(grid, Cdf(values=cdf, errors=errors, reliable=cdf < 1), QUANTILES)
    assert quantiles.values == pytest.approx(np.quantile(outcome, QUANTILES), abs=0.005)
    assert quantiles.regular.tolist() == [False, True, True]


def test_a_small_arm_far_from_the_rest_gets_points_that_are_not_shown():
    arms = np.arange(10_000) < 300
    outcome = np.random.default_rng(0).standard_normal(10_000) + 10 * arms
    grid = grid_of(outcome, 19, arms.astype(int))
    assert grid.shown.sum() == 19
    assert np.diff(empirical(outcome[arms], grid), prepend=0, append=1).max() < 0.06


@given(seeds, st.booleans())
def test_a_band_rises_holds_the_estimate_and_stays_within_0_and_1(seed, proportions):
    rng = np.random.default_rng(seed)
    values = np.linspace(0, 1, 30) + rng.normal(0, 0.2, 30)
    values = values.clip(0, 1) if proportions else values
    errors = rng.normal(0, 0.1, (100, 30)) * rng.random(30)
    low, high = Cdf(values=values, errors=errors, reliable=rng.random(30) < 0.7, proportions=proportions).band(2.5)
    assert (np.diff([low, high]) >= 0).all()
    assert (np.diff([0 * low, low, rearrange(values), high, 0 * high + 1], axis=0) >= 0).all()
