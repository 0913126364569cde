"""What became of the runs of a vintage, as Dagster's instance recorded it."""

from dataclasses import dataclass
from typing import Literal

import dagster as dg

PARTITION_TAG, PRIORITY_TAG = "dagster/partition", "dagster/priority"


@dataclass(frozen=True)
class Attempt:
    number: int  # rises with each run of the instance
    run_id: str
    outcome: Literal["not launched", "running", "success", "cancelled", "bad input", "fault"]
    ended: float = 0
    reason: str = ""  # fit for a log
    gate: str = ""


def latest_run(instance: dg.DagsterInstance, job: str, vintage: str) -> dg.RunRecord | None:
    """Return the vintage's last run, whoever started it."""
    return next(iter(instance.get_run_records(dg.RunsFilter(job_name=job, tags={PARTITION_TAG: vintage}), 1)), None)


def is_waiting(run: dg.DagsterRun) -> bool:
    """Say whether a run of the sensor or the schedule, which is of the whole study, is still in the queue."""
    return run.status == dg.DagsterRunStatus.QUEUED and PRIORITY_TAG in run.tags


def latest_attempt(instance: dg.DagsterInstance, job: str, vintage: str) -> Attempt | None:
    record = latest_run(instance, job, vintage)
    if record is None:
        return None
    run, number = record.dagster_run, record.storage_id
    if run.status == dg.DagsterRunStatus.NOT_STARTED:
        return Attempt(number, run.run_id, "not launched")
    if not run.is_finished:
        return Attempt(number, run.run_id, "running")
    if not run.is_failure:
        return Attempt(number, run.run_id, "success" if run.is_success else "cancelled")
    ended = record.end_time or record.update_timestamp.timestamp()
    for each in instance.get_records_for_run(run.run_id, of_type=dg.DagsterEventType.STEP_FAILURE).records:
        event = each.event_log_entry.dagster_event
        if event and (failure := event.step_failure_data.user_failure_data):
            marks = {key: value.value for key, value in failure.metadata.items()}
            lasting = marks.get("bad_input")
            reason, gate = str(failure.description), str(marks.get("gate", ""))
            return Attempt(number, run.run_id, "bad input" if lasting else "fault", ended, reason, gate)
    return Attempt(number, run.run_id, "fault", ended, f"its process ended, or met an error: see run {run.run_id[:8]}.")


def run_request(vintage: str, age: int, run_config: dict | None, run_key: str | None = None) -> dg.RunRequest:
    """`age` is 0 for the newest vintage. Older ones wait for it, and for the instance's other jobs."""
    return dg.RunRequest(run_key, run_config, {PRIORITY_TAG: str(-age)}, partition_key=vintage)
