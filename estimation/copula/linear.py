"""Two-stage least squares, which stands beside the copula estimates for comparison."""

from typing import Any

import numpy as np

from dagster_quasi.estimation.copula.sample import OutcomeSample
from dagster_quasi.estimation.inference.clustering import Clusters
from dagster_quasi.estimation.inference.normal import detectable_effect
from dagster_quasi.estimation.inference.regression import Projection, instrumental_fit
from dagster_quasi.estimation.inference.sample import distinct_rows


def two_stage_least_squares(sample: OutcomeSample, level: float) -> dict[str, Any]:
    row = _fitted(sample, level)
    return row | {"mde": detectable_effect(row["std_error"], level)}


def _fitted(sample: OutcomeSample, level: float) -> dict[str, Any]:
    ways = sample.sampling.groupings
    clusters = Clusters(tuple(ways), distinct_rows(ways) if len(ways) == 2 else None)
    controls = [column.take(sample.pattern) for column in sample.x.T[1:]]
    dummies = [(sample.instrument == arm).astype(float) for arm in range(1, len(sample.instrument_values))]
    options: dict[str, Any] = {"weights": sample.weights, "clusters": clusters}
    if len(dummies) == 1:
        return instrumental_fit(sample.outcome, sample.treatment, dummies[0], controls, **options).row(level)
    projection = Projection(len(sample), controls, sample.weights)
    excluded = np.column_stack([projection.residual(each) for each in dummies])
    treatment = projection.residual(sample.treatment)
    slopes = np.linalg.lstsq(excluded, treatment)[0]
    fit = instrumental_fit(sample.outcome, sample.treatment, np.column_stack(dummies) @ slopes, controls, **options)
    scores = excluded * (treatment - excluded @ slopes)[:, None]
    moments = excluded.T @ treatment
    wald = moments @ np.linalg.pinv(clusters.covariance(scores), hermitian=True) @ moments
    return fit.row(level, instrumented=False) | {"first_stage_f": wald / len(dummies)}
