"""One outcome's complete rows, in the form that the fits need."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from dagster_quasi.estimation.errors import NotEstimable
from dagster_quasi.estimation.inference.multipliers import Groups
from dagster_quasi.estimation.inference.regression import Projection
from dagster_quasi.estimation.inference.sample import Codes, Flags, Floats, Sampling, distinct_rows, first_rows

MIN_UNITS = 20


@dataclass(frozen=True, kw_only=True)
class OutcomeSample:
    """Units in order of their outcome, with ties broken by their other values, so that row order can't matter."""

    outcome: Floats
    treatment: Floats
    instrument: Codes  # from 0
    instrument_values: Sequence[object]
    weights: Floats  # their mean is 1
    sampling: Sampling
    groups: Groups
    pattern: Codes  # each unit's row of `x`
    x: Floats  # the distinct covariate rows: a constant, then uncorrelated columns of variance 1
    shares: Floats  # of the weight, for each row of `x`
    names: Sequence[str]  # of the covariates behind `x`
    loadings: Floats  # from coefficients on `x` to those on the standardized covariates
    collinear: Sequence[str]  # covariates left out
    varying: int  # the first columns of `x`, with which the dependence may vary

    @classmethod
    def of(
        cls,
        outcome: Floats,
        treatment: Floats,
        instrument: pd.Categorical,
        covariates: Floats,
        names: Sequence[str],
        sampling: Sampling,
        seed: int,
        varying: int,
    ) -> "OutcomeSample":
        """`varying` counts the first covariates, with which the dependence may vary."""
        n = len(outcome)
        if n < MIN_UNITS + 4 * len(names):
            raise NotEstimable(f"only {n} units have all the values that it needs")
        instrument = instrument.remove_unused_categories()
        codes = instrument.codes.astype(np.intp)
        for role, values in (("outcome", outcome), ("treatment", treatment), ("instrument", codes)):
            if np.ptp(values) == 0:
                raise NotEstimable(f"the {role} doesn't vary among the {n:,} units")
        if any(np.ptp(clusters) == 0 for clusters in sampling.groupings):
            raise NotEstimable("all its units are in one cluster")
        extras = [each for each in (sampling.weights, *sampling.groupings) if each is not None]
        order = np.lexsort([*extras, codes, *covariates.T, treatment, outcome])
        sampling, covariates = sampling.take(order), covariates[order]
        weights = np.ones(n) if sampling.weights is None else sampling.weights / sampling.weights.mean()
        projection = Projection(n, list(covariates.T), weights)
        kept = [position for position in range(len(names)) if position not in projection.dropped]
        pattern = distinct_rows([np.zeros(n), *covariates.T[kept]], sort=False)
        first = first_rows(pattern)
        shares = np.bincount(pattern, weights) / n
        x = np.column_stack([column[first] / projection.root[first] for column in projection.basis]) * np.sqrt(n)
        links = (x[:, 1:].T * shares) @ covariates[first][:, kept]
        return cls(
            outcome=outcome[order],
            treatment=treatment[order],
            instrument=codes[order],
            instrument_values=list(instrument.categories),
            weights=weights,
            sampling=sampling,
            groups=Groups.of(n, sampling.groupings, seed),
            pattern=pattern,
            x=np.asfortranarray(x),
            shares=shares,
            names=[names[position] for position in kept],
            loadings=np.linalg.pinv(links / np.linalg.norm(links, axis=0)),
            collinear=[names[position] for position in projection.dropped],
            varying=1 + sum(position < varying for position in kept),
        )

    def __len__(self) -> int:
        return len(self.outcome)

    def average(self, values: Floats) -> tuple[Floats, Floats]:
        """Return the means of functions of the covariates (rows of `x` × k), and the influence of who was sampled."""
        means = self.shares @ values
        if len(self.x) == 1:
            return means, np.zeros((len(self.groups), len(means)))
        return means, self.groups.sums((values - means).take(self.pattern, 0) * (self.weights / len(self))[:, None])

    def undetermined(self, directions: Floats) -> tuple[float, str | None]:
        """Return the share of units whose index moves along `directions` (on `x`), and the covariate most to blame."""
        if not directions.size:
            return 0.0, None
        share = float(self.shares[((self.x @ directions) ** 2).sum(axis=1) > 0.05].sum())
        sizes = np.linalg.norm(self.loadings @ directions[1:], axis=1)
        return share, self.names[sizes.argmax()] if len(sizes) and sizes.max() > 0.1 else None


class Units:
    """The units that one model is fitted to. Those with equal regressors and an equal response make one row."""

    def __init__(self, sample: OutcomeSample, members: Codes, *regressors: Floats | Codes) -> None:
        self.members = members
        self.weights = sample.weights[members]
        self.groups = sample.groups.take(members)
        self._kind = distinct_rows([column[members] for column in (sample.pattern, *regressors)], sort=False)
        self.examples = members[first_rows(self._kind)]  # one unit for each distinct row of regressors

    def merge(self, response: Flags) -> "Merged":
        if len(self.examples) == len(self.members):
            return Merged(self, slice(None), np.where(response, 1.0, -1.0), self.weights, None)
        keys = 2 * self._kind + response
        totals = np.bincount(keys, self.weights).astype(float)
        present = np.flatnonzero(totals)
        return Merged(self, present // 2, 2.0 * (present % 2) - 1, totals[present], (np.cumsum(totals > 0) - 1)[keys])


@dataclass(frozen=True)
class Merged:
    units: Units
    rows: Codes | slice  # positions among `units.examples`
    signs: Floats  # 1 for a response of yes, −1 for no
    weights: Floats
    row_of_unit: Codes | None

    def sums(self, scores: Floats) -> Floats:
        """Give each unit its row's `scores`, and add them up by group."""
        if self.row_of_unit is not None:
            scores = scores.take(self.row_of_unit, 0)
        return self.units.groups.sums(scores * self.units.weights[:, None])
