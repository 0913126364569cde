import pickle

import numpy as np
import pandas as pd
import pytest
from scipy import special

from dagster_quasi.estimation import Rule, referenced_columns
from dagster_quasi.estimation.errors import InputError
from dagster_quasi.estimation.rules.dialect import rule_connection

UNITS = pd.DataFrame(
    {
        "Score": [1.0, -2.0, np.nan, 0.3],
        'odd "name"': [1, 0, 1, 0],
        "region": pd.Categorical(["north", "south", "north", None]),
        "born": pd.to_datetime(["1950-01-01", "1990-06-01", None, "2001-01-01"]),
    }
)


@pytest.mark.parametrize(
    ("sql", "expected"),
    [
        ("score >= 0.3 -- a comment", [1, 0, np.nan, 1]),
        ('region = \'north\' AND "odd ""name""" = 1', [1, 0, 1, 0]),
        ("CASE WHEN score > 0 THEN 0.3 ELSE 0 END", [0.3, 0, 0, 0.3]),
        ("year(born) < 2000", [1, 1, np.nan, 0]),
        ("score.abs() > 1", [0, 1, np.nan, 0]),
        ("sqrt(score) > 0.6", [1, np.nan, np.nan, 0]),
        ("(score - 1) / (score - 1) > 5", [np.nan, 0, np.nan, 0]),
        ("true", [1, 1, 1, 1]),
    ],
)
def test_probability(sql, expected):
    np.testing.assert_array_equal(pickle.loads(pickle.dumps(Rule(sql))).probability(UNITS), expected)


def test_a_single_precision_column_meets_the_cutoff_that_it_was_stored_as():
    assert Rule("x >= 0.7", ["x"]).probability(pd.DataFrame({"x": np.float32([0.7])}))[0] == 1


def test_normal_cdf():
    x = np.append(np.linspace(-45, 45, 2001), np.nan)
    np.testing.assert_allclose(Rule("normal_cdf(x)").probability(pd.DataFrame({"x": x})), special.ndtr(x), atol=1e-15)


def test_conditions_are_named_by_their_sql():
    found = Rule("(score >= 0.3 OR NOT score BETWEEN -1 AND 1) AND region IN ('north')").conditions(UNITS)
    assert list(found) == ["score >= 0.3", "score BETWEEN -1 AND 1", "region IN ('north')"]
    assert found["score >= 0.3"].tolist() == [True, False, pd.NA, True]


@pytest.mark.parametrize(
    ("sql", "expected"),
    [
        ("a + A * \"b c\" > 'd'", ["a", "b c"]),
        ("list_sum(list_transform(items, lambda item: item * rate))", ["items", "rate"]),
        ("a / sum(b) FILTER (c) OVER (PARTITION BY d)", ["a", "b", "c", "d"]),
        ("(SELECT max(p.a) FROM panel AS p WHERE p.b = panel.c)", ["a", "b", "c"]),
    ],
)
def test_referenced_columns(sql, expected):
    assert sorted(referenced_columns(sql)) == expected


@pytest.mark.parametrize(
    ("sql", "message"),
    [
        ("score > avg(score)", "an aggregate.*`panel`"),
        ("rank() OVER (ORDER BY score) < 3", "a window function"),
        ("score > (SELECT 1)", "a subquery"),
        ("random() < 0.5", "write the probability"),
        ("born < current_date", "changes from run to run"),
        ("born < now()", "changes from run to run"),
        ("score > 0; SELECT 1", "one SQL expression"),
        ("score > 0 FROM units", "one SQL expression"),
        ("score >", "syntax error"),
        ("score > 0 region", "follows a complete expression"),
        ("scor > 0", "no column 'scor'. Did you mean 'Score'"),
        ("score", "outside 0..1"),
        ("region", "must be true/false"),
        ("region > 1", "Cannot compare"),
        pytest.param(" + ".join(["score"] * 300) + " > 0", "nests over", id="deep"),
    ],
)
def test_bad_rules_are_refused(sql, message):
    with pytest.raises(InputError, match=f"rule.sql: .*{message}"):
        Rule(sql).probability(UNITS)


@pytest.mark.parametrize(
    ("name", "message"),
    [("region", "rule.inputs: column 'region' must be numeric"), ("born", "rule.sql: .*Cannot compare .*TIMESTAMP")],
)
def test_an_input_must_be_a_number_or_a_date_compared_with_one(name, message):
    with pytest.raises(InputError, match=message):
        Rule(f"{name} > 0", [name]).probability(UNITS)


def test_rules_run_with_file_access_off(tmp_path):
    (tmp_path / "own.txt").write_text("text")
    with rule_connection() as connection, pytest.raises(Exception, match="disabled"):
        connection.execute("FROM read_text(?)", [str(tmp_path / "own.txt")])
