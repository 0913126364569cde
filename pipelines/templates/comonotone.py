"""Generated pupils, tutored if they fail either of two tests. Tutoring helps the weakest most."""

from pathlib import Path

import numpy as np
import pandas as pd

PUPILS = 12_000


def generate(folder: Path) -> None:
    random = np.random.default_rng(1)
    ability = random.normal(size=PUPILS)
    math, reading = np.clip(np.round(55 + 9 * ability + 12 * random.normal(size=(2, PUPILS))), 0, 100).astype(int)
    expected = 10 + 0.6 * math + 0.2 * reading
    tutored = (math < 50) | (reading < 50)
    score = expected + tutored * 0.2 * (75 - expected) + random.normal(0, 6, PUPILS)
    pupils = {"pupil": np.arange(1, PUPILS + 1), "math": math, "reading": reading, "next_math": score.round(1)}
    pd.DataFrame(pupils).to_csv(folder / "data" / "pupils.csv", index=False)
