"""The code location of `workspace.yaml` and `quasi ui`: the studies in `QUASI_STUDIES`, else the demo."""

import os
from pathlib import Path

import dagster as dg

from dagster_quasi.pipelines.definitions import study_definitions

DEMO_FOLDER = "quasi-demo"


def _studies() -> list[str]:
    if named := os.environ.get("QUASI_STUDIES"):
        listed = [named] if Path(named).exists() else named.replace(",", os.pathsep).split(os.pathsep)
        return [study.strip() for study in listed if study.strip()]
    from dagster_quasi.pipelines.demo import ensure_demo

    ensure_demo(Path(DEMO_FOLDER))
    return [DEMO_FOLDER]


defs = dg.Definitions.merge(
    *(
        study_definitions(
            study,
            data=os.environ.get("QUASI_DATA") or None,
            results=os.environ.get("QUASI_RESULTS") or None,
            dask=os.environ.get("QUASI_DASK") or None,
        )
        for study in _studies()
    ),
    dg.Definitions(),
)
