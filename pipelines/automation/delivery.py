"""The assets and the hook that take results out of the results folder: to the export, and to the webhook."""

from collections.abc import Iterator
from typing import Any

import dagster as dg

from dagster_quasi.assets.study.loading import Project
from dagster_quasi.assets.study_assets import at_work, materialized
from dagster_quasi.assets.vintages.revisions import open_revision
from dagster_quasi.assets.wiring import Wiring
from dagster_quasi.pipelines.automation.alerts import alert_failure, announce, closed_gates
from dagster_quasi.pipelines.automation.attempts import PARTITION_TAG
from dagster_quasi.pipelines.automation.export import export


def delivery_assets(wiring: Wiring) -> Iterator[dg.AssetsDefinition]:
    project = wiring.project
    if project.study.export:

        @wiring.asset("export", ["revision", "report"], description="The latest vintage's aggregates, for dashboards.")
        def exported(context: dg.AssetExecutionContext) -> Iterator[Any]:
            with at_work(project):
                current = project.reloaded()
                latest = export(current) if current.study.export else open_revision(current).manifest
            yield materialized(latest.fingerprint, {"holds": latest.label})

        yield exported
    if project.study.alerts:

        @wiring.asset("alert", ["revision"], description="Tells the webhook of a new revision, once.")
        def alert(context: dg.AssetExecutionContext) -> Iterator[Any]:
            with at_work(project):
                revision = open_revision(project, context.partition_key)
                announce(project.reloaded(), revision, context.log.warning)
            yield materialized(revision.manifest.fingerprint, {"revision": revision.manifest.revision})

        yield alert


def failure_hooks(project: Project) -> set[dg.HookDefinition]:
    @dg.failure_hook(name=f"{project.name}_alert")
    def alert(context: dg.HookContext) -> None:
        run = context.instance.get_run_by_id(context.run_id)
        vintage = run.tags.get(PARTITION_TAG) if run else None
        gate = closed_gates(getattr(context.op_exception, "original", None))
        alert_failure(project, context.run_id, vintage, context.log.warning, step=context.op.name, gate=gate)

    return {alert} if project.study.alerts else set()
