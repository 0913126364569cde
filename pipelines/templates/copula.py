"""Generated workers, invited to a training course by lottery. The more able are keener to go."""

from pathlib import Path

import numpy as np
import pandas as pd

WORKERS = 20_000


def generate(folder: Path) -> None:
    random = np.random.default_rng(1)
    keenness, luck = random.normal(size=(2, WORKERS))
    ability = 0.4 * keenness + np.sqrt(1 - 0.4**2) * luck
    experience = random.integers(0, 21, WORKERS)
    invited = random.integers(0, 2, WORKERS)
    trained = keenness + 1.2 * invited - 0.02 * experience > 0.4
    earnings = 25 + 0.2 * experience + 4 * ability + trained * (3 + 1.5 * ability)
    workers = {
        "worker": np.arange(1, WORKERS + 1),
        "office": random.integers(1, 201, WORKERS),
        "experience": experience,
        "invited": invited,
        "trained": trained.astype(int),
        "earnings": earnings.round(3),
    }
    pd.DataFrame(workers).to_csv(folder / "data" / "workers.csv", index=False)
