"""The Dagster resources and partitions of a study."""

from datetime import datetime
from typing import Any

import dagster as dg
import pandas as pd

from dagster_quasi.assets.metadata import STEP_KEY
from dagster_quasi.assets.revisions import open_revision
from dagster_quasi.assets.store.tables import Workspace, to_frame
from dagster_quasi.assets.study.loading import Project
from dagster_quasi.assets.vintages.folders import in_order, list_vintages


class DaskCluster(dg.ConfigurableResource):
    """Where blocks of scores and of bootstrap draws are computed: on this Dask scheduler, or with none, in the step."""

    address: str | None = None


def cluster_key(study: str) -> str:
    return f"{study}_dask"


def tables_key(study: str) -> str:
    return f"{study}_tables"


def vintage_partitions(project: Project) -> dg.DynamicPartitionsDefinition:
    class Vintages(dg.DynamicPartitionsDefinition):
        """Also accepts a folder that the sensor hasn't registered yet, so `dg launch` works on a new instance."""

        def get_partition_keys(
            self, current_time: datetime | None = None, dynamic_partitions_store: Any = None
        ) -> list[str]:
            registered = super().get_partition_keys(current_time, dynamic_partitions_store)
            return in_order({*registered, *list_vintages(project)}, project.vintage_order)

        def has_partition_key(
            self, partition_key: str, current_time: datetime | None = None, dynamic_partitions_store: Any = None
        ) -> bool:
            return partition_key in list_vintages(project) or super().has_partition_key(
                partition_key, current_time, dynamic_partitions_store
            )

    return Vintages(name=partitions_name(project))


def partitions_name(project: Project) -> str:
    return f"{project.name}_vintages"


def latest_materialization(
    instance: dg.DagsterInstance, key: dg.AssetKey, vintage: str | None = None
) -> dg.EventLogRecord | None:
    wanted = dg.AssetRecordsFilter(asset_key=key, asset_partitions=[vintage] if vintage else None)
    return next(iter(instance.fetch_materializations(wanted, limit=1).records), None)


class _TableLoader(dg.IOManager):
    """Hands a study's tables to the user's own assets. The steps store their tables themselves."""

    def __init__(self, project: Project, instance: dg.DagsterInstance | None) -> None:
        self._project, self._instance = project, instance

    def handle_output(self, context: dg.OutputContext, obj: Any) -> None:
        return None

    def load_input(self, context: dg.InputContext) -> Any:
        """Of several vintages, load the latest that has been materialized."""
        project, step = self._project, "/".join(context.asset_key.path[1:])
        vintages = in_order(context.asset_partition_keys if context.has_asset_partitions else [], project.vintage_order)
        for vintage in reversed(vintages):
            if (table := self._materialized(context.asset_key, vintage)) is not None:
                return table
        revision = open_revision(project, vintages[0] if len(vintages) == 1 else None)
        return revision.tables.get(step, revision.tables)

    def _materialized(self, key: dg.AssetKey, vintage: str) -> pd.DataFrame | None:
        event = self._instance and latest_materialization(self._instance, key, vintage)
        step_key = event and event.asset_materialization and event.asset_materialization.metadata.get(STEP_KEY)
        record = self._project.store.finished_step(str(step_key.value)) if step_key else None
        if record is None or (table := record.main_table) is None:
            return None
        with Workspace(self._project.store) as workspace:
            return to_frame(workspace.arrow(table))


def table_loader(project: Project) -> dg.IOManagerDefinition:
    return dg.IOManagerDefinition(lambda context: _TableLoader(project, context.instance))
