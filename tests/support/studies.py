"""Write small studies, and run them as a user would."""

import json
import os
import shutil
import subprocess
import sys
from pathlib import Path

import pandas as pd
import yaml

REPOSITORY = Path(__file__).parents[2]
BIN = Path(sys.executable).parent
FOLDERS = ("assets", "estimation", "pipelines")


def copy_project(target, *others):
    """Copy what a build needs, and some `others`, as a clone without symbolic links would have them."""
    for name in (*FOLDERS, "src", "pyproject.toml", "README.md", "LICENSE", *others):
        if (REPOSITORY / name).is_dir():
            litter = shutil.ignore_patterns("__pycache__", "*.egg-info", *(FOLDERS if name == "src" else ()))
            shutil.copytree(REPOSITORY / name, target / name, ignore=litter)
        else:
            shutil.copy(REPOSITORY / name, target)


def write_study(folder, frame=None, **keys):
    """Write `study.yaml` from keyword arguments and, if given, the one source's data. Return the folder."""
    (folder / "data").mkdir(parents=True, exist_ok=True)
    if frame is not None:
        frame.to_parquet(folder / "data" / "units.parquet", index=False)
    study = {"name": "test", "sources": {"units": {"files": "units.*"}}, **keys}
    (folder / "study.yaml").write_text(yaml.safe_dump(study, sort_keys=False, allow_unicode=True), encoding="utf-8")
    return folder


def quasi(*arguments, status=0, env=None, cwd=None):
    """Run the installed command in a new process, and check its exit status."""
    done = subprocess.run(
        [BIN / "quasi", *map(str, arguments)],
        capture_output=True,
        text=True,
        env={**os.environ, **(env or {})},
        cwd=cwd,
    )
    assert done.returncode == status, f"exit {done.returncode}\n{done.stdout}\n{done.stderr}"
    assert "Traceback" not in done.stderr, done.stderr
    return done


def show(study, table, *arguments):
    """Return a result table as `quasi show` prints it."""
    printed = quasi("show", study, table, "--format", "json", *arguments).stdout
    return pd.DataFrame(json.loads(printed))


def run_study(study, **folders):
    """Run every vintage's steps in this process, without Dagster, and return the latest revision's tables by name.

    It takes a fraction of the time of `quasi run`, and bad input raises `InputError`.
    """
    from dagster_quasi.assets.study.loading import load_study
    from dagster_quasi.assets.vintages.folders import list_vintages
    from dagster_quasi.assets.vintages.publishing import run_vintage

    project = load_study(study, **folders)
    return [run_vintage(project, vintage) for vintage in list_vintages(project)][-1].tables
