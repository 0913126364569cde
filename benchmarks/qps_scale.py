"""Run a whole study with seven δ on 1,000,000 and 10,000,000 generated units, through `quasi run`."""

import contextlib
import io
import sys
import tempfile
from pathlib import Path

import numpy as np
import pandas as pd
from measure import in_fresh_process
from simulation import heading, line

STUDY = """
name: scale
sources: {units: {files: units.parquet}}
id: unit
rule: {sql: x1 >= 0.2 AND x2 >= -0.3 AND x3 <= 0.5, inputs: [x1, x2, x3]}
treatment: treated
outcomes: [y]
balance: [age]
designs: {qps: {}}
"""


def write_study(folder, count):
    random = np.random.default_rng(0)
    x1, x2, x3, noise, age = random.normal(size=(5, count))
    treated = (x1 >= 0.2) & (x2 >= -0.3) & (x3 <= 0.5) & (random.random(count) < 0.8)
    columns = {"x1": x1, "x2": x2, "x3": x3, "age": age + x1, "treated": treated, "y": x1 + x2 + treated + noise}
    (folder / "data").mkdir()
    pd.DataFrame({"unit": random.permutation(count), **columns}).to_parquet(folder / "data" / "units.parquet")
    (folder / "study.yaml").write_text(STUDY)


def run(folder):
    from dagster_quasi.pipelines.cli import main

    sys.argv = ["quasi", "run", str(folder)]
    with contextlib.redirect_stdout(io.StringIO()):
        try:
            main()
        except SystemExit as stop:
            assert not stop.code, f"exit {stop.code}"


def main():
    heading("One `quasi run`, from a Parquet file to a published revision.", "Units", "Time", "Ratio", "Peak memory")
    times = []
    for count in (1_000_000, 10_000_000):
        with tempfile.TemporaryDirectory() as folder:
            write_study(Path(folder), count)
            seconds, gigabytes = in_fresh_process(run, folder)
        times.append(seconds)
        line(f"{count:,}", f"{seconds:.0f} s", f"{seconds / times[0]:.1f}", f"{gigabytes:.2f} GB")


if __name__ == "__main__":
    main()
