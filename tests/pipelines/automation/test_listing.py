"""The sensor on a real S3 server on loopback, whose log counts the requests."""

import dagster as dg
import pytest

from dagster_quasi import study_definitions
from dagster_quasi.assets.store.locations import location
from dagster_quasi.assets.study.loading import load_study
from dagster_quasi.assets.vintages.folders import file_layers, list_vintages
from support.pipeline import background, free_port, is_listening, small_study, units, wait_for
from support.studies import BIN


@pytest.mark.system
def test_an_idle_tick_lists_the_data_once(tmp_path, monkeypatch):
    port, log = free_port(), tmp_path / "log"
    keys = dict.fromkeys(["AWS_ACCESS_KEY_ID", "AWS_SECRET_ACCESS_KEY"], "dummy")
    local = {
        "AWS_ENDPOINT_URL": f"http://127.0.0.1:{port}",
        "AWS_EC2_METADATA_DISABLED": "true",
        "NO_PROXY": "127.0.0.1",
    }
    for name, value in {**keys, **local, "AWS_DEFAULT_REGION": "us-east-1"}.items():
        monkeypatch.setenv(name, value)
    with (
        background(BIN / "moto_server", "--host", "127.0.0.1", "--port", port, log=log),
        dg.DagsterInstance.ephemeral() as instance,
    ):
        wait_for(lambda: is_listening(port))
        bucket = location("s3://listed", tmp_path)
        type(bucket.fs).clear_instance_cache()  # another test's client is for another port
        (bucket := location("s3://listed", tmp_path)).fs.mkdir("listed")
        folders = {"data": "s3://listed/data", "results": "s3://listed/results"}
        study = small_study(tmp_path / "study", {}, sensor={"settle": 0}, **folders)
        sensor, cursor, counts = study_definitions(study).resolve_sensor_def("test_vintages"), None, []
        for first in (0, 8):
            for number in range(first, first + 8):
                (bucket / "data" / f"v{number}" / "in" / "units.csv").write_text(units(9).to_csv())
            for expected in (0, 8, 0):
                before = log.read_text().count("HTTP/1.1")
                result = sensor(dg.build_sensor_context(instance, cursor))
                cursor = result.cursor
                assert len(result.run_requests) == expected
            counts.append(log.read_text().count("HTTP/1.1") - before)
        print(counts)
        assert 0 < counts[1] <= counts[0] <= 3

        for key in ("data/v1/.hidden/units.csv", "data/.v17/units.csv", "data/loose.csv", "data/out/raw/x"):
            (bucket / key).write_text("x")
        project = load_study(study, results="s3://listed/data/out")
        assert list_vintages(project) == [f"v{number}" for number in range(16)]
        names = [[file.name for file in layer] for layer in file_layers(project, "v1")]
        assert names == [["in/units.csv"], ["in/units.csv"], ["loose.csv"]]
        type(bucket.fs).clear_instance_cache()
