"""Two-stage least squares, which stands beside the copula estimates for comparison."""

from typing import Any

import numpy as np

from dagster_quasi.estimation.copula.sample import Sample
from dagster_quasi.estimation.inference.clustering import cluster_sums
from dagster_quasi.estimation.inference.regression import Projection, instrumental_fit


def two_stage_least_squares(sample: Sample, level: float) -> dict[str, Any]:
    controls = [column.take(sample.pattern) for column in sample.x.T[1:]]
    dummies = [(sample.instrument == arm).astype(float) for arm in range(1, len(sample.instrument_values))]
    options: dict[str, Any] = {"weights": sample.weights, "clusters": sample.clusters}
    if len(dummies) == 1:
        return instrumental_fit(sample.outcome, sample.treatment, dummies[0], controls, **options).row(level)
    projection = Projection(len(sample), controls, sample.weights)
    excluded = np.column_stack([projection.residual(each) for each in dummies])
    treatment = projection.residual(sample.treatment)
    slopes = np.linalg.lstsq(excluded, treatment)[0]
    fit = instrumental_fit(sample.outcome, sample.treatment, np.column_stack(dummies) @ slopes, controls, **options)
    scores = cluster_sums(excluded * (treatment - excluded @ slopes)[:, None], sample.clusters)
    moments = excluded.T @ treatment
    wald = moments @ np.linalg.pinv(scores.T @ scores, hermitian=True) @ moments
    return fit.row(level, instrumented=False) | {"first_stage_f": wald / len(dummies)}
