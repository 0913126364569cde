"""Where units lie relative to a boundary."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from dagster_quasi.estimation.inference.sample import Floats

SPREADS = "spreads"


@dataclass(frozen=True)
class Placement:
    """`length` is the absolute distance: infinite out of reach, and NaN if unknown.

    `facet` is the place in `facets` of the comparison that binds, or −1. With tiers, `neighbour` is the rank of the
    arm across the nearest boundary.
    """

    length: Floats
    facet: np.ndarray
    facets: Sequence[str]
    unit: str
    neighbour: Floats | None = None
