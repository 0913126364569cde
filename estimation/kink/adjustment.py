"""Controls and fixed effects in the local cubics."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from dagster_quasi.estimation.errors import NotEstimable
from dagster_quasi.estimation.frames import is_categorical, level_codes
from dagster_quasi.estimation.inference.arguments import Regressors
from dagster_quasi.estimation.inference.clustering import Clusters
from dagster_quasi.estimation.inference.local_polynomial import solve_local
from dagster_quasi.estimation.inference.regression import Projection
from dagster_quasi.estimation.inference.sample import Codes, Flags, Floats


@dataclass(frozen=True)
class Controls:
    """Every unit of the frame's numeric controls, and its level of each category, which is absorbed."""

    numbers: Regressors
    categories: dict[str, Codes]

    @classmethod
    def of(cls, frame: pd.DataFrame, controls: Sequence[str], fixed_effects: Sequence[str]) -> "Controls | None":
        roles = {name: "controls" for name in controls if is_categorical(frame[name])}
        roles |= dict.fromkeys(fixed_effects, "fixed_effects")
        numbers = Regressors.of(frame, [name for name in controls if name not in roles], "controls")
        categories = {name: level_codes(frame[name], role)[0] for name, role in roles.items()}
        return cls(numbers, categories) if controls or fixed_effects else None

    @property
    def losses(self) -> dict[str, Flags]:
        return self.numbers.losses | {f"lack {name!r}": codes < 0 for name, codes in self.categories.items()}


class AdjustedFit:
    """A regression on some terms, the controls and the fixed effects, by partialling out the last two."""

    def __init__(
        self, terms: Floats, weights: Floats, controls: Controls, rows: Codes, clusters: Sequence[Codes]
    ) -> None:
        """`terms` (terms × units) leave out the constant. `rows` are the units' positions in the frame."""
        effects = [np.unique(codes[rows], return_inverse=True)[1] for codes in controls.categories.values()]
        self._projection = projection = Projection(len(rows), list(controls.numbers.values[rows].T), weights, effects)
        self._terms = np.array([projection.residual(term) for term in terms])
        self._inverse = solve_local(self._terms @ self._terms.T, np.eye(len(terms)))
        if np.isnan(self._inverse).any():
            raise NotEstimable(
                "the `controls` or `fixed_effects` determine the running variable, or its side of the cutoff; "
                "remove the one that does"
            )
        alone, levels = projection.effects.degrees(Clusters(tuple(clusters))) if projection.effects else (0, 0)
        telling, extra = len(rows) - alone, levels + len(projection.basis) - 1
        if telling <= extra + 2 * len(terms):
            raise NotEstimable(f"{len(rows):,} units are too few for so many `controls` and `fixed_effects`")
        self.shrinkage = np.sqrt(1 - extra / telling)  # of the residuals, by the coefficients that were fitted

    def linear_weights(self, combination: Floats) -> Floats:
        return self._projection.root * (self._inverse @ combination @ self._terms)

    def residuals(self, values: Floats) -> Floats:
        left = self._projection.residual(values)
        return (left - self._inverse @ (self._terms @ left) @ self._terms) / self._projection.root
