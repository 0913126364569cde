"""Time all of `qps_effects` against rdrobust, fixed effects against none, and a search against its model."""

from functools import partial

import numpy as np
import pandas as pd
from measure import in_turns
from rdrobust import rdrobust
from simulation import heading, line

from dagster_quasi.estimation import Model, Rule, qps_effects
from dagster_quasi.estimation.distances.search import Searcher
from support import boundary

UNITS, LEVELS, SEARCHED = 1_000_000, 10_000, 4000
CUTOFF = Rule("x1 >= 0.2", ["x1"])
CORNER = Rule("x1 >= 0.2 AND x2 >= -0.3 AND x3 <= 0.5", ["x1", "x2", "x3"])


def generated(rule):
    random = np.random.default_rng(0)
    units = pd.DataFrame(random.normal(size=(UNITS, 6)), columns=["x1", "x2", "x3", "y", "a", "b"])
    outcome = units.y + np.sin(units.x1) + rule.probability(units)
    return units.assign(y=outcome, a=units.a + units.x1, school=random.integers(0, LEVELS, UNITS))


def compare(work, against, ours, theirs):
    line(work, against, f"{ours:.2f} s", f"{theirs:.2f} s", f"{ours / theirs:.2f}")


def time_search():
    """The baseline predicts the very points that the search tried, in one call."""
    models = boundary.fitted_rule("forest")[1]
    forest, features, tried = models["m"].predictor, list(models["m"].features), []
    units = pd.DataFrame(boundary.skewed_inputs(np.random.default_rng(0), SEARCHED))

    def recording(points):
        tried.append(points.copy())
        return forest.predict_proba(points)[:, 1]

    def search(models):
        Searcher(rule=Rule("m >= 0.5", features, models), scales=units.std().to_dict())(units, units.index)

    search({"m": Model(recording, features)})
    points = pd.concat(tried)
    seconds = in_turns(lambda: search(models), lambda: forest.predict_proba(points))
    compare(f"A search around {SEARCHED:,} units", f"The forest's predictions at its {len(points):,} points", *seconds)


def main():
    heading("Best of three", "Work", "Against", "Ours", "Theirs", "Ratio")
    units = generated(CUTOFF)
    for balance in (["a", "b"], []):
        ours = partial(qps_effects, units, CUTOFF, outcomes="y", balance=balance)
        seconds = in_turns(ours, partial(rdrobust, units.y, units.x1, 0.2, vce="hc3"))
        compare(f"One input, {len(balance)} covariates", "rdrobust", *seconds)
    plain = partial(qps_effects, generated(CORNER), CORNER, outcomes="y", balance=["a", "b"])
    seconds = in_turns(partial(plain, fixed_effects="school"), plain)
    compare(f"Three inputs, {LEVELS:,} fixed effects", "None", *seconds)
    time_search()


if __name__ == "__main__":
    main()
