"""Generated applicants for a scholarship that goes to high scorers with low incomes."""

from pathlib import Path

import numpy as np
import pandas as pd

APPLICANTS = 10_000
EFFECT = 2.0


def generate(folder: Path) -> None:
    random = np.random.default_rng(1)
    ability, background = random.normal(size=(2, APPLICANTS))
    test_score = (55 + 10 * ability + 3 * background + random.normal(0, 5, APPLICANTS)).round(2)
    income = (45 * np.exp(0.2 * background + random.normal(0, 0.25, APPLICANTS))).round(2)
    offered = (test_score >= 60) & (income <= 45)
    scholarship = offered & (ability + random.normal(size=APPLICANTS) > -0.5)
    earnings = 30 + 3 * ability + background + EFFECT * scholarship + random.normal(0, 1.5, APPLICANTS)
    applicants = {
        "applicant": np.arange(1, APPLICANTS + 1),
        "school": random.integers(1, 201, APPLICANTS),
        "age": random.integers(17, 21, APPLICANTS),
        "parents_schooling": (12 + 2 * background + random.normal(size=APPLICANTS)).round(),
        "test_score": test_score,
        "income": income,
        "offered": offered.astype(int),
        "scholarship": scholarship.astype(int),
        "earnings": earnings.round(2),
    }
    pd.DataFrame(applicants).to_csv(folder / "data" / "applicants.csv", index=False)
