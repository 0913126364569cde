"""Materializing vintages through Dagster, in this process."""

import dagster as dg

from dagster_quasi.assets.resources import partitions_name
from dagster_quasi.assets.study.loading import Project
from dagster_quasi.pipelines.definitions import job_name, project_definitions
from dagster_quasi.pipelines.instance import open_instance, process_tags

# The caller tells of progress and failures; Dagster's own account goes to its event log.
_QUIET = {"loggers": {"console": {"config": {"log_level": "CRITICAL"}}}}


def materialize(project: Project, vintage: str, dask: str | None = None) -> None:
    """Run one vintage, and raise whatever stopped it."""
    job = project_definitions(project, dask).resolve_job_def(job_name(project))
    with open_instance(project) as instance:
        instance.add_dynamic_partitions(partitions_name(project), [vintage])
        try:
            job.execute_in_process(_QUIET, instance, partition_key=vintage, tags=process_tags())
        except dg.Failure as failure:
            raise failure.__cause__ or failure from None
