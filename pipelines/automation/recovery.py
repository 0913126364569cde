"""Closing the runs that died with `quasi run` or `ui`. Dagster would count them as under way, and start no others."""

import os
import socket
import sys
from pathlib import Path

import dagster as dg

from dagster_quasi.assets.store.leases import is_alive

PROCESS_TAG = "dagster-quasi/process"
WORKSPACE = "dagster_quasi.pipelines.workspace"
_UNDER_WAY = [dg.DagsterRunStatus.STARTING, dg.DagsterRunStatus.STARTED, dg.DagsterRunStatus.CANCELING]


def process_tags() -> dict[str, str]:
    return {PROCESS_TAG: f"{socket.gethostname()}:{os.getpid()}"}


def close_abandoned_runs(instance: dg.DagsterInstance) -> None:
    """A killed `quasi run` leaves its run marked as started, which would hold a place in the queue for ever."""
    for run in instance.get_runs(dg.RunsFilter(statuses=[dg.DagsterRunStatus.STARTED])):
        host, _, process = run.tags.get(PROCESS_TAG, "").rpartition(":")
        if host == socket.gethostname() and not is_alive(int(process)):
            instance.report_run_failed(run, "The process of this run was killed.")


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
