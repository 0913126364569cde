"""The Dagster resources and partitions of a study."""

from datetime import datetime
from pathlib import Path
from typing import Any

import dagster as dg

from dagster_quasi.assets.study.loading import Project, open_project
from dagster_quasi.assets.vintages.folders import in_order, list_vintages


class DaskCluster(dg.ConfigurableResource):
    """Where blocks of scores and of bootstrap draws are computed: on this Dask scheduler, or with none, in the step."""

    address: str | None = None


def cluster_key(study: str) -> str:
    return f"{study}_dask"


def tables_key(study: str) -> str:
    return f"{study}_tables"


class _Vintages(dg.DynamicPartitionsDefinition):
    """Also accepts a folder that the sensor hasn't registered yet, so `dg launch` works on a new instance."""

    project: Project

    def get_partition_keys(
        self, current_time: datetime | None = None, dynamic_partitions_store: Any = None
    ) -> list[str]:
        registered = super().get_partition_keys(current_time, dynamic_partitions_store)
        return in_order({*registered, *list_vintages(self.project)}, self.project.vintage_order)

    def has_partition_key(
        self, partition_key: str, current_time: datetime | None = None, dynamic_partitions_store: Any = None
    ) -> bool:
        return partition_key in list_vintages(self.project) or super().has_partition_key(
            partition_key, current_time, dynamic_partitions_store
        )


def project_partitions(project: Project) -> dg.DynamicPartitionsDefinition:
    partitions = _Vintages(name=partitions_name(project))
    partitions.project = project
    return partitions


def vintage_partitions(study: str | Path, *, data: str | Path | None = None) -> dg.DynamicPartitionsDefinition:
    """Return a study's partitions, for assets of one's own that have a value for each vintage."""
    return project_partitions(open_project(study, data=data))


def partitions_name(project: Project) -> str:
    return f"{project.name}_vintages"


def latest_materialization(
    instance: dg.DagsterInstance, key: dg.AssetKey, vintage: str | None = None
) -> dg.EventLogRecord | None:
    wanted = dg.AssetRecordsFilter(asset_key=key, asset_partitions=[vintage] if vintage else None)
    return next(iter(instance.fetch_materializations(wanted, limit=1).records), None)
