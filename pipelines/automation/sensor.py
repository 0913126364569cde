"""The sensor that turns new and changed files into runs. It goes by content, never by the files' dates."""

import json
import time
from collections.abc import Iterator
from typing import Any

import dagster as dg

from dagster_quasi.assets.asset_sources import upstream_keys
from dagster_quasi.assets.resources import latest_materialization, partitions_name
from dagster_quasi.assets.store.locations import Location, signature
from dagster_quasi.assets.store.records import digest
from dagster_quasi.assets.study.loading import Project
from dagster_quasi.assets.vintages.folders import (
    file_layers,
    is_partition_name,
    list_vintages,
    matches,
    patterns,
)
from dagster_quasi.assets.vintages.snapshot import content_of, is_published, result_settings
from dagster_quasi.estimation.errors import InputError


def vintage_sensor(project: Project, job: Any, run_config: dict[str, Any] | None) -> dg.SensorDefinition:
    options = project.study.sensor

    @dg.sensor(
        name=f"{project.name}_vintages",
        job=job,
        minimum_interval_seconds=options.interval,
        default_status=dg.DefaultSensorStatus.RUNNING if options.enabled else dg.DefaultSensorStatus.STOPPED,
        description="Registers vintages, and runs each whose content changed, once its files have settled.",
    )
    def sensor(context: dg.SensorEvaluationContext) -> dg.SensorResult | dg.SkipReason:
        try:
            current = project.reloaded()
            vintages = list_vintages(current)
        except InputError as error:
            return dg.SkipReason(str(error))
        watched: dict[str, Any] = json.loads(context.cursor or "{}")
        states, requests, reasons, present = {}, [], [], []
        for vintage in vintages:
            state = states[vintage] = watched.get(vintage, {})
            try:
                if not _has_inputs(current, vintage, context.instance):
                    reasons.append(f"{vintage}: no data yet")
                    continue
                present.append(vintage)
                if reason := _reason_to_wait(current, vintage, state, context.instance):
                    reasons.append(f"{vintage}: {reason}")
                else:
                    requests.append(dg.RunRequest(partition_key=vintage, run_config=run_config))
            except (InputError, OSError) as error:  # one vintage's trouble doesn't stop the others
                reasons.append(f"{vintage}: {error}")
        name = partitions_name(project)
        new = [vintage for vintage in present if not context.instance.has_dynamic_partition(name, vintage)]
        return dg.SensorResult(
            run_requests=requests,
            skip_reason=None if requests else "; ".join(reasons),
            dynamic_partitions_requests=[dg.AddDynamicPartitionsRequest(name, new)] if new else [],
            cursor=json.dumps(states),
        )

    return sensor


def _has_inputs(project: Project, vintage: str, instance: dg.DagsterInstance) -> bool:
    if not is_partition_name(vintage):
        raise InputError("this name can't be a Dagster partition; rename the folder")
    if not all(_upstream_events(project, instance).values()):
        return False
    from_files = any(map(patterns, project.study.sources.values()))
    return not from_files or bool(file_layers(project, vintage)[0])


def _reason_to_wait(project: Project, vintage: str, state: dict[str, Any], instance: dg.DagsterInstance) -> str | None:
    """Advance one vintage's `state`, and return why it needs no run now, if it doesn't.

    Signatures, which are cheap, say when to look. Contents are hashed only once the signatures have held still.
    """
    study, layers = project.study, file_layers(project, vintage)
    methods = project.plan.methods
    besides_files = [result_settings(study), methods, _upstream_events(project, instance)]
    inputs = list(_inputs(project, vintage))
    # Any file of the vintage's own counts as movement, so that a download under another name is waited for.
    moving = [*inputs, *(file.location for file in layers[0])]
    seen = digest([besides_files, [(str(file), signature(file)) for file in moving]])
    if seen != state.get("seen"):
        state.update(seen=seen, since=time.time(), judged=False)
        return "waiting for its files to settle"
    if state["judged"]:
        return "unchanged"
    if time.time() - state["since"] < study.sensor.settle:
        return "waiting for its files to settle"
    content = digest([besides_files, [(str(file), content_of(file)) for file in inputs], [f.name for f in layers[0]]])
    # A run that failed on this very content would fail again.
    tried = content == state.get("requested")
    state.update(judged=True, requested=content)
    return "unchanged" if tried or is_published(project, vintage) else None


def _inputs(project: Project, vintage: str) -> Iterator[Location]:
    sources = project.study.sources.values()
    for layer in file_layers(project, vintage):
        yield from (file.location for file in layer if any(matches(file.name, source) for source in sources))
    models = (project.file.parent / path for path in project.study.model_paths.values())
    yield from (file for file in models if file.is_file())


def _upstream_events(project: Project, instance: dg.DagsterInstance) -> dict[str, int | None]:
    events = {name: latest_materialization(instance, key) for name, key in upstream_keys(project.study).items()}
    return {name: event.storage_id if event else None for name, event in events.items()}
