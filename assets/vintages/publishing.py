"""Publishing an execution as a revision."""

from typing import Any

from dagster_quasi.assets.steps.execution import Execution
from dagster_quasi.assets.store.locations import Location
from dagster_quasi.assets.store.records import Manifest, Snapshot
from dagster_quasi.assets.store.store import Store
from dagster_quasi.assets.study.document import parse_document
from dagster_quasi.assets.study.loading import Project, read_study
from dagster_quasi.assets.study.plan import plan_steps
from dagster_quasi.assets.study.schema import Study
from dagster_quasi.assets.vintages.revisions import Revision
from dagster_quasi.assets.vintages.snapshot import changed_during_run, keep_inputs, plan_snapshot


def execution_of(study: Study | None, snapshot: Snapshot, store: Store, data: Location, **options: Any) -> Execution:
    """Prepare to run a snapshot, with `study` or else the one in the snapshot's text."""
    document = parse_document(snapshot.study_text, snapshot.study_file)
    plan = plan_steps(study) if study else read_study(document.text, document.label)[1]
    return Execution(plan=plan, snapshot=snapshot, store=store, data=data, locate=document.locate, **options)


def start_vintage(project: Project, vintage: str, **options: Any) -> Execution:
    snapshot = plan_snapshot(project, vintage)
    keep_inputs(project, snapshot)
    return execution_of(None, snapshot, project.store, project.data, **options)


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
    return Revision(project.store, publish(project, start_vintage(project, vintage)))
