"""A study's Dagster assets: the snapshot, one for each step, and the revision. They only wire."""

import logging
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from typing import Any

import dagster as dg

from dagster_quasi.assets.asset_sources import AssetSources
from dagster_quasi.assets.failures import BAD_INPUT, describe_failure
from dagster_quasi.assets.metadata import (
    asset_key,
    check_results,
    check_specs,
    figure_metadata,
    snapshot_metadata,
    step_metadata,
)
from dagster_quasi.assets.resources import cluster_key, latest_materialization, partitions_name, tables_key
from dagster_quasi.assets.steps.cluster import cluster_mapper
from dagster_quasi.assets.steps.execution import Execution, NotMaterialized
from dagster_quasi.assets.steps.graph import Node
from dagster_quasi.assets.store.records import RawFile, Snapshot
from dagster_quasi.assets.study.loading import Project, read_study
from dagster_quasi.assets.vintages.checks import SNAPSHOT_CHECKS
from dagster_quasi.assets.vintages.publishing import execution_of, publish
from dagster_quasi.assets.vintages.snapshot import keep_inputs, plan_snapshot

progress = logging.getLogger("dagster_quasi.progress")


def study_asset(
    project: Project, partitions: dg.PartitionsDefinition, name: str, after: Sequence[str] = (), **options: Any
) -> Callable[[Callable[..., Any]], dg.AssetsDefinition]:
    """Return `dg.asset` with what all of a study's assets share. `after` names its upstream steps."""
    deps = [asset_key(project.name, each) for each in after] + options.pop("deps", [])
    return dg.asset(
        key=asset_key(project.name, name),
        deps=deps,
        group_name=project.name,
        partitions_def=partitions,
        io_manager_key=tables_key(project.name),
        **options,
    )


def materialized(version: str, metadata: Mapping[str, Any], checks: Iterable[dg.AssetCheckResult] = ()) -> Any:
    """Assets yield this as `Any`: if one declared a `MaterializeResult`, Dagster would let no other asset load it."""
    return dg.MaterializeResult(metadata=metadata, data_version=dg.DataVersion(version), check_results=list(checks))


@contextmanager
def plain_failures() -> Iterator[None]:
    """Fail with the one message that a user needs, and never retry: the same input would fail again."""
    try:
        yield
    except Exception as error:
        if described := describe_failure(error):
            raise dg.Failure(described[0], allow_retries=described[1] != BAD_INPUT) from error
        raise


def study_assets(project: Project, partitions: dg.PartitionsDefinition) -> list[dg.AssetsDefinition]:
    plan = project.plan
    read = {name for node in plan.nodes.values() for name in plan.dependencies(node)}
    return [
        _snapshot_asset(project, partitions),
        *(_step_asset(project, partitions, node) for node in plan.nodes.values()),
        _revision_asset(project, partitions, [name for name in plan.nodes if name not in read]),
    ]


def _snapshot_asset(project: Project, partitions: dg.PartitionsDefinition) -> dg.AssetsDefinition:
    sources = AssetSources(project)

    @study_asset(
        project,
        partitions,
        "snapshot",
        description="The study and the hashes of its files, fixed for one run.",
        ins=sources.ins(),
        deps=sources.deps(),
        code_version="1",
        check_specs=check_specs(asset_key(project.name, "snapshot"), SNAPSHOT_CHECKS),
    )
    def snapshot(context: dg.AssetExecutionContext, **values: Any) -> Iterator[Any]:
        with plain_failures():
            taken = _take_snapshot(project, context, sources.keep(context, values))
        checks = check_results(taken.vintage, SNAPSHOT_CHECKS, taken.checks)
        yield materialized(taken.fingerprint, snapshot_metadata(taken), checks)

    return snapshot


def _take_snapshot(
    project: Project, context: dg.AssetExecutionContext, asset_files: dict[str, list[RawFile]]
) -> Snapshot:
    current = project.reloaded()
    snapshot = plan_snapshot(current, context.partition_key, asset_files)
    keep_inputs(current, snapshot)
    context.instance.add_dynamic_partitions(partitions_name(project), [snapshot.vintage])
    return project.store.start_run(context.run.run_id, snapshot)


def _execution(project: Project, context: dg.AssetExecutionContext, **options: Any) -> Execution:
    """Resume this run's snapshot. A run of only a few assets takes its own, with the upstream values last seen."""
    store, vintage = project.store, context.partition_key
    snapshot = store.run_snapshot(context.run.run_id, vintage)
    if snapshot is None:
        event = latest_materialization(context.instance, asset_key(project.name, "snapshot"), vintage)
        last = store.run_snapshot(event.event_log_entry.run_id, vintage) if event else None
        snapshot = _take_snapshot(project, context, last.sources if last else {})
        # Values loaded earlier from the user's assets must not pass for fresh ones.
        if not AssetSources(project).ins():
            _record_unselected(context, project, "snapshot", "1", snapshot.fingerprint, snapshot_metadata(snapshot))

    def report(message: str) -> None:
        context.log.info(message)
        progress.info(message)

    return execution_of(None, snapshot, store, project.data, report=report, **options)


def _record_unselected(
    context: dg.AssetExecutionContext, project: Project, name: str, code: str, data: str, metadata: Mapping[str, Any]
) -> None:
    """Tell Dagster of a step that had to run, though the run didn't select its asset."""
    tags = {"dagster/code_version": code, "dagster/data_version": data}
    description = f"Computed for {context.asset_key.to_user_string()}."
    key = asset_key(project.name, name)
    context.log_event(dg.AssetMaterialization(key, description, metadata, context.partition_key, tags))


def _step_asset(project: Project, partitions: dg.PartitionsDefinition, node: Node) -> dg.AssetsDefinition:
    upstream = project.plan.dependencies(node)
    if node.step.reads_snapshot:
        upstream = ["snapshot", *upstream]

    @study_asset(
        project,
        partitions,
        node.name,
        upstream,
        description=node.step.description,
        code_version=node.code_version,
        kinds={"python" if node.design else "duckdb", "parquet"},
        check_specs=check_specs(asset_key(project.name, node.name), node.step.checks),
        required_resource_keys={cluster_key(project.name)},
    )
    def run_step(context: dg.AssetExecutionContext) -> Iterator[Any]:
        cluster = getattr(context.resources, cluster_key(project.name))
        with plain_failures():
            execution = _execution(project, context, mapper=cluster_mapper(cluster.address))
            if node.name not in execution.plan.nodes:
                raise dg.Failure(f"The study no longer has {node.name}. Reload the definitions.", allow_retries=False)
            try:
                record = execution.run(node.name)
            finally:
                for name in (each for each in execution.computed if each != node.name):
                    earlier, made = execution.plan.nodes[name], execution.records[name]
                    metadata = step_metadata(execution, earlier, made)
                    _record_unselected(context, project, name, earlier.code_version, made.key, metadata)
            metadata = step_metadata(execution, execution.plan.nodes[node.name], record)
        if node.design and "estimates" in node.tables:
            try:
                study = read_study(execution.snapshot.study_text, execution.snapshot.study_file)[0]
                metadata |= figure_metadata(execution, study, node.design)
            except Exception as error:  # a picture must not cost the numbers
                context.log.warning(f"The figure could not be drawn: {error!r}")
        yield materialized(record.key, metadata, check_results(context.partition_key, node.step.checks, record.checks))

    return run_step


def _revision_asset(project: Project, partitions: dg.PartitionsDefinition, last: list[str]) -> dg.AssetsDefinition:
    @study_asset(
        project,
        partitions,
        "revision",
        last,
        description="The published revision: a manifest of every table, written once all of them are stored.",
        code_version="1",
    )
    def revision(context: dg.AssetExecutionContext) -> Iterator[Any]:
        with plain_failures():
            execution = _execution(project, context)
            # A run without `snapshot` goes on from the upstream values of an earlier one.
            taken = latest_materialization(context.instance, asset_key(project.name, "snapshot"), context.partition_key)
            if taken and taken.event_log_entry.run_id != context.run.run_id:
                AssetSources(project).require_unchanged_since(context.instance, taken)
            try:
                manifest = publish(project, execution, context.run.run_id, compute=False)
            except NotMaterialized as missing:
                raise dg.Failure(
                    f"Nothing was published, because {missing} is out of date. Materialize all of the study's assets, "
                    "after reloading the definitions if the study has new sources or designs.",
                    allow_retries=False,
                ) from None
        metadata = {
            "revision": manifest.revision,
            "reused": manifest.run_id != context.run.run_id,
            "manifest": dg.MetadataValue.path(str(project.store.manifest_file(manifest.vintage, manifest.revision))),
        }
        yield materialized(manifest.fingerprint, metadata)

    return revision
