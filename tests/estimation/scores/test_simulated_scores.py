import pickle

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import special
from sklearn.ensemble import (
    ExtraTreesRegressor,
    GradientBoostingClassifier,
    GradientBoostingRegressor,
    RandomForestClassifier,
)
from sklearn.tree import DecisionTreeRegressor

from dagster_quasi.estimation import Model, Rule, quasi_propensity
from dagster_quasi.estimation.rules.trees import forest_of
from dagster_quasi.estimation.scores.points import half_points, unit_keys
from dagster_quasi.estimation.scores.scorer import Scorer
from support.qps import CARES, independent_scores, normal_units, scored


@pytest.mark.parametrize(("dimension", "draws"), [(1, 7), (2, 1), (3, 50), (8, 51), (40, 200)])
def test_scores_are_unbiased_and_each_unit_has_its_own_error(dimension, draws):
    clones = normal_units(4000, dimension) * 0
    scores = scored(clones, "x1 >= 0.13", 1.0, exact=False, draws=draws).values
    truth = scored(clones[:1], "x1 >= 0.13", 1.0).values[0]
    assert scores.std() > 0
    assert scores.mean() == pytest.approx(truth, abs=4 * scores.std() / np.sqrt(len(scores)))


def test_a_curved_rule_matches_independent_draws():
    units = normal_units(150)
    expected = independent_scores(units, lambda a, b, c: a * b + np.sin(c) > 0.5, 0.5, 20_000)
    np.testing.assert_allclose(scored(units, "x1 * x2 + sin(x3) > 0.5", 0.5).values, expected, atol=0.03)


def test_a_smooth_random_rule_scores_its_own_probability_in_a_small_ball():
    units = normal_units(100)
    scores = scored(units, "normal_cdf(x1 - x2 * x3)", 0.01).values
    np.testing.assert_allclose(scores, special.ndtr(units.x1 - units.x2 * units.x3), atol=1e-4)


def test_noise_on_the_cares_rule_is_at_most_half_that_of_independent_draws(reference_data):
    hospitals, rule = pd.read_stata(reference_data / "cares-paper" / "safety_net_elig.dta"), Rule(**CARES)
    exact = quasi_propensity(hospitals, rule, [0.05, 0.25])
    error = quasi_propensity(hospitals, rule, [0.05, 0.25], exact=False) - exact
    assert (np.sqrt((error**2).mean() / (exact * (1 - exact) / 1000).mean()) < 0.5).all()


def test_points_depend_on_the_seed_and_the_id_alone():
    units = normal_units(300)
    first, again, other = (scored(units, "x1 * x2 > 0", 0.5, seed=seed).values for seed in (1, 1, 2))
    assert (first == again).all() and (first != other).any()
    assert (scored(units[100:], "x1 * x2 > 0", 0.5, seed=1).values == first[100:]).all()


def test_points_are_the_same_in_every_release():
    ((_, points),) = half_points(unit_keys(["010001"], seed=0), 3, 1, seed=0)
    assert points.ravel() == pytest.approx([-0.468107, -0.189326, -0.183542], abs=1e-6)


UNARY = ["-{}", "abs({})", "sin({})", "cos(3 * {})", "exp(-abs({}))", "ln({})", "sqrt({})", "{} ^ 2", "{} ^ 3"]
UNARY += ["pow({}, -1)", "pow({}, 0.5)", "tanh({})", "floor({})", "round({})", "sign({})", "normal_cdf({})", "tan({})"]
BINARY = ["{} + {}", "{} - {}", "{} * {}", "{} / {}", "greatest({}, {})", "least({}, {})", "coalesce({}, {})"]
BINARY += ["({} > {})::INT", "CASE WHEN {} > 0 THEN {} END", "if(NOT {} < 0.3 OR {} IS NULL, 0.1, 0.7)"]
numbers = st.recursive(
    st.sampled_from(["x1", "x2", "x3", "(x1 - 2 * x2)", "held", "0.5"]),
    lambda parts: st.builds(lambda sql, a, b: f"({sql.format(a, b)})", st.sampled_from(UNARY + BINARY), parts, parts),
    max_leaves=6,
)


@settings(max_examples=60)
@given(numbers, numbers, st.sampled_from(["{} > {}", "{} <= 0.3 AND x1 * {} > 0", "if({} = {}, 0.3, 0.6)"]))
def test_pruning_changes_no_score(left, right, shape):
    units = normal_units(200, 4).rename(columns={"x4": "held"})
    units.loc[::7, "x3"], units.loc[::11, "held"], units.loc[::13, "held"] = np.nan, np.nan, 0
    pruned, full = (
        scored(units, shape.format(left, right), 0.4, exact=False, draws=100, prune=prune) for prune in (True, False)
    )
    np.testing.assert_array_equal(pruned.values, full.values)


def test_pruning_leaves_little_more_than_the_frontier_to_simulate():
    scores = scored(normal_units(3000), "x1 * x2 + sin(x3) > 0.5", 0.1, draws=200)
    assert (~scores.exact).sum() < 1.4 * ((scores.values > 0) & (scores.values < 1)).sum()


TREE_MODELS = [
    DecisionTreeRegressor(max_depth=6),
    RandomForestClassifier(8, min_samples_leaf=5),
    ExtraTreesRegressor(8, max_depth=5),
    GradientBoostingClassifier(n_estimators=15),
    GradientBoostingRegressor(n_estimators=15),
]


@pytest.mark.parametrize("estimator", TREE_MODELS, ids=lambda estimator: type(estimator).__name__)
def test_reachable_leaves_prune_most_units_and_change_no_score(estimator):
    past, units = normal_units(600, seed=1), normal_units(300)
    estimator.set_params(random_state=0).fit(past, (past.x1 * past.x2 + past.x3 > 0).astype(int))
    model = Model(estimator, ["x3", "x1", "x2"])
    pruned, full = (
        scored(units, "m > 0.5", 0.2, ["x1", "x3"], {"m": model}, draws=400, prune=prune) for prune in (True, False)
    )
    np.testing.assert_array_equal(pruned.values, full.values)
    own = Rule("greatest(0, least(1, m))", models={"m": model}).probability(units)
    low, high, _ = forest_of(model).bounds(units.to_numpy(), np.zeros(3), budget=100)
    np.testing.assert_allclose(np.clip([low, high], 0, 1), [own, own], atol=1e-9)
    low, high, _ = forest_of(model).bounds(units.to_numpy(), np.array([0.2, 0, 0.2]), budget=100)
    assert ((low > 0.5) | (high < 0.5)).mean() > 0.5


def test_a_model_is_called_on_large_batches_and_only_where_it_matters():
    sizes = []

    def product(features):
        sizes.append(len(features))
        return features.x1 * features.x2

    units = normal_units(1000).assign(eligible=np.arange(1000) < 100)
    scores = scored(units, "eligible AND m > 0", 0.2, models={"m": Model(product, ["x1", "x2"])})
    assert sizes == [1000, 50, 100 * 1000]  # the units, some of them again, then 100 balls
    np.testing.assert_array_equal(scores.values, scored(units, "eligible AND x1 * x2 > 0", 0.2).values)


def test_a_scorer_that_has_run_still_pickles_with_its_model(tmp_path):
    (tmp_path / "algo.py").write_text("def gain(units): return units.x1 * units.x2")
    units, models = normal_units(50, 2), {"m": Model.from_file(tmp_path / "algo.py", ["x1", "x2"], "gain")}
    scorer = Scorer(rule=Rule("m > 0", ["x1", "x2"], models), scales={"x1": 1, "x2": 2})
    here = scorer.score(units, units.index, [0.3])[0.3]
    there = pickle.loads(pickle.dumps(scorer)).score(units, units.index, [0.3])[0.3]
    np.testing.assert_array_equal(here.values, there.values)
