"""The real daemon and web server, as `quasi ui` starts them."""

import dagster as dg

from dagster_quasi.assets.study.loading import open_project
from support.pipeline import (
    background,
    browser_page,
    free_port,
    is_listening,
    put,
    revision,
    small_study,
    units,
    wait_for,
)
from support.studies import BIN, run_study


def test_a_new_vintage_and_a_tick_each_start_a_run_that_the_ui_shows(tmp_path):
    automation = {"sensor": {"interval": 1, "settle": 1}, "schedule": {"cron": "* * * * *"}}
    study, port = small_study(tmp_path / "study", {"v2": units()}, **automation), free_port()
    run_study(study)
    with background(BIN / "quasi", "ui", study, "--port", port, log=tmp_path / "log"):
        wait_for(lambda: is_listening(port))
        # Earlier than the latest, and copied only now, so that a tick is unlikely to get there before the sensor.
        put(study, "v1", units(seed=1))
        with dg.DagsterInstance.from_config(str(study / "results" / "dagster")) as instance:
            for tag in ({"dagster/sensor_name": "test_vintages"}, {"dagster/schedule_name": "test_schedule"}):
                succeeded = dg.RunsFilter(tags=tag, statuses=[dg.DagsterRunStatus.SUCCESS])
                wait_for(lambda wanted=succeeded: instance.get_runs(wanted), seconds=300, pause=1)
        assert revision(study, "v1").tables["panel"]["x"].tolist() == units(seed=1)["x"].tolist()
        assert open_project(study).store.revisions("v2") == [1]
        with browser_page() as page:
            page.goto(f"http://127.0.0.1:{port}/assets/test/estimates")
            page.get_by_text("rows of every design").first.wait_for(timeout=90_000)
