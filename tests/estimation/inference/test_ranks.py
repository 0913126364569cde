"""The quick ways to rank values, against NumPy's own."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from dagster_quasi.estimation.boundary.sides import Sides
from dagster_quasi.estimation.inference.clustering import Clusters
from dagster_quasi.estimation.inference.normal import ROUNDED_IQR, quantiles, robust_spread

NEAR_TIES = st.integers(-40, 40).map(lambda steps: 1 + steps * 2.0**-52)
VALUES = st.lists(st.floats(-1e9, 1e9) | st.integers(-2, 2).map(float) | NEAR_TIES, min_size=2).map(np.array)


@given(VALUES)
def test_quantiles_and_spreads(values):
    shares, before = [0, 0.05, 0.5, 0.95, 1], values.copy()
    assert quantiles(values, shares) == pytest.approx(np.quantile(values, shares), abs=1e-15 * np.ptp(values))
    low, median, high = np.quantile(values, [0.25, 0.5, 0.75], method="averaged_inverted_cdf")
    centre, spread = robust_spread(values)
    assert centre == pytest.approx(median, abs=1e-6)
    assert high - low < 1e-6 or spread == pytest.approx((high - low) / ROUNDED_IQR, abs=1e-6)
    assert (values == before).all()


@given(VALUES)
def test_each_side_is_sorted_to_the_last_bit(values):
    sides = Sides.of(values, values >= 0, np.ones(len(values), dtype=bool), None, Clusters())
    for side, members in zip(sides, (values >= 0, values < 0), strict=True):
        assert sorted(side.rows) == list(np.flatnonzero(members))
        assert list(side.distances) == list(abs(values[side.rows])) == sorted(abs(values[members]))
