"""Quantile effects where a treatment's probability changes slope."""

from dagster_quasi.estimation.kink.estimator import KinkResult, kink_effects

__all__ = ["KinkResult", "kink_effects"]
