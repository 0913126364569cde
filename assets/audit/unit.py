"""Why one unit got its decision and its score."""

from collections.abc import Iterator

import pandas as pd

from dagster_quasi.assets.audit.trace import TraceRecord, file_records, revision_record
from dagster_quasi.assets.preparation.decisions import study_rule
from dagster_quasi.assets.revisions import Revision
from dagster_quasi.assets.store.tables import Workspace, to_frame
from dagster_quasi.estimation.database import connect, find_column, identifier, literal
from dagster_quasi.estimation.errors import InputError

_UNIT_TABLES = ("decisions", "scores", "neighbors", "unit_effects")


def trace_unit(revision: Revision, unit: str) -> list[TraceRecord]:
    manifest, id_column = revision.manifest, revision.study.id_column
    with Workspace(revision.store) as workspace:

        def rows_of(table: str, column: str = id_column) -> pd.DataFrame:
            return _rows(workspace, revision, table, column, unit)

        panel = rows_of("panel")
        if panel.empty:
            raise InputError(
                f"--id: the panel of {manifest.label} has no {id_column} {unit!r}. Write it as the panel does, "
                "leading zeros included. The panel's query may also have left it out."
            )
        records = [revision_record(manifest), {"kind": "unit", "id": unit, "values": _records(panel)[0]}]
        records += _conditions(workspace, revision, panel)
        for table, stored in manifest.tables.items():
            if table in _UNIT_TABLES:
                records += [{"kind": table, "values": row} for row in _records(rows_of(table))]
            elif table.count("/") == 2:  # a source's detail, such as the reports and cells behind a hospital
                first = next(iter(stored.columns))
                key = panel[column].iloc[0] if (column := find_column(first, panel.columns)) else unit
                detail = _rows(workspace, revision, table, first, str(key))
                records += [{"kind": "detail", "table": table, "values": row} for row in _records(detail)]
    return [*records, *file_records(manifest)]


def _rows(workspace: Workspace, revision: Revision, table: str, column: str, unit: str) -> pd.DataFrame:
    stored, name = revision.manifest.tables[table], identifier(column)
    is_float = stored.columns[column] == "double"
    same = f"{name} = TRY_CAST({literal(unit)} AS DOUBLE)" if is_float else f"{name}::VARCHAR = {literal(unit)}"
    with connect() as connection:
        return to_frame(connection.sql(f"FROM {workspace.scan(stored)} WHERE {same}").to_arrow_table())


def _records(frame: pd.DataFrame) -> list[TraceRecord]:
    return list(frame.astype(object).where(frame.notna(), None).to_dict("records"))


def _conditions(workspace: Workspace, revision: Revision, panel: pd.DataFrame) -> Iterator[TraceRecord]:
    if revision.study.rule is None:
        return
    models = revision.manifest.snapshot.models
    rule = study_rule(revision.study, lambda name: workspace.model_file(models[name]))
    yield {"kind": "inputs", "values": _records(rule.with_models(rule.table(panel)).to_pandas())[0]}
    for condition, met in (_records(rule.conditions(panel)) or [{}])[0].items():
        yield {"kind": "condition", "condition": condition, "met": met}
