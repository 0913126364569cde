"""The copula design on simulated data with known distributions."""

import pickle

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.special import ndtr, ndtri

from dagster_quasi.estimation import Rule, copula_effects
from support.distributional import (
    COLUMNS,
    CONTRASTS,
    RESPONSES,
    Selection,
    covers,
    dose_sample,
    frontier_sample,
    verdict,
    where,
)


def fit(frame, **options):
    return copula_effects(frame, **{**COLUMNS, "grid": 19, "draws": 200, **options})


def row(result, method):
    return where(result.tidy(), method=method).iloc[0]


def p_value(result, test):
    return where(result.tidy("tests"), test=test)["p_value"].iloc[0]


@pytest.mark.parametrize(("kind", "spread"), [("binary", 1), ("ordered", 0.25), ("continuous", 0), ("censored", 0)])
def test_each_kind_recovers_the_truth_where_exogenous_fails(kind, spread):
    design = Selection(kind, spread=spread)
    result = fit(design.sample(12_000, 0), covariates="x", contrasts=CONTRASTS[kind], level=0.99)
    ate, pair = row(result, "ate"), (CONTRASTS[kind] or [[1, 0]])[0]
    assert result.kind == kind and ate["selected"] and result.tidy()["selected"].sum() == 1
    assert abs(ate["estimate"] - 1) < 3 * ate["std_error"] < row(result, "exogenous")["estimate"] - 1
    effects = where(result.tidy("quantile_effects"), method="copula", population="all", contrast=ate["contrast"])
    assert len(effects) == 9 and covers(effects, design.quantile_effect(*pair, effects["quantile"]))
    cdfs = where(result.tidy("distributions"), population="all")
    assert covers(cdfs, design.cdf(cdfs["treatment"], cdfs["y"]))
    assert cdfs["dependence"].median() == pytest.approx(0.5, abs=0.07)
    means = result.tidy("structural").query("quantile.isna() and population == 'all'")
    assert covers(means, means["treatment"])
    assert p_value(result, "no_effect") < 0.01 and p_value(result, "exogeneity") < 0.01
    assert (p_value(result, "constant_effect") < 0.01) == (spread > 0)
    assert (p_value(result, "dominance") < 0.05) == (spread == 1)  # only that much spread makes the CDFs cross
    figures = result.figures()
    assert len(figures) == 4 + (kind != "binary") and figures[0].render("png", dpi=30).startswith(b"\x89PNG")


@pytest.mark.system
def test_the_band_covers_the_whole_curve_in_most_samples():
    design, covered, widths = Selection(spread=1, tilt=0), [], []
    for seed in range(20):
        effects = where(
            fit(design.sample(2500, seed), seed=seed).tidy("quantile_effects"), method="copula", population="all"
        )
        covered.append(covers(effects, design.quantile_effect(1, 0, effects["quantile"])))
        widths += [*(effects["band_high"] - effects["band_low"])]
    assert np.mean(covered) >= 0.85 and np.median(widths) < 1.5


def test_the_average_effect_is_not_the_compliers_or_the_treated_one():
    v, e, z = np.random.default_rng(0).standard_normal((3, 200_000))
    u, d = 0.5 * v + np.sqrt(0.75) * e, v + 1.2 * (z > 0) > 1.2
    result = fit(pd.DataFrame({"y": np.where(d, 1 + 2 * u, u), "d": d, "z": z > 0}))
    for method, truth in {"ate": 1, "iv": 1.27, "att": 1 + u[d].mean(), "atu": 1 + u[~d].mean()}.items():
        assert row(result, method)["estimate"] == pytest.approx(truth, abs=0.07)


@pytest.mark.parametrize("shape", RESPONSES)
def test_the_default_follows_a_curved_response_and_a_line_warns_of_it(shape):
    response = RESPONSES[shape]
    frame, truth = dose_sample(8000, 0, response), (response(1.2) - response(-0.2)) / 1.4
    default, line = (fit(frame, contrasts=[[1.2, -0.2]], **options) for options in ({}, {"degree": 1}))
    ate, curve = row(default, "ate"), default.tidy("dose_response")
    assert abs(ate["estimate"] - truth) < 3 * ate["std_error"] < 0.15 and default.warnings == ()
    cdfs = default.tidy("distributions")
    assert covers(cdfs, ndtr(cdfs["y"] - 1 - response(cdfs["treatment"])))
    assert len(curve) == 9 and covers(curve, 1 + response(curve["treatment"]))
    assert (ate["degree"] > 1) == (verdict(line.tidy("checks"), "dose_shape").status == "warn") == (shape != "linear")


def test_a_response_that_bends_differently_at_each_instrument_value_warns():
    frame = dose_sample(8000, 0, RESPONSES["linear"])
    frame["y"] += 0.2 * (2 * frame["z"] - 1) * (frame["d"] - 0.5) ** 2
    assert "bends differently" in verdict(fit(frame, grid=5).tidy("checks"), "dose_shape").message


@pytest.mark.parametrize("key", ["covariates", "fixed_effects"])
def test_categories_remove_confounding_that_a_slope_in_their_numbers_leaves(key):
    design, rng = Selection(tilt=0), np.random.default_rng(1)
    frame = design.sample(12_000, 0)
    middle = rng.random(len(frame)) < 0.2 + 0.4 * frame["z"]
    frame = frame.assign(site=np.where(middle, 2, rng.choice([1, 3], len(frame))), y=frame["y"] + middle)
    labelled = frame.astype({"site": "category"}) if key == "covariates" else frame
    right, wrong = row(fit(labelled, **{key: "site"}), "ate"), row(fit(frame, covariates="site"), "ate")
    assert abs(right["estimate"] - 1) < 3 * right["std_error"] < 0.25 < wrong["estimate"] - 1


def test_a_harmful_treatment_fails_dominance():
    assert p_value(fit(Selection(effect=-0.5).sample(4000, 0)), "dominance") < 0.01


def test_a_heavy_tail_beyond_the_grid_counts_in_the_mean():
    frame = Selection(effect=0.5, tilt=0).sample(100_000, 0)
    ate = row(fit(frame.assign(y=-np.exp(1.3 * frame["y"])), grid=[-1.0]), "ate")
    truth = -np.exp(1.3**2 / 2) * (np.exp(0.65) - 1)
    assert abs(ate["estimate"] - truth) < 3 * ate["std_error"] < 0.15 * abs(truth)


@pytest.mark.parametrize("kind", ["binary", "continuous"])
def test_a_binary_outcome_gets_the_effect_on_its_probability(kind):
    design = Selection(kind, tilt=0)
    frame = design.sample(20_000, 0)
    result = fit(frame.assign(y=frame["y"] > 0.5), contrasts=[[1, 0]])
    cdf, ate = where(result.tidy("distributions"), population="all", treatment=1), row(result, "ate")
    assert cdf["y"].tolist() == [0, 1] and cdf["cdf"].iloc[1] == cdf["band_low"].iloc[1] == 1
    assert abs(ate["estimate"] - (design.cdf(0, 0.5) - design.cdf(1, 0.5))) < 3 * ate["std_error"]
    assert p_value(result, "no_effect") < 0.01 and np.isnan(p_value(result, "constant_effect"))


def test_a_count_gets_whole_quantiles_and_inverted_bands():
    frame = Selection(tilt=0).sample(20_000, 0)
    effects = where(
        fit(frame.assign(y=np.ceil(2 * frame["y"]))).tidy("quantile_effects"), method="copula", population="all"
    )
    values = effects[["estimate", "band_low", "band_high"]]
    assert effects["inverted"].all() and (values == values.round()).all(axis=None) and covers(effects, 2)


def one_sided(n=6000):
    frame = Selection(tilt=0).sample(n, 0)
    return frame.assign(d=frame["d"] * frame["z"], y=frame["y"] - frame["d"] * (1 - frame["z"]))


@pytest.mark.parametrize(("method", "population"), [("att", "treated"), ("atu", "untreated")])
def test_one_sided_noncompliance_gives_the_wald_ratio_and_no_average_effect(method, population):
    frame = one_sided()
    result = fit(frame if method == "att" else frame.assign(d=1 - frame["d"]))
    effect, wald = row(result, method), row(result, "iv")
    assert effect["selected"] and effect["population"] == population and np.isnan(row(result, "ate")["estimate"])
    assert (effect["estimate"], effect["std_error"]) == pytest.approx((wald["estimate"], wald["std_error"]), rel=1e-4)
    assert set(result.tidy("distributions")["population"]) == {population}
    assert "isn't identified" in verdict(result.tidy("checks"), "one_sided").message
    assert p_value(result, "exogeneity") < 0.01


@pytest.mark.parametrize("levels", [3, 1000])
def test_an_amount_that_only_the_eligible_get_has_its_effect_on_the_treated(levels):
    frame = one_sided()
    amount = frame["d"] * np.random.default_rng(1).integers(1, levels + 1, len(frame)) / levels
    result = fit(frame.assign(d=amount, y=frame["y"] - frame["d"] + 2 * amount))
    effect, wald = row(result, "att"), row(result, "iv")
    assert effect["selected"] and effect["contrast"] == "any-0"
    assert (effect["estimate"], effect["std_error"]) == pytest.approx((wald["estimate"], wald["std_error"]), rel=1e-4)
    assert len(result.figures()) == 4


def test_a_treatment_equal_to_the_instrument_gets_exogenous_alone():
    frame = Selection().sample(2000, 0)
    result = fit(frame, instrument="d")
    (only,) = result.tidy().itertuples()
    assert only.method == "exogenous" and only.selected
    assert only.estimate == pytest.approx(frame.groupby("d")["y"].mean().diff().iloc[1])
    assert verdict(result.tidy("checks"), "sharp_design").status == "warn"
    assert set(result.tidy("quantile_effects")["method"]) == {"exogenous"} and len(result.figures()) == 3


@pytest.mark.parametrize("kind", ["binary", "continuous"])
def test_overidentification_catches_an_instrument_value_with_its_own_effect(kind):
    frame = Selection(kind, arms=3, strength=0.8, tilt=0).sample(12_000, 0)
    assert p_value(fit(frame), "overidentification") > 0.05
    assert p_value(fit(frame.assign(y=frame["y"] + 0.3 * (frame["z"] == 1))), "overidentification") < 0.01


def test_delta_removes_the_confounding_by_the_rules_inputs():
    frame = frontier_sample(60_000, 0)
    result = fit(frame, rule=Rule("a + b >= 0", ["a", "b"]), delta=0.25, level=0.99)
    ate, effects = row(result, "ate"), where(result.tidy("quantile_effects"), method="copula", population="all")
    assert ate["delta"] == 0.25 and ate["n"] == pytest.approx(0.197 * len(frame), rel=0.03)
    assert ate["ci_low"] < 1 < ate["ci_high"] < 2 < row(fit(frame), "ate")["estimate"]
    assert covers(effects, 1 + ndtri(effects["quantile"]))


NUMBERS = ["estimate", "std_error", "band_low", "band_high"]


@settings(max_examples=4)
@given(st.sampled_from(list(CONTRASTS)), st.integers(0, 99), st.sampled_from([1e-6, 3.0, 1e6]))
def test_row_order_and_units_change_nothing(kind, seed, scale):
    frame = Selection(kind).sample(1500, seed).assign(w=lambda frame: 1 + frame["x"].abs())
    other = frame.sample(frac=1, random_state=seed).reset_index(drop=True)
    other = other.assign(
        y=scale * (other["y"] - 7), x=1000 - scale * other["x"], w=other["w"] * scale, d=other["d"] * 4
    )
    first, second = (fit(each, covariates="x", weights="w", grid=9) for each in (frame, other))
    expected = first.tidy("quantile_effects")[NUMBERS]
    pd.testing.assert_frame_equal(second.tidy("quantile_effects")[NUMBERS] * 4 / scale, expected, atol=1e-4)
    assert second.tidy()["estimate"].to_numpy() * 4 / scale == pytest.approx(first.tidy()["estimate"], abs=1e-4)


def test_the_instruments_coding_and_direction_change_nothing():
    frame = Selection("ordered").sample(2000, 0)
    recoded = frame.assign(z=np.where(frame["z"] == 1, "control", "voucher"))
    first, second = (fit(each, covariates="x").tidy("quantile_effects") for each in (frame, recoded))
    pd.testing.assert_frame_equal(first, second, atol=1e-5)


def test_weights_are_repeated_rows_and_clusters_undo_the_repetition():
    frame = Selection().sample(3000, 0).assign(unit=lambda frame: frame.index, w=lambda frame: 1 + (frame["x"] > 0))
    weighted = row(fit(frame, weights="w"), "exogenous"), row(fit(frame, weights="w"), "ate")
    repeated = fit(frame.loc[frame.index.repeat(frame["w"])], cluster="unit")
    for expected in weighted:
        found = row(repeated, expected["method"])
        assert (found["estimate"], found["std_error"]) == pytest.approx(
            (expected["estimate"], expected["std_error"]), rel=0.03
        )


def test_a_result_survives_pickling():
    result = fit(Selection().sample(500, 0))
    assert pickle.loads(pickle.dumps(result)).tidy().equals(result.tidy())
