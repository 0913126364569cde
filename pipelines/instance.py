"""The Dagster instance that `quasi run` records in and `quasi ui` shows."""

import os
import shutil
import uuid
from pathlib import Path

import dagster as dg

from dagster_quasi.assets.study.loading import Project
from dagster_quasi.pipelines.automation.recovery import close_abandoned_runs
from dagster_quasi.pipelines.quick_sqlite import quick_sqlite

_SETTINGS = """\
telemetry:
  enabled: false
nux:
  enabled: false
# Steps write to the event log; capturing their streams too would start two more processes for each.
compute_logs:
  module: dagster.core.storage.noop_compute_log_manager
  class: NoOpComputeLogManager
concurrency:
  runs:
    max_concurrent_runs: 2
  pools:
    granularity: run
    default_limit: 2
"""


def instance_home(project: Project) -> Path:
    """Return `DAGSTER_HOME` if it is set, else a local instance with the results, which is made if need be."""
    if given := os.environ.get("DAGSTER_HOME"):
        home = Path(given).expanduser().resolve()
        home.mkdir(parents=True, exist_ok=True)
        return home
    # SQLite can't live in object storage.
    home = project.results / "dagster" if isinstance(project.results, Path) else project.file.parent / ".dagster"
    if not home.exists():
        project.store.create()
        _create(home)
    return home


def _create(home: Path) -> None:
    """Build the instance aside and move it in, so that a killed or a rival process never meets half of one."""
    staged = home.with_name(f".{uuid.uuid4().hex}.part")
    staged.mkdir(parents=True)
    try:
        (staged / "dagster.yaml").write_text(_SETTINGS)
        with quick_sqlite(staged), dg.DagsterInstance.from_config(str(staged)) as instance:
            instance.get_runs(limit=1)
        staged.rename(home)
    except OSError:
        if not home.exists():
            raise
    finally:
        shutil.rmtree(staged, ignore_errors=True)


def open_instance(project: Project) -> dg.DagsterInstance:
    instance = dg.DagsterInstance.from_config(str(instance_home(project)))
    close_abandoned_runs(instance)
    return instance
