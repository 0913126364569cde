"""The columns and options of one analysis."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from numbers import Real

import numpy as np

from dagster_quasi.estimation.errors import InputError, suggestion
from dagster_quasi.estimation.inference.normal import require_level
from dagster_quasi.estimation.rules.rule import Rule

DESIGN = "qps"
TEST_LEVEL = 0.05
BOUNDARY, PAPER, CORRECTED, RANDOMIZED = HEADLINES = ("boundary", "qps_iv", "qps_iv_corrected", "iv_probability")


@dataclass(frozen=True, kw_only=True)
class Specification:
    """`scales` are those with which the scores were computed."""

    rule: Rule
    outcomes: Sequence[str]
    treatment: str
    deltas: Sequence[float]
    scales: Mapping[str, float]
    recorded: str | None = None
    balance: Sequence[str] = ()
    controls: Sequence[str] = ()
    fixed_effects: Sequence[str] = ()
    cluster: Sequence[str] = ()
    weights: str | None = None
    subgroups: Sequence[str] = ()
    headline: str = BOUNDARY
    bandwidth: float | str = "auto"
    donut: float = 0.0
    trim: float = 0.0
    policies: Mapping[str, Rule] = field(default_factory=dict)
    level: float = 0.95

    def __post_init__(self) -> None:
        if not (isinstance(self.trim, Real) and 0 <= self.trim < 0.5):
            raise InputError(f"trim: {self.trim} must be at least 0 and under 0.5.")
        require_level(self.level)
        if not self.outcomes:
            raise InputError("outcomes: name at least one column.")
        if not isinstance(self.headline, str) or self.headline not in HEADLINES:
            raise InputError(f"headline: {self.headline!r} can't be one. {suggestion(str(self.headline), HEADLINES)}")
        automatic = isinstance(self.bandwidth, str) and self.bandwidth == "auto"
        if not automatic and not (isinstance(self.bandwidth, Real) and 0 < float(self.bandwidth) < np.inf):
            raise InputError(f"bandwidth: {self.bandwidth!r} must be `auto`, or a distance above 0.")
        if not (isinstance(self.donut, Real) and 0 <= self.donut < (self.given_bandwidth or np.inf)):
            raise InputError(f"donut: {self.donut!r} must be a distance of 0 or more, and less than any `bandwidth`.")
        if self.policies and self.rule.arms:
            raise InputError("policies: they can be valued only for a rule with two arms. Remove them, or `arms`.")

    @property
    def given_bandwidth(self) -> float | None:
        return None if isinstance(self.bandwidth, str) else float(self.bandwidth)


def delta_label(delta: float) -> str:
    return f"δ = {delta:.12g}"
