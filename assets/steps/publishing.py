"""Publishing an execution as a revision."""

from dagster_quasi.assets.revisions import Revision
from dagster_quasi.assets.steps.execution import Execution
from dagster_quasi.assets.store.records import Manifest
from dagster_quasi.assets.study.loading import Project
from dagster_quasi.assets.vintages.snapshot import changed_during_run, keep_inputs, plan_snapshot


def publish(project: Project, execution: Execution, run_id: str | None = None, *, compute: bool = True) -> Manifest:
    """Publish a finished execution, unless its inputs have moved on: then it may stand on a half-copied file."""
    manifest, snapshot = execution.manifest(run_id, compute=compute), execution.snapshot
    present = plan_snapshot(project.reloaded(), snapshot.vintage, snapshot.sources)
    if present.fingerprint != snapshot.fingerprint:
        before = [file for files in snapshot.sources.values() for file in files]
        changed = [file.name for files in present.sources.values() for file in files if file not in before]
        raise changed_during_run(changed[0] if changed else "The study, a model or the set of files")
    return project.store.publish(manifest)


def run_vintage(project: Project, vintage: str) -> Revision:
    """Run and publish a vintage in this process, without Dagster."""
    snapshot = plan_snapshot(project, vintage)
    keep_inputs(project, snapshot)
    execution = Execution(study=project.study, snapshot=snapshot, store=project.store, data=project.data)
    return Revision(project.store, publish(project, execution))
