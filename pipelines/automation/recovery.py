"""Closing the runs that died with the last `quasi ui`. Dagster would count them as under way, and start no others."""

import os
import sys
from pathlib import Path

import dagster as dg

WORKSPACE = "dagster_quasi.pipelines.workspace"
_UNDER_WAY = [dg.DagsterRunStatus.STARTING, dg.DagsterRunStatus.STARTED, dg.DagsterRunStatus.CANCELING]


def close_runs_of_dead_server(instance: dg.DagsterInstance, home: Path) -> None:
    """Call before the server starts. Only an instance on SQLite is sure to have no workers on other machines."""
    if not (home / "history" / "runs.db").exists() or not _is_only_server(home):
        return
    for run in instance.get_runs(dg.RunsFilter(statuses=_UNDER_WAY)):
        if run.tags.get("dagster/code_location") != WORKSPACE:
            continue
        if run.status == dg.DagsterRunStatus.CANCELING:
            instance.report_run_canceled(run)
        else:
            instance.report_run_failed(run, "The server of this run was killed.")


def _is_only_server(home: Path) -> bool:
    """Take a lock that lasts as long as this process, through `execve` too."""
    file = os.open(home / "server.lock", os.O_CREAT | os.O_RDWR, 0o666)
    os.set_inheritable(file, True)
    try:
        if sys.platform == "win32":
            import msvcrt

            msvcrt.locking(file, msvcrt.LK_NBLCK, 1)
        else:
            import fcntl

            fcntl.flock(file, fcntl.LOCK_EX | fcntl.LOCK_NB)
    except OSError:
        os.close(file)
        return False
    return True
