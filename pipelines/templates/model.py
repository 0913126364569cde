"""Generated patients, and the risk model that chose some of them for care management."""

import inspect
from pathlib import Path

import numpy as np
import pandas as pd

PATIENTS = 8_000
EFFECT = -1.5


def risk(patients: pd.DataFrame) -> pd.Series:
    """Return each patient's predicted chance of a hospital stay."""
    age, pressure = (patients["age"] - 65) / 10, (patients["blood_pressure"] - 130) / 15
    return 1 / (1 + np.exp(1.5 - 0.7 * age - 0.5 * pressure - 0.2 * age * pressure - 0.6 * patients["smoker"]))


def generate(folder: Path) -> None:
    random = np.random.default_rng(1)
    frailty = random.normal(size=PATIENTS)
    patients = pd.DataFrame(
        {
            "patient": np.arange(1, PATIENTS + 1),
            "age": (65 + 6 * frailty + random.normal(0, 8, PATIENTS)).round(2),
            "blood_pressure": (130 + 9 * frailty + random.normal(0, 12, PATIENTS)).round(1),
            "smoker": random.binomial(1, 0.2, PATIENTS),
            "insured": random.binomial(1, 0.9, PATIENTS),
        }
    )
    invited = (risk(patients) >= 0.3) & (patients["insured"] == 1)
    patients["enrolled"] = (invited & (random.random(PATIENTS) < 0.8)).astype(int)
    need = 12 + 2 * frailty + 0.5 * patients["smoker"]
    patients["days_last_year"] = (need + random.normal(size=PATIENTS)).round(1)
    patients["hospital_days"] = (need + EFFECT * patients["enrolled"] + random.normal(size=PATIENTS)).round(1)
    patients.to_csv(folder / "data" / "patients.csv", index=False)
    source = f"import numpy as np\nimport pandas as pd\n\n\n{inspect.getsource(risk)}"
    (folder / "risk.py").write_text(source, encoding="utf-8")
