"""Effects at a rule's boundary: the jump in the distance, and Narita and Yata's quasi propensity scores."""

from dagster_quasi.estimation.qps.analysis import QPSResult
from dagster_quasi.estimation.qps.estimator import qps_effects
from dagster_quasi.estimation.scores.scorer import quasi_propensity

__all__ = ["QPSResult", "qps_effects", "quasi_propensity"]
