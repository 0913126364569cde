"""What a referee would ask of a headline, each answered in one line."""

from collections.abc import Iterator

import pandas as pd

from dagster_quasi.assets.designs.findings import Row
from dagster_quasi.assets.designs.results import DesignResults
from dagster_quasi.assets.layout.layouts import interval
from dagster_quasi.assets.layout.numbers import beside_error, is_missing, number, p_value
from dagster_quasi.estimation.qps.rows import part_rows, whole_study_rows
from dagster_quasi.estimation.qps.specification import BOUNDARY, PAPER, TEST_LEVEL
from dagster_quasi.estimation.results import rows_where

MOST_NAMED_PARTS = 6
_MOST_NAMED_VARIABLES, _NOTABLE_ERRORS = 3, 3


def _with_interval(row: Row) -> str:
    return f"{beside_error(row['estimate'], row['std_error'])} ({interval(row)})"


def _equals(chance: float) -> str:
    return "p < 0.001" if chance < 0.001 else f"p = {p_value(chance)}"


def beside_headline(results: DesignResults, row: Row) -> str:
    """Give the bandwidth's unit, and the paper's own estimate."""
    parts = []
    if row["method"] == BOUNDARY:
        parts.append(f"Distances are in {distance_unit(results)}.")
    delta = results.notes["selected_delta"]
    paper = rows_where(whole_study_rows(results.tables["estimates"]), method=PAPER, outcome=row["outcome"], delta=delta)
    for each in paper.dropna(subset="estimate").to_dict("records") if row["method"] != PAPER else ():
        parts.append(f"Narita and Yata's estimator, at δ = {delta:g}, gives {_with_interval(each)}.")
    return " ".join(parts)


def distance_unit(results: DesignResults) -> str:
    step = next(step for step in results.steps if step.split("/")[0] == "distances")
    return str(results.records[step].notes["unit"])


def appendix(results: DesignResults, row: Row) -> Iterator[str]:
    """A revision stored before these tables existed has no appendix."""
    if "robustness" not in results.tables or is_missing(row["estimate"]):
        return
    if row["method"] == BOUNDARY:
        yield from _robustness(rows_where(results.tables["robustness"], outcome=row["outcome"]))
    yield from _parts(results, row)
    if row["outcome"] == results.study.outcomes[0]:
        yield from _compliers(results.labelled("compliers"), by_amount=is_missing(row["contrast"]))
    if not is_missing(row["mde"]):
        yield f"Power: an effect of {beside_error(row['mde'], row['std_error'])} would be found 80% of the time."
    if (count := len(results.study.outcomes)) > 1 and not is_missing(row["p_adjusted"]):
        alone, adjusted = _equals(row["p_value"]), _equals(row["p_adjusted"])
        yield f"Several outcomes: {alone} alone, and {adjusted} allowing for all {count}."


def _robustness(rows: pd.DataFrame) -> Iterator[str]:
    rows = rows.dropna(subset="estimate")
    variants, placebos = rows[rows["offset"].isna()], rows[rows["offset"].notna()]
    if len(variants):
        low, high = (beside_error(end, variants["std_error"].min()) for end in variants["estimate"].agg(["min", "max"]))
        line = f"Robustness: with half or double the bandwidth, a donut or no adjustment, it runs from {low} to {high}."
        if len(placebos):
            rejected = int((placebos["p_value"] < TEST_LEVEL).sum())
            shows = "show" if rejected > 1 else "shows"
            line += f" Of {len(placebos)} placebo boundaries, {rejected or 'none'} {shows} a jump."
        yield line


def _parts(results: DesignResults, row: Row) -> Iterator[str]:
    parts = part_rows(results.tables["estimates"], row).dropna(subset="estimate")
    tests = rows_where(results.tables["tests"], test="heterogeneity", outcome=row["outcome"]).dropna(subset="p_value")
    chances = dict(zip(tests["contrast"], tests["p_value"], strict=True))
    for column in ["arm", *results.study.subgroups] if len(parts) else ():
        own = parts[parts["subgroup"].isna() if column == "arm" else parts["subgroup"].str.startswith(f"{column}=")]
        if not len(own):
            continue
        listed = "; ".join(
            f"{each['part'].removeprefix(f'{column}=')}, {_with_interval(each)}" for each in own.to_dict("records")
        )
        if len(own) > MOST_NAMED_PARTS:
            listed = (
                f"{len(own)} estimates, from {number(own['estimate'].min(), 3)} to {number(own['estimate'].max(), 3)}"
            )
        test = f" The test that they are equal has {_equals(chances[column])}." if column in chances else ""
        yield f"By {results.label(column)}: {listed}.{test}"


def _compliers(rows: pd.DataFrame, *, by_amount: bool) -> Iterator[str]:
    if not len(rows := rows.dropna(subset="compliers")):
        return
    gaps = (rows["compliers"] - rows["all"]).abs()
    notable = rows[gaps > _NOTABLE_ERRORS * rows["std_error"]]
    # The relative gap ranks them, since an input at its cutoff has no error.
    order = (gaps / (rows["compliers"].abs() + rows["all"].abs()))[notable.index].nlargest(_MOST_NAMED_VARIABLES).index
    listed = [
        f"{each['variable']} averages {number(each['compliers'], 3)} against {number(each['all'], 3)}"
        for each in notable.loc[order].to_dict("records")
    ]
    compared = "; ".join(listed) or "no variable clearly differs"
    who = "the compliers, weighted by the amount that the rule gives them" if by_amount else "the compliers"
    yield f"Who it is about: among {who}, set beside all units, {compared}."
