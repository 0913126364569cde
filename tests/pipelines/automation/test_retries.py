"""The sensor sees its runs through: it tries a passing fault again, and says why bad input failed."""

import time

import dagster as dg
import pytest

from dagster_quasi import study_definitions
from dagster_quasi.pipelines.automation import sensor
from dagster_quasi.pipelines.automation.recovery import WORKSPACE, close_runs_of_dead_server
from support.pipeline import edit, put, revision, small_study, units
from support.servers import web_server

pytestmark = pytest.mark.system

QUIET = {"loggers": {"console": {"config": {"log_level": "CRITICAL"}}}}


class Daemon:
    def __init__(self, study, instance):
        self.study, self.instance, self.cursor = study, instance, None
        self.reload()

    def reload(self):
        self.defs = study_definitions(self.study)

    def tick(self):
        result = self.defs.resolve_sensor_def("test_vintages")(dg.build_sensor_context(self.instance, self.cursor))
        self.cursor, self.said = result.cursor, result.skip_reason and result.skip_reason.skip_message
        return [(request.partition_key, request.tags["dagster/priority"]) for request in result.run_requests]

    def run(self, vintage="v1"):
        job = self.defs.resolve_job_def("test_job")
        return job.execute_in_process(QUIET, self.instance, vintage, raise_on_error=False).success

    def crash(self):
        job = self.defs.resolve_job_def("test_job")
        self.instance.report_run_failed(self.instance.create_run_for_job(job, tags={"dagster/partition": "v1"}))


@pytest.fixture
def instance():
    with dg.DagsterInstance.ephemeral() as made:
        yield made


def test_a_killed_run_is_told_of_and_tried_again_after_longer_and_longer(tmp_path, instance, monkeypatch):
    with web_server() as slack:
        keys = {"sensor": {"settle": 0, "retry": 100}, "alerts": {"webhook": slack.url}}
        daemon, clock = (
            Daemon(small_study(tmp_path, dict.fromkeys(["v1", "v2"], units(50)), **keys), instance),
            time.time,
        )
        assert [daemon.tick(), daemon.tick()] == [[], [("v2", "0"), ("v1", "-1")]]
        for pause in (100, 200):
            daemon.crash()
            for later, expected in [(pause - 40, []), (pause, [("v1", "-1")])]:
                with monkeypatch.context() as patch:
                    patch.setattr(sensor.time, "time", lambda later=later: clock() + later)
                    assert daemon.tick() == expected
                assert expected or "v1: the last run failed, and will be tried again in" in daemon.said
    assert ["vintage v1 failed" in post["text"] for post in slack.posts] == [True, True]


def test_runs_that_died_with_the_server_are_closed_but_not_those_of_a_live_one(tmp_path):
    job = study_definitions(small_study(tmp_path / "study")).resolve_job_def("test_job")
    with dg.DagsterInstance.from_config(str(tmp_path)) as instance:

        def start(location):
            tags, status = {"dagster/code_location": location}, dg.DagsterRunStatus.STARTED
            return instance.create_run_for_job(job, tags=tags, status=status).run_id

        runs = [start(WORKSPACE), start("another")]
        close_runs_of_dead_server(instance, tmp_path)
        runs.append(start(WORKSPACE))
        close_runs_of_dead_server(instance, tmp_path)
        assert [instance.get_run_by_id(run).is_failure for run in runs] == [True, False, False]


def test_bad_input_is_explained_and_old_definitions_run_once_reloaded(tmp_path, instance):
    study = small_study(tmp_path, {"v1": units(300).drop(columns="y")}, sensor={"settle": 0, "retry": 0})
    daemon = Daemon(study, instance)
    assert [daemon.tick(), daemon.tick(), daemon.run(), daemon.tick()] == [[], [("v1", "0")], False, []]
    assert all(words in daemon.said for words in ("the last run failed", "no column 'y'"))

    put(study, "v1", units(300))
    edit(study, designs={"other": {"type": "qps", "deltas": [0.25]}})
    assert [daemon.tick(), daemon.tick(), daemon.run(), daemon.tick()] == [[], [("v1", "0")], False, []]
    assert "Reload the definitions" in daemon.said
    daemon.reload()
    assert [daemon.tick(), daemon.tick(), daemon.run(), daemon.tick()] == [[], [("v1", "0")], True, []]
    assert (daemon.said, revision(study).manifest.label) == ("v1: unchanged", "v1@1")
