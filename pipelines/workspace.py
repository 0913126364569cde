"""The code location of `workspace.yaml` and `quasi ui`: the studies in `QUASI_STUDIES`, else the demo."""

import os
from pathlib import Path
from typing import Any

import dagster as dg

from dagster_quasi.assets.study.loading import load_study
from dagster_quasi.pipelines.definitions import project_definitions

DEMO_FOLDER = "quasi-demo"
# On one machine, starting a process for each step takes longer than most steps do.
_IN_ONE_PROCESS: dict[str, Any] = {"execution": {"config": {"in_process": {}}}}


def _studies() -> list[str]:
    if named := os.environ.get("QUASI_STUDIES"):
        listed = [named] if Path(named).exists() else named.replace(",", os.pathsep).split(os.pathsep)
        return [study.strip() for study in listed if study.strip()]
    from dagster_quasi.pipelines.demo.truth import ensure_demo

    ensure_demo(Path(DEMO_FOLDER))
    return [DEMO_FOLDER]


def _definitions(study: str) -> dg.Definitions:
    data, results, dask = (os.environ.get(f"QUASI_{name}") or None for name in ("DATA", "RESULTS", "DASK"))
    return project_definitions(load_study(study, data=data, results=results), dask, _IN_ONE_PROCESS)


defs = dg.Definitions.merge(dg.Definitions(), *map(_definitions, _studies()))
