"""The mathematics: rules, scores and the four designs. Nothing here imports Dagster."""

from dagster_quasi.estimation.rules import Model, Rule, referenced_columns
from dagster_quasi.estimation.summary import summary_table

__all__ = [
    "Model",
    "Rule",
    "referenced_columns",
    "summary_table",
]
