"""The columns that all outcomes share, checked, from which each outcome's sample is cut."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from dagster_quasi.estimation.copula.sample import OutcomeSample
from dagster_quasi.estimation.copula.treatment import Treatment
from dagster_quasi.estimation.errors import InputError
from dagster_quasi.estimation.inference.arguments import Regressors, treatment_values
from dagster_quasi.estimation.inference.checks import complete_rows
from dagster_quasi.estimation.inference.sample import Flags, Floats, Sampling
from dagster_quasi.estimation.results import Check

MAX_INSTRUMENT_VALUES = 10
SCORE = "the quasi propensity score"


class Columns:
    """The dependence varies with the covariates, but not with the fixed effects or the score, which come after them.

    A score determines the instrument, so only the form of the model would identify its slope in the dependence.
    """

    def __init__(
        self,
        frame: pd.DataFrame,
        treatment: str,
        instrument: str,
        covariates: Regressors,
        effects: Regressors,
        sampling: Sampling,
    ) -> None:
        self._name, self._names, self._sampling = treatment, [*covariates.names, *effects.names], sampling
        self._treatment = treatment_values(frame, treatment)
        self._covariates, self._varying = np.hstack([covariates.values, effects.values]), len(covariates.names)
        self._instrument = pd.Categorical(frame[instrument]).remove_unused_categories()
        if not 2 <= (count := len(self._instrument.categories)) <= MAX_INSTRUMENT_VALUES:
            raise InputError(
                f"instrument: column {instrument!r} has {count:,} distinct value{'s' * (count != 1)}, and needs 2 to "
                f"{MAX_INSTRUMENT_VALUES}. Name a column such as eligibility; cut a continuous one into a few groups."
            )
        if pd.Series(self._treatment).nunique() < 2:
            raise InputError(f"treatment: column {treatment!r} doesn't vary, so it can have no effect to estimate.")
        self._frontier = np.ones(len(frame), dtype=bool)
        self._losses = {
            "lack the treatment": np.isnan(self._treatment),
            "lack the instrument": self._instrument.codes < 0,
            **covariates.losses,
            **effects.losses,
            **sampling.losses,
        }

    def keep_frontier(self, scores: Floats) -> None:
        self._frontier = ~((scores <= 0) | (scores >= 1))
        self._losses["have no score"] = np.isnan(scores)
        if len(np.unique(scores[(scores > 0) & (scores < 1)].round(12))) > 1:  # it is constant in a plain experiment
            self._covariates, self._names = np.column_stack([self._covariates, scores]), [*self._names, SCORE]

    def plan(self, kind: str | None, contrasts: Sequence[Sequence[float]] | None) -> Treatment | None:
        usable = self._frontier & ~np.any(list(self._losses.values()), axis=0)
        values, weights = self._treatment[usable], self._sampling.take(usable).weights
        if not len(values) or np.ptp(values) == 0:
            return None
        return Treatment.of(self._name, values, weights, kind, contrasts)

    def complete(self, name: str, outcome: Floats) -> tuple[Flags, Check]:
        losses = {
            reason: lost[self._frontier]
            for reason, lost in {"lack the outcome": np.isnan(outcome), **self._losses}.items()
        }
        kept = self._frontier.copy()
        kept[self._frontier], check = complete_rows(name, int(self._frontier.sum()), losses)
        return kept, check

    def sample(self, outcome: Floats, kept: Flags, seed: int) -> OutcomeSample:
        columns = outcome[kept], self._treatment[kept], self._instrument[kept], self._covariates[kept]
        return OutcomeSample.of(*columns, self._names, self._sampling.take(kept), seed, self._varying)
