"""The tutorial's two files: generated applicants for a scholarship, as first released and a year later."""

from pathlib import Path

import numpy as np
import pandas as pd

from dagster_quasi.estimation.errors import InputError

EFFECT = 2000
EARLY, LATE = 6000, 2000
UNKNOWN = -9999


def releases() -> dict[str, pd.DataFrame]:
    """The second release adds late applicants, corrects some earnings, and has a code for those that are unknown."""
    random, n = np.random.default_rng(0), EARLY + LATE
    ability, background, luck = random.normal(size=(3, n))
    exam = (58 + 10 * ability + 3 * background + random.normal(0, 4, n)).round(1)
    income = (40_000 * np.exp(0.3 * background + random.normal(0, 0.3, n))).round().astype(int)
    offered = (exam >= 60) & (income <= 45_000)
    earnings = (30_000 + 1500 * ability + 500 * background + EFFECT * offered + 1500 * luck).round().astype(int)
    second = pd.DataFrame({"applicant": np.arange(1, n + 1), "exam": exam, "income": income, "earnings": earnings})
    first = second[:EARLY].copy()
    first["earnings"] += (random.normal(0, 1000, EARLY) * (random.random(EARLY) < 0.2)).round().astype(int)
    second.loc[EARLY + random.choice(LATE, 60, replace=False), "earnings"] = UNKNOWN
    return {"applicants.csv": first, "update.csv": second}


def write_sample(folder: Path) -> list[Path]:
    files = {folder / name: table for name, table in releases().items()}
    if folder.is_file():
        raise InputError(f"{folder} is a file. Choose another folder.")
    if taken := [file for file in files if file.exists()]:
        raise InputError(f"{taken[0]} already exists. Choose another folder.")
    folder.mkdir(parents=True, exist_ok=True)
    for file, table in files.items():
        table.to_csv(file, index=False, lineterminator="\n")
    return list(files)
