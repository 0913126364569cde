"""A real Dask scheduler with two workers, and a real S3 server, all on loopback."""

import contextlib

import joblib
import pytest
from distributed import Client
from sklearn.ensemble import RandomForestRegressor

from dagster_quasi.assets.audit.verify import verify
from dagster_quasi.assets.store.locations import location, write_new
from dagster_quasi.assets.study.loading import open_project
from dagster_quasi.estimation.errors import InputError
from support.pipeline import (
    assert_same_tables,
    background,
    edit,
    free_port,
    is_listening,
    revision,
    small_study,
    units,
    wait_for,
)
from support.studies import BIN, quasi, run_study


@contextlib.contextmanager
def cluster(workers):
    port = free_port()
    address, local = (
        f"tcp://127.0.0.1:{port}",
        ["--host", "127.0.0.1", "--no-dashboard", "--dashboard-address", "127.0.0.1:0"],
    )
    with contextlib.ExitStack() as stack:
        stack.enter_context(background(BIN / "dask", "scheduler", "--port", port, *local))
        command = [BIN / "dask", "worker", address, "--nthreads", 1, "--no-nanny", *local]
        processes = [stack.enter_context(background(*command, "--name", f"w{number}")) for number in range(workers)]
        client = stack.enter_context(Client(address, timeout=120, set_as_default=False))
        client.wait_for_workers(workers, timeout=120)
        yield address, client, processes


@pytest.mark.system
def test_a_cluster_gives_the_local_tables_even_when_a_worker_is_killed(tmp_path):
    frame = units(16_000)
    forest = RandomForestRegressor(10, max_depth=6, random_state=0).fit(
        frame[["x", "age"]], frame["x"] + frame["age"] / 20
    )
    models = {"risk": {"path": "risk.joblib", "features": ["x", "age"]}}
    designs = {"qps": {"deltas": [0.1], "draws": 200}, "comonotone": {"bandwidth": 0.5, "draws": 50}}
    rule = {"sql": "risk >= 2", "inputs": ["x", "age"], "models": models}
    study = small_study(tmp_path / "study", {"v1": frame}, rule=rule, designs=designs)
    joblib.dump(forest, study / "risk.joblib")
    log, scored = tmp_path / "log", study / "results" / "tables" / "scores"
    with (
        cluster(2) as (address, client, workers),
        background(BIN / "quasi", "run", study, "--dask", address, log=log) as run,
    ):
        wait_for(lambda: any(scored.glob("*.parquet")) or run.poll() is not None, pause=0.005)
        workers[0].kill()
        blocks_at_the_kill = len(list(scored.glob("*.parquet")))
        assert run.wait() == 0, log.read_text()
        assert len(client.nthreads()) == 1
        computed = client.run_on_scheduler(
            lambda dask_scheduler: dask_scheduler.task_prefixes["call"].state_counts["memory"]
        )
    blocks = len(revision(study).stored("scores").files)
    assert blocks_at_the_kill < blocks < computed  # the rest were blocks of bootstrap draws
    assert_same_tables(revision(study).tables, run_study(study, results=tmp_path / "local"))


@pytest.mark.system
def test_a_scheduler_that_cannot_be_reached_is_named(tmp_path):
    address = f"tcp://127.0.0.1:{free_port()}"
    assert f"{address} can't be reached" in quasi("run", small_study(tmp_path), "--dask", address, status=2).stderr


@pytest.fixture
def bucket(monkeypatch, tmp_path):
    port = free_port()
    settings = {
        "AWS_ENDPOINT_URL": f"http://127.0.0.1:{port}",
        "AWS_ACCESS_KEY_ID": "dummy",
        "AWS_SECRET_ACCESS_KEY": "dummy",
        "AWS_DEFAULT_REGION": "us-east-1",
        "AWS_EC2_METADATA_DISABLED": "true",
        "NO_PROXY": "127.0.0.1",
    }
    for name, value in settings.items():
        monkeypatch.setenv(name, value)
    with background(BIN / "moto_server", "--host", "127.0.0.1", "--port", port):
        wait_for(lambda: is_listening(port))
        root = location("s3://studies", tmp_path)
        root.fs.mkdir("studies")
        yield root


@pytest.mark.system
def test_object_storage_gives_the_same_tables_and_survives_a_kill(tmp_path, bucket):
    assert [write_new(bucket / "once", content) for content in (b"first", b"second")] == [True, False]
    expected = run_study(small_study(tmp_path / "local", {"Q1, 2020": units()}))
    study = small_study(tmp_path / "remote", {}, data="s3://studies/data", results="s3://studies/results")
    (bucket / "data" / "Q1, 2020" / "units.csv").write_text(units().to_csv(index=False))
    for flag in ("--data", "--results"):
        assert "s3://typo/x" in (told := quasi("run", study, flag, "s3://typo/x", status=2).stderr)
        assert "bucket doesn't exist" in told
    quasi("run", study)
    assert_same_tables(revision(study).tables, expected)

    edit(study, rule={"sql": "x >= 0.5", "inputs": ["x"]})
    log = tmp_path / "log"
    with background(BIN / "quasi", "run", study, log=log):
        wait_for(lambda: "designs/qps: computing" in log.read_text(), pause=0.01)
    assert revision(study).manifest.revision == 1
    assert_same_tables(revision(study).tables, expected)
    run_study(study)
    assert [(each.revision, each.problems) for each in verify(open_project(study), report=print)] == [
        ("Q1, 2020@1", []),
        ("Q1, 2020@2", []),
    ]


def test_a_url_with_one_slash_is_not_taken_for_a_local_folder(tmp_path):
    with pytest.raises(InputError, match="two slashes"):
        run_study(small_study(tmp_path, results="s3:/studies/results"))
