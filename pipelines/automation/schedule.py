"""The study's schedule: a tick fetches the sources that can be fetched, or else runs what is out of date."""

from collections.abc import Iterator
from typing import Any

import dagster as dg

from dagster_quasi.assets.study.loading import Project
from dagster_quasi.assets.study_assets import at_work
from dagster_quasi.assets.vintages.folders import is_partition_name, list_vintages
from dagster_quasi.assets.vintages.snapshot import is_published
from dagster_quasi.pipelines.automation.attempts import run_request
from dagster_quasi.pipelines.automation.delivery import failure_hooks

FETCH_RETRIES = 6


def fetch_job(project: Project) -> dg.JobDefinition:
    """Downloads take longer than a tick may, so they run as a job. The sensor then finds the new vintage."""

    # Bad input isn't tried again.
    retries = dg.RetryPolicy(FETCH_RETRIES, project.study.sensor.retry, dg.Backoff.EXPONENTIAL)

    @dg.op(name=f"{project.name}_download", retry_policy=retries)
    def download(context: dg.OpExecutionContext) -> None:
        from dagster_quasi.pipelines.automation.fetch import fetch  # it loads an HTTP client, which no run needs

        with at_work(project):
            vintage = fetch(project.reloaded(), context.log.info)
        context.log.info(f"Opened vintage {vintage}." if vintage else "Nothing has changed.")

    @dg.job(
        name=f"{project.name}_fetch",
        hooks=failure_hooks(project),
        description="Gets the sources, and opens a vintage if any changed.",
    )
    def fetch_sources() -> None:
        download()

    return fetch_sources


def study_schedule(
    project: Project, job: Any, run_config: dict[str, Any] | None, *, fetches: bool
) -> dg.ScheduleDefinition:
    options = project.study.schedule
    assert options is not None

    def request(context: dg.ScheduleEvaluationContext) -> Iterator[dg.RunRequest]:
        if fetches:
            yield dg.RunRequest(run_config=run_config)
            return
        current = project.reloaded()
        *earlier, latest = filter(is_partition_name, list_vintages(current))
        # The latest always runs: its steps come from the cache, and the run is the record that it was checked.
        vintages = [*(vintage for vintage in earlier if not is_published(current, vintage)), latest]
        for age, vintage in enumerate(reversed(vintages)):
            yield run_request(vintage, age, run_config, run_key=vintage)

    try:
        return dg.ScheduleDefinition(
            name=f"{project.name}_schedule",
            job=job,
            cron_schedule=options.cron,
            execution_timezone=options.timezone,
            execution_fn=request,
            default_status=dg.DefaultScheduleStatus.RUNNING,
        )
    except dg.DagsterInvalidDefinitionError:
        problem, remedy = f"{options.cron!r} isn't a cron line.", "Mondays at 06:00 would be '0 6 * * 1'."
        raise project.document.refusal("schedule.cron", problem, remedy) from None
