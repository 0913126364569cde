"""Effects at a rule's boundary, from its quasi propensity scores (Narita and Yata)."""

from dagster_quasi.estimation.qps.estimator import QPSResult, qps_effects
from dagster_quasi.estimation.scores.scorer import quasi_propensity

__all__ = ["QPSResult", "qps_effects", "quasi_propensity"]
