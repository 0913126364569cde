import numpy as np
import pandas as pd
import pytest

from dagster_quasi.estimation import comonotone_effects
from dagster_quasi.estimation.errors import InputError
from support.comonotone import SQUARE, WIDER, square, summer_school
from support.studies import quasi, run_study, show, write_study

OPTIONS = {key: SQUARE[key] for key in ["covariates", "scale", "kernel", "bandwidth"]} | {"draws": 20}


def test_the_summer_school_reference_figures(reference_data, tmp_path):
    sweep = {"sql": "mdcut01 <= raised OR rdcut01 <= 0", "parameter": "raised", "values": [10, 20, 40]}
    write_study(
        tmp_path,
        sources={"pupils": {"files": "ssextract*"}},
        panel="SELECT *, (mdcut01 + 37) / 76 AS x1, (rdcut01 + 39) / 78 AS x2 FROM pupils "
        "WHERE abs(mdcut01) <= 40 AND abs(rdcut01) <= 40",
        rule={"sql": "mdcut01 <= 0 OR rdcut01 <= 0", "inputs": ["mdcut01", "rdcut01"]},
        outcomes=["zmscr02"],
        designs={
            "comonotone": {"covariates": ["x1", "x2"], "scale": "none", "bandwidth": 0.2, "policies": {"math": sweep}}
        },
    )
    tables = run_study(tmp_path, data=reference_data / "summer-school")

    frontier = tables["neighbors"].merge(tables["decisions"]).groupby("recommended")["frontier"].sum()
    assert frontier.tolist() == [10_254, 8667]
    assert (len(tables["unit_effects"]), tables["unit_effects"]["supported"].sum()) == (30_741, 15_534)
    domains = tables["curves"].groupby("arm")["baseline"].agg(["min", "max"]).to_numpy().ravel()
    assert domains == pytest.approx([-0.3799758, 0.3315861, -0.8892762, 0.3283309], abs=1e-6)
    points = tables["curves"].set_index(["arm", "baseline"]).loc[[(0, 0.0), (1, -0.5)]]
    assert points["value"].tolist() == pytest.approx([-0.06306265, -0.4162791], abs=1e-6)
    assert points["std_error"].iloc[0] == pytest.approx(0.017, abs=0.003)
    assert tables["policies"]["estimate"].tolist() == pytest.approx([0.02135862, 0.03546602, 0.03485649], abs=1e-6)
    assert tables["policies"]["net_treated"].tolist() == [4459, 8820, 13_596]


def test_the_summer_school_effects_take_the_papers_shapes_at_the_defaults(reference_data):
    rules = {"zmscr02": "mdcut01 <= raised OR rdcut01 <= 0", "zrscr02": "mdcut01 <= 0 OR rdcut01 <= raised"}
    policies = {name: {"sql": sql, "parameter": "raised", "values": [10, 20, 30, 40]} for name, sql in rules.items()}
    columns = {"outcomes": list(rules), "treatment": "d", "covariates": ["mdcut01", "rdcut01"]}
    result = comonotone_effects(summer_school(reference_data), **columns, policies=policies)
    links = result.tidy("curves").query("populated and arm == 1").eval("effect = value - baseline")
    trends = {name: own["effect"].corr(own["baseline"]) for name, own in links.groupby("outcome")}
    assert trends["zmscr02"] < -0.9 and trends["zrscr02"] > 0.9
    math, reading = result.tidy("policies").query("policy == outcome")["estimate"].to_numpy().reshape(2, 4)
    assert math.argmax() == 1 and (np.diff(reading) > 0).all()
    assert (result.tidy("tests")["p_value"] > 0.05).all()


def test_a_study_with_no_rule_gives_the_functions_tables(tmp_path):
    frame = square(0, 800).assign(code=lambda frame: [f"u{row:03}" for row in frame.index])
    frame.loc[3, "y"] = None
    design = {**OPTIONS, "policies": {"wider": WIDER}}
    tables = run_study(
        write_study(tmp_path, frame, id="code", treatment="d", outcomes=["y"], designs={"comonotone": design})
    )

    result = comonotone_effects(frame.set_index("code"), outcomes="y", treatment="d", **design)
    for name in ["estimates", "unit_effects", "policies", "curves", "neighbors"]:
        expected = result.tidy(name) if name == "neighbors" else result.tidy(name).assign(design="comonotone")
        pd.testing.assert_frame_equal(tables[name], expected, check_dtype=False)


@pytest.mark.parametrize(
    ("keys", "options", "message"),
    [
        ({"rule": {"sql": "x1 > 0.5", "inputs": ["x1"]}}, {}, r"designs\.comonotone\.covariates: .*two or more"),
        ({"rule": {"sql": "x1 * x2", "inputs": ["x1", "x2"], "recorded": "d"}}, {}, "random for 300 units"),
        ({"rule": {"sql": "y > 0.7", "inputs": ["y"]}}, {"covariates": ["x2", "noise"]}, "isn't determined"),
        ({"treatment": "d", "fixed_effects": ["noise"]}, OPTIONS, "fixed_effects: this design can't absorb 'noise'"),
        ({}, OPTIONS, "treatment: without a `rule`"),
        ({"treatment": "d"}, {**OPTIONS, "policies": {"p": "x3 > 0"}}, r"policies\.p: the panel has no column 'x3'"),
    ],
)
def test_refusals(keys, options, message, tmp_path):
    frame = square(0, 300).assign(noise=square(1, 300)["x1"])
    with pytest.raises(InputError, match=message):
        run_study(write_study(tmp_path, frame, outcomes=["y"], designs={"comonotone": options}, **keys))


@pytest.mark.system
def test_the_template_finds_its_planted_effects(tmp_path):
    quasi("init", "comonotone", tmp_path)
    quasi("run", tmp_path)

    pupils = show(tmp_path, "unit_effects").merge(show(tmp_path, "panel")).query("supported")
    truth = 0.2 * (75 - (10 + 0.6 * pupils["math"] + 0.2 * pupils["reading"]))
    [headline] = show(tmp_path, "estimates").query("selected").to_dict("records")
    assert abs(headline["estimate"] - truth.mean()) < 3 * headline["std_error"]
    assert ((pupils["effect"] - truth) ** 2).mean() < truth.var()
