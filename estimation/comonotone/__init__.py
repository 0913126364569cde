"""Effects away from a rule's boundary, under comonotonicity (Deaner and Kwon)."""

from dagster_quasi.estimation.comonotone.estimator import ComonotoneResult, comonotone_effects

__all__ = ["ComonotoneResult", "comonotone_effects"]
