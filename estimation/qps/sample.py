"""What the estimates and tests read: the study's choices, and its columns as arrays."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np
import pandas as pd

from dagster_quasi.estimation.errors import InputError
from dagster_quasi.estimation.inference.normal import require_level
from dagster_quasi.estimation.inference.regression import IVFit, instrumental_fit
from dagster_quasi.estimation.inference.sample import Codes, Flags, Floats, Sampling, numeric
from dagster_quasi.estimation.rules.rule import Rule
from dagster_quasi.estimation.scores.scales import input_values

DESIGN = "qps"
TEST_LEVEL = 0.05


@dataclass(frozen=True, kw_only=True)
class Specification:
    """The columns and options of one analysis. `scales` are those with which the scores were computed."""

    outcomes: Sequence[str]
    treatment: str
    deltas: Sequence[float]
    scales: Mapping[str, float]
    balance: Sequence[str] = ()
    controls: Sequence[str] = ()
    cluster: str | None = None
    weights: str | None = None
    trim: float = 0.0
    policies: Mapping[str, Rule] = field(default_factory=dict)
    level: float = 0.95

    def __post_init__(self) -> None:
        if not 0 <= self.trim < 0.5:
            raise InputError(f"trim: {self.trim} must be at least 0 and under 0.5.")
        require_level(self.level)
        if not self.outcomes:
            raise InputError("outcomes: name at least one column.")


@dataclass(frozen=True)
class Ball:
    """Every unit's score at δ and at 2δ."""

    delta: float
    score: Floats
    wide_score: Floats

    @cached_property
    def frontier(self) -> Flags:
        return between(self.score)

    @cached_property
    def wide_frontier(self) -> Flags:
        return between(self.wide_score) & ~np.isnan(self.score)

    def corrected_score(self, rows: Codes) -> Floats:
        """Cancel the δ² term of the ball's mean, by Richardson's extrapolation."""
        return (4 * self.score[rows] - self.wide_score[rows]) / 3


def between(values: Floats, margin: float = 0.0) -> Flags:
    return (values > margin) & (values < 1 - margin)


@dataclass(frozen=True)
class Sample:
    """`load` returns a frame with at least the columns asked for, so a large panel never has to be in memory whole."""

    load: Callable[[Sequence[str]], pd.DataFrame]
    specification: Specification
    probability: Floats
    recommended: Floats

    def column(self, name: str, role: str) -> Floats:
        return numeric(self.load([name]), name, role)

    def input(self, name: str) -> Floats:
        return input_values(self.load([name]), name)

    @cached_property
    def sampling(self) -> Sampling:
        weights, cluster = self.specification.weights, self.specification.cluster
        return Sampling.of(self.load([name for name in (weights, cluster) if name]), weights=weights, cluster=cluster)

    @cached_property
    def treatment(self) -> Floats:
        return self.column(self.specification.treatment, "treatment")

    @cached_property
    def controls(self) -> list[Floats]:
        return [self.column(name, "controls") for name in self.specification.controls]

    @cached_property
    def decided(self) -> Flags:
        """The units that have a decision, and any weight and cluster that the study asks for."""
        return self.sampling.usable & ~np.isnan(self.recommended)

    @cached_property
    def contrast(self) -> str | None:
        binary = (self.treatment == 0) | (self.treatment == 1) | np.isnan(self.treatment)
        return "1-0" if binary.all() else None

    def validate(self) -> None:
        """Refuse a bad column now, before any scores are simulated."""
        names = self.specification
        self.sampling  # noqa: B018 - reading it checks the weights and clusters
        roles = {"treatment": [names.treatment], "outcomes": names.outcomes, "balance": names.balance}
        for role, columns in (roles | {"controls": names.controls}).items():
            for column in columns:
                self.column(column, role)

    def fit(
        self, rows: Codes, outcome: Floats, treatment: Floats, instrument: Floats | None, controls: Sequence[Floats]
    ) -> IVFit:
        """Regress on some units, with the study's weights and clusters. Only `instrument` is already cut to `rows`."""
        part = self.sampling.take(rows)
        used = slice(None) if len(rows) == len(outcome) else rows  # a slice copies nothing
        return instrumental_fit(
            outcome[used],
            treatment[used],
            instrument,
            [control[used] for control in controls],
            weights=part.weights,
            clusters=part.clusters,
        )

    def mean(self, values: Floats, rows: Codes) -> float:
        weights = self.sampling.take(rows).weights
        return float(np.average(values[rows], weights=weights)) if len(rows) else np.nan


def delta_label(delta: float) -> str:
    return f"δ = {delta:.12g}"
