"""Run a whole study with seven δ on 1,000,000 and 10,000,000 generated units, through `quasi run`."""

import os
import subprocess
import sys
import tempfile
import time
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
outcomes: [y, later]
balance: [age, x1]
cluster: region
designs: {qps: {}}
"""


def write_study(folder, count):
    random = np.random.default_rng(0)
    x1, x2, x3, noise, age = random.normal(size=(5, count))
    treated = (x1 >= 0.2) & (x2 >= -0.3) & (x3 <= 0.5) & (random.random(count) < 0.8)
    columns = {"x1": x1, "x2": x2, "x3": x3, "age": age + x1, "treated": treated, "y": x1 + x2 + treated + noise}
    columns |= {"later": np.where(noise > 1.5, np.nan, x3 + age + treated), "region": random.integers(0, 500, count)}
    (folder / "data").mkdir()
    pd.DataFrame({"unit": random.permutation(count), **columns}).to_parquet(folder / "data" / "units.parquet")
    (folder / "study.yaml").write_text(STUDY)


def run(folder):
    """Return the command's seconds and peak resident gigabytes."""
    start = time.perf_counter()
    command, log = [Path(sys.executable).parent / "quasi", "run", folder], Path(folder) / "log"
    with log.open("w") as output:
        process = subprocess.Popen(command, stdout=output, stderr=output)
        _, status, usage = os.wait4(process.pid, 0)
    assert status == 0, log.read_text()
    return time.perf_counter() - start, usage.ru_maxrss * 1024 / 1e9


def main():
    heading("One `quasi run`, from a Parquet file to a published revision.", "Units", "Time", "Ratio", "Peak memory")
    times = []
    for count in (1_000_000, 10_000_000):
        with tempfile.TemporaryDirectory() as folder:
            in_fresh_process(write_study, Path(folder), count)  # a child would inherit this process's peak
            seconds, gigabytes = run(folder)
        times.append(seconds)
        line(f"{count:,}", f"{seconds:.0f} s", f"{seconds / times[0]:.1f}", f"{gigabytes:.2f} GB")


if __name__ == "__main__":
    main()
