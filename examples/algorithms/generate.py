"""Write generated data and fitted models for the studies in this folder. Needs the `sklearn` extra.

Each algorithm decides here, in NumPy, so the studies' SQL is checked against a record that it didn't make.
"""

from pathlib import Path

import joblib
import numpy as np
import pandas as pd
import uncertainty
from sklearn.cluster import KMeans
from sklearn.ensemble import GradientBoostingClassifier
from sklearn.linear_model import LinearRegression

FOLDER = Path(__file__).parent
UNITS, SEATS, EFFECT = 3_000, 600, 1.0


def draw_units(random, count):
    return pd.DataFrame(random.normal(size=(count, 2)).round(6), columns=["x1", "x2"])


def fit_models(random):
    past = draw_units(random, 2_000)
    noise = random.normal(size=(3, len(past)))
    risky = past["x1"] + 0.5 * past["x2"] ** 2 + noise[0] > 0.5
    return {
        "risk": GradientBoostingClassifier(n_estimators=20, random_state=0).fit(past, risky.astype(int)),
        "mean0": LinearRegression().fit(past, past["x2"] + noise[1]),
        "mean1": LinearRegression().fit(past, past["x1"] + 0.5 * past["x2"] + noise[2]),
        "segments": KMeans(4, init=np.array([[1, 1], [-1, 1], [1, -1], [-1, -1]]), n_init=1).fit(past),
    }


def deferred_acceptance(units, random):
    """Match students to schools A and B, which rank them by x1 and x2. Every student prefers A."""
    ranked = random.random((2, len(units))) < 0.7
    school = pd.Series("none", index=units.index)
    for name, priority, applied in zip("AB", ("x1", "x2"), ranked, strict=True):
        school[units.loc[applied & (school == "none"), priority].nlargest(SEATS).index] = name
    return {"chosen": school != "none", "school": school, "ranked_a": ranked[0], "ranked_b": ranked[1]}


def decisions(units, models, random):
    means = np.array([models["mean0"].predict(units), models["mean1"].predict(units)])
    spreads = np.array([uncertainty.untreated(units), uncertainty.treated(units)])
    explores, coin, chance = random.random((3, len(units)))
    chosen = {
        "supervised": models["risk"].predict(units),
        "thompson": random.normal(means, spreads).argmax(axis=0),
        "ucb": (means + 1.96 * spreads).argmax(axis=0),
        "epsilon_greedy": np.where(explores < 0.1, coin < 0.5, means.argmax(axis=0)),
        "policy_gradient": chance < 1 / (1 + np.exp(-(0.2 + 1.5 * units["x1"] - 0.8 * units["x2"]))),
        "kmeans": np.isin(models["segments"].predict(units), [0, 2]),
    }
    return {name: {"chosen": each} for name, each in chosen.items()} | {"matching": deferred_acceptance(units, random)}


def main():
    random = np.random.default_rng(0)
    models, units = fit_models(random), draw_units(random, UNITS)
    for folder in ("models", "data"):
        (FOLDER / folder).mkdir(exist_ok=True)
    for name, model in models.items():
        joblib.dump(model, FOLDER / "models" / f"{name}.joblib")
    for name, columns in decisions(units, models, random).items():
        table = units.assign(**columns).astype({"chosen": int})
        table["y"] = units["x1"] + np.sin(units["x2"]) + EFFECT * table["chosen"] + random.normal(0, 0.5, UNITS)
        table.to_csv(FOLDER / "data" / f"{name}.csv", index=False)


if __name__ == "__main__":
    main()
