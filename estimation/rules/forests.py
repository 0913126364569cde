"""A scikit-learn forest's own predictions, bit for bit, without what each call of its `predict` costs."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from dagster_quasi.estimation.inference.sample import Floats

_FORESTS = {f"{family}{task}" for family in ("RandomForest", "ExtraTrees") for task in ("Classifier", "Regressor")}
_LARGEST = float(np.finfo(np.float32).max)


def is_serial_forest(estimator: Any) -> bool:
    """One that was told to use several cores is left to use them."""
    kind = type(estimator)
    own = kind.__module__.startswith("sklearn.") and kind.__name__ in _FORESTS
    return own and estimator.n_jobs in (None, 1) and estimator.n_outputs_ == 1


@dataclass(frozen=True)
class LeafMeans:
    """The mean over the trees of the value at each row's leaf."""

    estimator: Any
    trees: Sequence[Any]
    values: Sequence[Floats]  # of each tree's nodes
    order: Sequence[int]  # of the features, as in training

    @classmethod
    def of(cls, estimator: Any, order: Sequence[int], output: int) -> "LeafMeans":
        trees = [each.tree_ for each in estimator.estimators_]
        return cls(estimator, trees, [np.ascontiguousarray(tree.value[:, 0, output]) for tree in trees], order)

    def __call__(self, features: pd.DataFrame) -> Floats | None:
        """Return None unless the features are plain finite doubles. What else means is for the forest to say."""
        if not (features.dtypes == np.float64).all() or not (np.abs(numbers := features.to_numpy()) < _LARGEST).all():
            return None
        if [each.tree_ for each in self.estimator.estimators_] != self.trees:  # it has been fitted again
            return None
        points = np.ascontiguousarray(numbers[:, self.order], dtype=np.float32)
        # Neighbours take the same branches, which the processor then foresees.
        grouped = np.argsort(self.trees[0].apply(points), kind="stable")
        points, total = points.take(grouped, axis=0), np.zeros(len(points))
        for tree, values in zip(self.trees, self.values, strict=True):
            total += values.take(tree.apply(points))
        means = np.empty(len(points))
        means[grouped] = total / len(self.trees)
        return means
