"""Finding rows of a stored `estimates` table."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from dagster_quasi.estimation.qps.specification import PAPER
from dagster_quasi.estimation.results import rows_where


def whole_study_rows(estimates: pd.DataFrame) -> pd.DataFrame:
    """Return the rows that are about no subgroup, and no single pair among several arms."""
    rows = estimates[estimates["subgroup"].isna()] if "subgroup" in estimates else estimates
    pooled = rows.loc[rows["selected"], "contrast"].dropna()
    return rows[rows["contrast"].isin(pooled)] if len(pooled) else rows


def part_rows(estimates: pd.DataFrame, headline: Mapping[str, Any]) -> pd.DataFrame:
    """Return one row for each subgroup and pair of arms, by the headline's method where it has one, named in `part`."""
    rows = rows_where(estimates.drop(whole_study_rows(estimates).index), outcome=headline["outcome"])
    if not len(rows):
        return rows.assign(part="")
    rows = rows.assign(part=rows["subgroup"].fillna(rows["contrast"]))
    rows = rows[rows["delta"].isna() | (rows["delta"] == headline["delta"])]
    preferred = rows.iloc[np.argsort((rows["method"] != headline["method"]).to_numpy(), kind="stable")]
    return preferred.drop_duplicates("part").sort_index()


def leading_rows(estimates: pd.DataFrame, delta: float, most_parts: int) -> pd.DataFrame:
    """Return each headline, the benchmarks, the paper's estimate at one δ, and the first one's parts if few."""
    whole = whole_study_rows(estimates)
    paper = (whole["delta"] == delta) & ((whole["method"] == PAPER) & whole["estimate"].notna())
    kept = [whole.index[whole["selected"] | whole["delta"].isna() | paper]]
    for headline in whole[whole["selected"]].head(1).to_dict("records"):
        parts = part_rows(estimates, headline)
        kept += [parts.index] if len(parts) <= most_parts else []
    return estimates.loc[np.sort(np.concatenate(kept))]
