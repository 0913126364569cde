"""Kill `quasi run` at many moments, on generated data, and check that no revision is ever lost or partial."""

import shutil
import signal
import subprocess
import sys
import tempfile
import time
from collections import Counter
from pathlib import Path

import pandas as pd
from measure import best_time

from dagster_quasi.assets.audit.verify import verify
from dagster_quasi.assets.study.loading import open_project
from dagster_quasi.assets.vintages.revisions import open_revision

MOMENTS = 24
QUASI = Path(sys.executable).with_name("quasi")


def start(study):
    return subprocess.Popen([QUASI, "run", study], stdout=subprocess.DEVNULL, stderr=subprocess.PIPE, text=True)


def run(study):
    process = start(study)
    log = process.communicate()[1]
    assert process.returncode == 0, log


def check(study, expected):
    """Every revision that can be seen is intact, and has exactly the tables of an undisturbed run."""
    project = open_project(study)
    assert not any(verdict.problems for verdict in verify(project, recompute=False, report=print))
    numbers = project.store.revisions("current")
    assert numbers in ([1], [1, 2]), numbers
    for number in numbers:
        tables = open_revision(project, "current", number).tables
        assert set(tables) == set(expected[number])
        for name, table in expected[number].items():
            pd.testing.assert_frame_equal(tables[name], table, rtol=1e-9)
    return numbers


def main(folder):
    base = folder / "base"
    subprocess.run([QUASI, "init", "threshold", base], check=True, capture_output=True)
    run(base)
    file = next((base / "data").glob("*.csv"))
    pd.read_csv(file).iloc[100:].to_csv(file, index=False)
    undisturbed = shutil.copytree(base, folder / "undisturbed")
    seconds = best_time(lambda: run(undisturbed), repeats=1)
    expected = {number: open_revision(open_project(undisturbed), "current", number).tables for number in (1, 2)}
    published, during = Counter(), Counter()
    while (moment := published.total()) < MOMENTS:
        study = shutil.copytree(base, folder / "killed")
        process = start(study)
        time.sleep(seconds * (0.2 + 0.75 * moment / MOMENTS))  # the first fifth is imports
        process.send_signal(signal.SIGKILL)
        last_line = ["starting", *process.communicate()[1].splitlines()][-1]
        if process.returncode == -signal.SIGKILL:
            published[len(check(study, expected)) == 2] += 1
            during[last_line.split(":")[0].strip()] += 1
            run(study)
            assert check(study, expected) == [1, 2]
        else:  # it ended first, so the machine has become quicker
            seconds *= 0.8
        shutil.rmtree(study)
    print(f"{MOMENTS} kills: {published[False]} before the revision was published, and {published[True]} after.")
    print("Every check held. The last step begun:", dict(during))


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as temporary:
        main(Path(temporary))
