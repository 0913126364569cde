"""The IO manager that hands a study's tables to other assets. The steps store their tables themselves."""

from datetime import datetime
from typing import Any

import dagster as dg

from dagster_quasi.assets.metadata import STEP_KEY
from dagster_quasi.assets.resources import latest_materialization
from dagster_quasi.assets.store.records import Manifest, StepRecord
from dagster_quasi.assets.store.tables import Workspace, to_frame
from dagster_quasi.assets.vintages.folders import CURRENT, in_order
from dagster_quasi.assets.vintages.revisions import Revision
from dagster_quasi.assets.wiring import Wiring
from dagster_quasi.estimation.errors import InputError

EACH_VINTAGE = "dagster-quasi/each_vintage"  # an input's metadata: load a mapping by vintage, and not only the latest


class _TableLoader(dg.IOManager):
    def __init__(self, wiring: Wiring, instance: dg.DagsterInstance | None) -> None:
        self._wiring, self._project, self._instance = wiring, wiring.project, instance

    def handle_output(self, context: dg.OutputContext, obj: Any) -> None:
        return None

    def load_input(self, context: dg.InputContext) -> Any:
        project, key = self._project, context.asset_key
        asked = context.asset_partition_keys if context.has_asset_partitions else project.store.vintages()
        vintages = in_order(asked, project.vintage_order)
        if (context.definition_metadata or {}).get(EACH_VINTAGE) and len(vintages) > 1:
            return {vintage: self._load(key, [vintage]) for vintage in vintages}
        return self._load(key, vintages)

    def _load(self, key: dg.AssetKey, vintages: list[str]) -> Any:
        """Load from the latest vintage that has results. `revision` gives all of its published tables, by name."""
        store, step = self._project.store, self._wiring.step(key)
        for vintage in reversed(vintages):
            published = store.latest(vintage)
            record = self._materialized(key, vintage, published) or (published and published.steps.get(step))
            if record and (table := record.main_table):
                with Workspace(store) as workspace:
                    return to_frame(workspace.arrow(table))
            if published and step in ("snapshot", "revision", "report"):
                return Revision(store, published).tables
        raise InputError(
            f"{key.to_user_string()} has no results for vintage {' or '.join(vintages[-3:]) or CURRENT}. "
            "Materialize the study first."
        )

    def _materialized(self, key: dg.AssetKey, vintage: str, published: Manifest | None) -> StepRecord | None:
        """Return what this instance last made, unless a revision has been published since, perhaps by `quasi run`."""
        event = self._instance and latest_materialization(self._instance, key, vintage)
        if not event or (published and datetime.fromisoformat(published.published_at).timestamp() > event.timestamp):
            return None
        step_key = event.asset_materialization and event.asset_materialization.metadata.get(STEP_KEY)
        return self._project.store.finished_step(str(step_key.value)) if step_key else None


def table_loader(wiring: Wiring) -> dg.IOManagerDefinition:
    return dg.IOManagerDefinition(lambda context: _TableLoader(wiring, context.instance))
