"""Quasi propensity scores, after Narita and Yata's "Algorithm is Experiment"."""

from dagster_quasi.estimation.qps.analysis import QPSResult, qps_effects
from dagster_quasi.estimation.qps.scores import quasi_propensity

__all__ = ["QPSResult", "qps_effects", "quasi_propensity"]
