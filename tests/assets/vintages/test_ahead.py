"""The helpers of `quasi run` only save time, whatever befalls them."""

import os
import re
import signal
import time
import weakref
from pathlib import Path

import dagster as dg
import pytest

from dagster_quasi.assets.designs.figures import Painted, figures, png
from dagster_quasi.assets.study.loading import load_study
from dagster_quasi.assets.vintages import ahead
from dagster_quasi.assets.vintages.forks import can_fork, forked, received
from dagster_quasi.assets.vintages.publishing import design_results, start_vintage
from dagster_quasi.estimation.plots import Plot, new_figure
from support.pipeline import assert_same_tables, background, put, revision, small_study, units, wait_for
from support.studies import BIN, quasi, run_study

pytestmark = pytest.mark.skipif(not can_fork(), reason="it needs Linux and two cores")

MODEL = """
import multiprocessing, os, pathlib, time

def score(frame):
    if multiprocessing.parent_process():
        pathlib.Path({mark!r}).write_text(str(os.getpid()))
        {mishap}
    return frame["x"]
"""


def with_model(folder, mishap):
    """The model meets a mishap only in a helper, whose id it leaves in `mark`."""
    rule = {"sql": "m >= 0", "inputs": ["x"], "models": {"m": {"python": "model.py:score", "features": ["x"]}}}
    study = small_study(folder, rule=rule, designs={"qps": {"deltas": [0.1], "draws": 20}})
    (study / "model.py").write_text(MODEL.format(mark=str(folder / "mark"), mishap=mishap))
    return study


def one_more():
    figure, (axis,) = new_figure(height=1)
    axis.plot([0, 1])
    return Plot("line", "Title", "Caption", figure)


def is_running(process):
    status = Path(f"/proc/{process}/stat")
    return status.exists() and status.read_text().rpartition(") ")[2][0] != "Z"


def reuse(results):
    with dg.DagsterInstance.from_config(str(results / "dagster")) as instance:
        return {
            (key.to_user_string(), event.partition_key): event.asset_materialization.metadata.get("reused")
            for key in instance.get_asset_keys()
            for event in instance.fetch_materializations(key, limit=9).records
        }


@pytest.mark.system
@pytest.mark.parametrize("mishap", [None, lambda: 1 / 0, lambda: os.kill(os.getpid(), 9), lambda: time.sleep(600)])
def test_the_figures_are_the_same_whatever_befalls_the_painter(tmp_path, monkeypatch, mishap):
    project, paint, done = load_study(small_study(tmp_path)), ahead.painted, []

    def paint_one(plot):
        if done and mishap:
            mishap()
        done.append(plot)
        return paint(plot)

    monkeypatch.setattr(ahead, "painted", paint_one)
    with ahead.working_ahead(project, ["current"]) as helpers:
        made = helpers.wait_for("current", "designs/qps")
        execution = start_vintage(project, "current")
        assert (execution.run("designs/qps").key, execution.computed) == (made, [])
        results = design_results(project.study, "qps", project.store, execution.records)
        design = project.study.designs["qps"]
        expected = [(plot.name, plot.caption, png(plot)) for plot in figures(design, results)]
        if mishap:
            monkeypatch.setattr(ahead, "PATIENCE_SECONDS", 2)
        found = list(helpers.plots("current", results, figures(design, results)))
        extra = helpers.begin("current", one_more)()
    assert (png(extra), isinstance(extra, Painted)) == (png(one_more()), mishap is None)
    assert [(plot.name, plot.caption, png(plot)) for plot in found] == expected
    assert {isinstance(plot, Painted) for plot in found[1:]} == {mishap is None}


def test_what_a_helper_made_from_a_file_that_has_since_changed_is_not_used(tmp_path):
    project = load_study(small_study(tmp_path, {"v1": units()}))
    with ahead.working_ahead(project, ["v1"]) as helpers:
        made = helpers.wait_for("v1", "designs/qps")
        put(tmp_path, "v1", units(seed=1))
        execution = start_vintage(project, "v1")
        assert made not in (None, execution.run("designs/qps").key)
        results = design_results(project.study, "qps", project.store, execution.records)
        assert list(helpers.plots("v1", results, iter(["its own"]))) == ["its own"]


@pytest.mark.system
def test_a_run_with_helpers_prints_stores_and_logs_what_one_without_does(tmp_path):
    study = small_study(tmp_path, {"v1": units(), "v2": units().assign(y=lambda frame: -frame.y)})
    found = []
    for threads in ("1", "2"):
        results = tmp_path / threads
        done = quasi("run", study, "--results", results, env={"QUASI_THREADS": threads})
        images = [re.findall(r"base64,[^\"]+", file.read_text()) for file in sorted(results.glob("reports/*/*.html"))]
        found.append((done.stdout, done.stderr.replace(str(results), ""), images, reuse(results)))
    assert found[0] == found[1]
    assert [found[1][3]["test/scores", vintage].value for vintage in ("v1", "v2")] == [False, True]
    assert_same_tables(*(revision(study, results=tmp_path / threads).tables for threads in ("1", "2")))


@pytest.mark.system
@pytest.mark.parametrize("mishap", ["1 / 0", "os.kill(os.getpid(), 9)"])
def test_a_run_finishes_what_a_helper_could_not(tmp_path, mishap):
    study = with_model(tmp_path, mishap)
    quasi("run", study)
    assert (study / "mark").exists()
    assert_same_tables(revision(study).tables, run_study(study, results=tmp_path / "undisturbed"))


@pytest.mark.system
@pytest.mark.parametrize("ending", [signal.SIGKILL, signal.SIGTERM, signal.SIGINT])
def test_no_helper_outlives_its_run(tmp_path, ending):
    study, log = with_model(tmp_path, "time.sleep(600)"), tmp_path / "log"
    with background(BIN / "quasi", "run", study, log=log) as run:
        wait_for(lambda: "decisions: computing" in log.read_text() and (study / "mark").exists())
        helpers = Path(f"/proc/{run.pid}/task/{run.pid}/children").read_text().split()
        assert (study / "mark").read_text() in helpers
        run.send_signal(ending)
        run.wait(60)
        wait_for(lambda: not any(map(is_running, helpers)), 20)
    assert "Traceback" not in log.read_text()


def test_a_helper_that_is_stopped_in_a_finalizer_ends_quietly(capfd):
    def work(send):
        weakref.finalize(set(), signal.raise_signal, signal.SIGTERM)
        for _ in range(100):
            time.sleep(0.1)
        send("still working")

    with forked(work) as pipe:
        assert list(received(pipe)) == []
    assert capfd.readouterr().err == ""
