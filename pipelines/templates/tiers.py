"""Generated students, whose grant is full, half or none by their family's income."""

from pathlib import Path

import numpy as np
import pandas as pd

STUDENTS, COLLEGES = 12_000, 40
EFFECTS = {"half-none": 4.0, "full-half": 2.0}


def generate(folder: Path) -> None:
    random = np.random.default_rng(1)
    background, college = random.normal(size=STUDENTS), random.integers(0, COLLEGES, STUDENTS)
    income = (32_000 * np.exp(0.4 * background + random.normal(0, 0.45, STUDENTS))).round()
    gain = EFFECTS["half-none"] * (income < 40_000) + EFFECTS["full-half"] * (income < 20_000)
    credits = 40 + 2 * background + random.normal(0, 2, COLLEGES)[college] + gain + random.normal(0, 2, STUDENTS)
    students = {
        "student": np.arange(1, STUDENTS + 1),
        "college": college + 1,
        "age": random.integers(17, 23, STUDENTS),
        "entry_score": (60 + 6 * background + random.normal(0, 8, STUDENTS)).round(),
        "income": income.astype(int),
        "award": np.select([income < 20_000, income < 40_000], ["full", "half"], "none"),
        "credits": credits.round().astype(int),
    }
    pd.DataFrame(students).to_csv(folder / "data" / "students.csv", index=False)
