"""Which layouts a revision's tables get in print."""

from dagster_quasi.assets.revisions import Revision
from dagster_quasi.pipelines.display.layouts import (
    Layout,
    balance_layout,
    estimates_layout,
    plain_layout,
    qps_layout,
    summary_layout,
)


def paper_layouts(revision: Revision, table: str) -> list[Layout]:
    frame, settings = revision.tables[table], revision.manifest.snapshot.settings
    cluster = settings.get("cluster")
    named = [column for column in ("outcome", "covariate", "variable") if column in frame and table != "panel"]
    frame = frame.assign(**{column: frame[column].map(revision.label, na_action="ignore") for column in named})
    if table == "summary":
        return [summary_layout(frame, list(map(revision.label, settings["outcomes"])))]
    if table == "balance" and len(frame):
        return [balance_layout(frame, revision.tables.get("tests"), cluster)]
    if table != "estimates":
        return [plain_layout(table.replace("_", " ").capitalize(), frame)]
    return [
        qps_layout(rows, revision.label(str(revision.study.treatment_column)), cluster)
        if design == "qps"
        else estimates_layout(f"Estimated effects: {design}", rows, revision.level)
        for design, rows in frame.groupby("design", sort=False)
    ]
