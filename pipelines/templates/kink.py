"""Generated families, whose childcare subsidy phases out above an income of 40 thousand. A kink needs many of them."""

from pathlib import Path

import numpy as np
import pandas as pd

FAMILIES = 400_000


def generate(folder: Path) -> None:
    random = np.random.default_rng(1)
    income = random.uniform(20, 60, FAMILIES).round(2)
    reluctance, ability = random.uniform(size=FAMILIES), random.normal(size=FAMILIES)
    childcare = reluctance < 0.9 - 0.04 * np.maximum(income - 40, 0)
    earnings = 26 + 0.05 * income - 2 * reluctance + 3 * ability + childcare * (4 + ability)
    families = {
        "family": np.arange(1, FAMILIES + 1),
        "age": random.integers(22, 45, FAMILIES),
        "income": income,
        "childcare": childcare.astype(int),
        "earnings": earnings.round(2),
    }
    pd.DataFrame(families).to_parquet(folder / "data" / "families.parquet", index=False)
