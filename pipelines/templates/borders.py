"""Generated firms, and a generated enterprise zone with a crooked border."""

import json
from pathlib import Path

import numpy as np
import pandas as pd

FIRMS, CORNERS = 6_000, 720
EFFECT = 3.0
CENTRE, STRETCH = (-30.0, 45.0), 1.4  # in the open ocean, so that it resembles no real place


def _radius(angle: np.ndarray) -> np.ndarray:
    return 0.4 + 0.1 * np.sin(3 * angle) + 0.04 * np.cos(8 * angle)


def generate(folder: Path) -> None:
    random = np.random.default_rng(1)
    angles = np.linspace(0, 2 * np.pi, CORNERS + 1)
    outline = CENTRE + _radius(angles)[:, None] * np.column_stack([STRETCH * np.cos(angles), np.sin(angles)])
    zone = {
        "type": "Feature",
        "properties": {},
        "geometry": {"type": "Polygon", "coordinates": [outline.round(5).tolist()]},
    }
    (folder / "zone.geojson").write_text(json.dumps(zone), encoding="utf-8")
    east, north = random.normal(0, 0.4, (2, FIRMS))
    inside = np.hypot(east, north) < _radius(np.arctan2(north, east))
    # Firms near the centre are larger anyway, which misleads a comparison of all those inside with all outside.
    size = 20 + 15 * np.exp(-3 * (east**2 + north**2)) + 4 * east + random.normal(0, 2, FIRMS)
    firms = {
        "firm": np.arange(1, FIRMS + 1),
        "longitude": (CENTRE[0] + STRETCH * east).round(5),
        "latitude": (CENTRE[1] + north).round(5),
        "jobs_before": (size + random.normal(0, 2, FIRMS)).round().astype(int),
        "jobs": (size + EFFECT * inside + random.normal(0, 2, FIRMS)).round().astype(int),
    }
    pd.DataFrame(firms).to_csv(folder / "data" / "firms.csv", index=False)
