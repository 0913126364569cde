import numpy as np
import pandas as pd
import pytest

from dagster_quasi.estimation import Model, Rule
from dagster_quasi.estimation.errors import InputError
from dagster_quasi.estimation.rules.decisions import decide

UNITS = pd.DataFrame({"x": [3.0, -2.0, np.nan, 0.5, 1.0], "given": [0, 1, 1, 1, np.nan]})
BAND = Rule("CASE WHEN x > 2 THEN 1 WHEN x > 0 THEN 0.5 WHEN x <= 0 THEN 0 END")


def test_the_record_decides_only_where_the_rule_is_random():
    decisions = decide(UNITS, BAND, "given")
    assert decisions.table["recommended"].to_pylist() == [True, False, None, True, None]
    checks = {(check.check, check.subject): check for check in decisions.checks}
    assert checks["dropped_rows", "decisions"].value == 2
    assert (checks["rule_agreement", "given"].status, checks["rule_agreement", "given"].value) == ("warn", 0)


@pytest.mark.parametrize(("recorded", "message"), [(None, "the rule is random for 2 units"), ("x", "must be 0/1")])
def test_a_random_rule_needs_its_draws(recorded, message):
    with pytest.raises(InputError, match=f"rule.recorded: .*{message}"):
        decide(UNITS, BAND, recorded)


@pytest.mark.parametrize(("sql", "status"), [("x", "pass"), ("1 - x", "warn"), ("0.4", "warn")])
def test_a_random_rule_is_checked_for_calibration(sql, status):
    chance, draw = np.random.default_rng(0).random((2, 2000))
    checks = decide(pd.DataFrame({"x": chance, "given": draw < chance}), Rule(sql), "given").checks
    assert [check.status for check in checks if check.check == "rule_agreement"] == [status]


def test_outputs_may_use_the_whole_panel_models_and_each_other():
    outputs = {
        "share": "CASE WHEN recommended THEN x / sum(x) FILTER (recommended) ELSE 0 END",
        "place": "rank() OVER (ORDER BY x)",
        "grant": "100 * recommended + Share",
        "gap": "(SELECT max(x) FROM panel) - twice",
    }
    rule = Rule("twice > 1", models={"twice": Model(lambda units: 2 * units.x, ["x"])})
    table = decide(UNITS.dropna(subset="x"), rule, outputs=outputs).table.to_pydict()
    assert table["share"] == [0.75, 0, 0, 0.25]
    assert table["place"] == [4, 1, 2, 3]
    assert table["grant"] == [100.75, 0, 0, 100.25]
    assert table["gap"] == [-3, 7, 2, 1]


@pytest.mark.parametrize(("sql", "message"), [("random()", "from run to run"), ("nope(x)", "nope"), ("xx", "'x'")])
def test_a_bad_output_is_named(sql, message):
    with pytest.raises(InputError, match=f"rule.outputs.amount: .*{message}"):
        decide(UNITS, Rule("x > 0"), outputs={"amount": sql})
