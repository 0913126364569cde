"""The mathematics: rules, scores and the four designs. Nothing here imports Dagster."""

from dagster_quasi.estimation.comonotone import ComonotoneResult, comonotone_effects
from dagster_quasi.estimation.copula import CopulaResult, copula_effects
from dagster_quasi.estimation.kink import KinkResult, kink_effects
from dagster_quasi.estimation.qps import QPSResult, qps_effects, quasi_propensity
from dagster_quasi.estimation.rules import Model, Rule, referenced_columns
from dagster_quasi.estimation.summary import summary_table

__all__ = [
    "ComonotoneResult",
    "CopulaResult",
    "KinkResult",
    "Model",
    "QPSResult",
    "Rule",
    "comonotone_effects",
    "copula_effects",
    "kink_effects",
    "qps_effects",
    "quasi_propensity",
    "referenced_columns",
    "summary_table",
]
