import numpy as np
import pandas as pd
import pytest

from dagster_quasi.estimation import summary_table

UNITS = pd.DataFrame(
    {"beds": [10, 20, 60, np.nan, 5], "chosen": pd.array([True, True, False, False, None]), "w": [1, 3, 1, 1, 0]}
)


def test_each_group_uses_the_units_that_have_the_variable():
    table = summary_table(UNITS, ["beds"], "chosen").set_index("group")
    assert table.n.to_dict() == {"all": 4, "recommended": 2, "not recommended": 1}
    np.testing.assert_allclose(table["mean"], [23.75, 15, 60])
    np.testing.assert_allclose(table.sd, [UNITS.beds.std(), np.sqrt(50), np.nan])


def test_weights_apply_and_no_rule_is_needed():
    (only,) = summary_table(UNITS, ["beds"], weights="w").itertuples()
    assert (only.group, only.n, only.mean) == ("all", 3, 26)
    assert only.sd == pytest.approx(np.sqrt((256 + 3 * 36 + 1156) / 5 * 3 / 2))
