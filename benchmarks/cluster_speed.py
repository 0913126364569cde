"""Scoring a forest rule on two single-thread Dask workers against one, on generated data."""

import os
import tempfile
from pathlib import Path

import joblib
import numpy as np
import pandas as pd
import yaml
from distributed import LocalCluster
from measure import best_time
from sklearn.ensemble import RandomForestRegressor

from dagster_quasi.assets.steps.cluster import cluster_mapper
from dagster_quasi.assets.study.loading import load_study
from dagster_quasi.assets.vintages.publishing import start_vintage

UNITS, INPUTS, DRAWS = 64_000, ["x1", "x2", "x3"], 1000


def write_study(folder):
    rng = np.random.default_rng(0)
    frame = pd.DataFrame(rng.normal(size=(UNITS, 3)), columns=INPUTS).assign(y=rng.normal(size=UNITS))
    training = frame.head(5000)
    target = training["x1"] * training["x2"] + np.sin(training["x3"])
    joblib.dump(
        RandomForestRegressor(30, max_depth=8, random_state=0).fit(training[INPUTS], target), folder / "f.joblib"
    )
    (folder / "data").mkdir()
    frame.to_parquet(folder / "data" / "units.parquet")
    study = {
        "name": "forest",
        "sources": {"units": {"files": "units.parquet"}},
        "rule": {"sql": "gain > 0.5", "inputs": INPUTS, "models": {"gain": {"path": "f.joblib", "features": INPUTS}}},
        "outcomes": ["y"],
        "designs": {"qps": {"deltas": [0.1], "draws": DRAWS}},
    }
    (folder / "study.yaml").write_text(yaml.safe_dump(study))


def scoring_seconds(folder, workers):
    """Time the `scores` step alone, from an empty store, on workers that have already imported the libraries."""
    project = load_study(folder, results=folder / f"results-{workers}")
    options = {"threads_per_worker": 1, "host": "127.0.0.1", "dashboard_address": None}
    with LocalCluster(n_workers=workers, **options) as cluster:
        with cluster.get_client() as client:
            client.run(exec, "import sklearn.ensemble, dagster_quasi.assets.designs.qps")
        execution = start_vintage(project, "current", mapper=cluster_mapper(cluster.scheduler_address))
        execution.run("panel")
        return best_time(lambda: execution.run("scores"), repeats=1), execution.records["scores"].tables["scores"]


if __name__ == "__main__":
    os.environ.update(QUASI_THREADS="1", OMP_NUM_THREADS="1", OPENBLAS_NUM_THREADS="1")
    with tempfile.TemporaryDirectory() as temporary:
        write_study(Path(temporary))
        (one, table), (two, same) = (scoring_seconds(Path(temporary), workers) for workers in (1, 2))
    assert table == same, "the scores' hashes differ"
    print("| Units | One worker | Two workers | Speed-up | Worker time a unit | Stored a score |")
    print("|---|---|---|---|---|---|")
    stored = sum(file.size for file in table.files) / table.rows
    print(
        f"| {UNITS:,} | {one:.1f} s | {two:.1f} s | {one / two:.2f} | {one / UNITS * 1e3:.2f} ms | {stored:.0f} bytes |"
    )
