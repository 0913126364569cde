"""The columns that all outcomes share, checked, from which each outcome's sample is cut."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from dagster_quasi.estimation.copula.sample import Sample
from dagster_quasi.estimation.copula.treatment import Treatment
from dagster_quasi.estimation.errors import InputError, require_columns
from dagster_quasi.estimation.inference.checks import complete_rows
from dagster_quasi.estimation.inference.sample import Flags, Floats, Sampling, numeric, numeric_matrix
from dagster_quasi.estimation.results import Check

MAX_INSTRUMENT_VALUES = 10
SCORE = "the quasi propensity score"


class Columns:
    def __init__(
        self, frame: pd.DataFrame, treatment: str, instrument: str, covariates: Sequence[str], sampling: Sampling
    ) -> None:
        self._name, self._names, self._sampling = treatment, list(covariates), sampling
        self._treatment = numeric(frame, treatment, "treatment")
        self._covariates = numeric_matrix(frame, covariates, "covariates")
        require_columns([instrument], frame.columns, "instrument")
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
            **{f"lack {name!r}": np.isnan(column) for name, column in zip(covariates, self._covariates.T, strict=True)},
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

    def sample(self, outcome: Floats, kept: Flags, seed: int) -> Sample:
        columns = outcome[kept], self._treatment[kept], self._instrument[kept], self._covariates[kept]
        return Sample.of(*columns, self._names, self._sampling.take(kept), seed)
