"""Whole distributions from an instrument with few values, under copula invariance."""

from dagster_quasi.estimation.copula.estimator import CopulaResult, copula_effects

__all__ = ["CopulaResult", "copula_effects"]
