"""Time whole commands: a first `quasi run` of a generated study at four sizes, and `quasi demo`.

The rule has three thresholds, and the study has one outcome, two balance covariates and the default δ. The largest
needs about 25 GB of disk in TMPDIR; `--quick` leaves it and its baseline out.
"""

import os
import shutil
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
from measure import in_fresh_process
from simulation import heading, line

QUASI = Path(sys.executable).parent / "quasi"
BLOCK = 1_000_000
STUDY = """
name: scale
sources: {units: {files: units.parquet}}
id: unit
rule: {sql: x1 >= 0.2 AND x2 >= -0.3 AND x3 <= 0.5, inputs: [x1, x2, x3]}
treatment: treated
outcomes: [y]
balance: [age, income]
designs: {qps: {}}
"""


def block_of(ids, random):
    x1, x2, x3, noise, age, income = random.normal(size=(6, len(ids)))
    treated = (x1 >= 0.2) & (x2 >= -0.3) & (x3 <= 0.5) & (random.random(len(ids)) < 0.8)
    columns = {"x1": x1, "x2": x2, "x3": x3, "age": age + x1, "income": income + x2, "treated": treated}
    return pa.table({"unit": ids, **columns, "y": x1 + x2 + treated + noise})


def write_study(folder, count):
    random = np.random.default_rng(0)
    ids = random.permutation(count)
    (folder / "data").mkdir(parents=True)
    with pq.ParquetWriter(folder / "data" / "units.parquet", block_of(ids[:0], random).schema) as writer:
        for start in range(0, count, BLOCK):
            writer.write_table(block_of(ids[start : start + BLOCK], random))
    (folder / "study.yaml").write_text(STUDY)


def best(command, made=None, repeats=3):
    """Return the least seconds, CPU seconds and peak resident gigabytes. What it `made` is removed each time."""
    environment = {name: value for name, value in os.environ.items() if name != "PYTHONDONTWRITEBYTECODE"}
    found = []
    for _ in range(repeats):
        with tempfile.TemporaryFile("w+") as log:
            start = time.perf_counter()
            process = subprocess.Popen(command, stdout=log, stderr=log, env=environment)
            _, status, usage = os.wait4(process.pid, 0)
            found.append((time.perf_counter() - start, usage.ru_utime + usage.ru_stime, usage.ru_maxrss * 1024 / 1e9))
            log.seek(0)
            assert status == 0, log.read()
        if made:
            shutil.rmtree(made)
    return np.min(found, axis=0)


def first_run(count, repeats=3):
    with tempfile.TemporaryDirectory() as folder:
        in_fresh_process(write_study, Path(folder), count)  # a child would inherit this process's peak
        return best([QUASI, "run", folder], Path(folder) / "results", repeats)


def show(name, found, baseline):
    line(name, f"{found[0]:.1f} s", f"{found[0] / baseline[0]:.2f}", f"{found[1]:.1f} s", f"{found[2]:.2f} GB")


def main():
    columns = ("Work", "Time", "Ratio", "CPU time", "Peak memory")
    heading("Whole commands, against importing Dagster, DuckDB and pandas. Best of three.", *columns)
    imports = best([sys.executable, "-c", "import dagster, duckdb, pandas"])
    show("The imports", imports, imports)
    for count in (10_000, 1_000_000):
        show(f"First `quasi run`, {count:,} units", first_run(count), imports)
    with tempfile.TemporaryDirectory() as folder:
        show("`quasi demo`", best([QUASI, "demo", demo := Path(folder) / "demo"], demo), imports)
    if "--quick" not in sys.argv:
        heading("A national register, against 10 million units. One run each.", *columns)
        show("10,000,000 units", smaller := first_run(10_000_000, 1), smaller)
        show("50,000,000 units", first_run(50_000_000, 1), smaller)


if __name__ == "__main__":
    main()
