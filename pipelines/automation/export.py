"""Keeping the latest aggregate tables where dashboards read them. They are replaced whole, or not at all."""

import ctypes
import json
import shutil
import uuid
from pathlib import Path

import pandas as pd
from filelock import FileLock

from dagster_quasi.assets.failures import Unavailable
from dagster_quasi.assets.store.locations import Location, write_bytes
from dagster_quasi.assets.store.records import Manifest, digest
from dagster_quasi.assets.study.loading import Project
from dagster_quasi.assets.vintages.revisions import Revision, open_revision
from dagster_quasi.estimation.errors import InputError
from dagster_quasi.pipelines.display.records import write_csv

CONTENTS = "export.json"
_PUBLISHED = "The results are published, and the export is as it was."
_HERE, _EXCHANGE = -100, 2  # Linux's AT_FDCWD and RENAME_EXCHANGE


def export(project: Project) -> Manifest:
    """Export the latest vintage's latest revision."""
    try:
        return _export(project)
    except InputError as error:
        raise error.but(remedy=f"{error.remedy} {_PUBLISHED}".strip()) from None
    except Unavailable as error:
        raise Unavailable(f"{error} {_PUBLISHED}") from None


def _export(project: Project) -> Manifest:
    """The revision is chosen under a lock, so a slow run can't put back an older."""
    options, base = project.study.export, project.file.parent
    assert options is not None
    if options.folder:
        folder = (base / Path(options.folder.replace("\\", "/")).expanduser()).resolve()
        folder.parent.mkdir(parents=True, exist_ok=True)
        with FileLock(folder.with_name(f".{folder.name}.lock")):
            latest = open_revision(project)
            _replace_folder(folder, latest)
    else:
        from dagster_quasi.pipelines.automation import warehouse  # SQLAlchemy is slow to load
        from dagster_quasi.pipelines.automation.databases import database

        with database(str(options.connection), "export", base) as connection:
            warehouse.lock(connection)
            latest = open_revision(project)
            warehouse.replace_tables(connection, options.schema_name, latest.manifest, _aggregates(latest))
            connection.commit()
    write_bytes(_receipt(project), _identity(project, latest.manifest).encode())
    return latest.manifest


def is_exported(project: Project) -> bool:
    """Say whether the export is up to date, as far as the results folder knows."""
    if project.study.export is None:
        return True
    receipt = _receipt(project)
    return receipt.exists() and receipt.read_text() == _identity(project, open_revision(project).manifest)


def _receipt(project: Project) -> Location:
    return project.results / "exports" / project.name


def _identity(project: Project, manifest: Manifest) -> str:
    return digest([project.study.export, manifest.label, manifest.fingerprint])


def _aggregates(revision: Revision) -> dict[str, pd.DataFrame]:
    manifest = revision.manifest
    return {
        name.replace("/", "_"): revision.tables[name].assign(vintage=manifest.vintage, revision=manifest.revision)
        for name, table in manifest.tables.items()
        if not table.per_unit
    }


def _replace_folder(folder: Path, revision: Revision) -> None:
    manifest, tables = revision.manifest, _aggregates(revision)
    files = sorted(f"{name}.{kind}" for name in tables for kind in ("csv", "parquet"))
    contents = manifest.model_dump(include={"study", "vintage", "revision", "published_at"}) | {"files": files}
    present = {file.name for file in folder.iterdir() if not file.name.startswith(".")} if folder.exists() else set()
    before = json.loads((folder / CONTENTS).read_bytes()) if CONTENTS in present else {}
    if others := present - {CONTENTS, *(before.get("files", []) if before.get("study") == manifest.study else [])}:
        problem = f"{folder} holds {min(others)}, which this study didn't export, and would be replaced whole."
        raise InputError(problem, "Give the export a folder of its own.", key="export.folder")
    for left in folder.parent.iterdir():  # by a killed export
        if left.name.startswith(f".{folder.name}.") and left.name.endswith(".part"):
            shutil.rmtree(left, ignore_errors=True)
    if before == contents and present > set(files):
        return
    staged = _beside(folder)
    staged.mkdir()
    try:
        for name, frame in tables.items():
            frame.to_parquet(staged / f"{name}.parquet", index=False)
            with (staged / f"{name}.csv").open("w", encoding="utf-8", newline="") as stream:
                write_csv(list(frame.columns), frame.astype(object).to_dict("records"), stream)
        (staged / CONTENTS).write_text(json.dumps(contents, indent=1))
        _swap(staged, folder)
    finally:
        shutil.rmtree(staged, ignore_errors=True)


def _beside(folder: Path) -> Path:
    return folder.with_name(f".{folder.name}.{uuid.uuid4().hex}.part")


def _swap(staged: Path, folder: Path) -> None:
    """Linux exchanges two folders in one step. Elsewhere there is a moment with no folder, but never a mixed one."""
    if not folder.exists():
        staged.rename(folder)
        return
    shutil.copymode(folder, staged)
    try:
        if ctypes.CDLL(None).renameat2(_HERE, bytes(staged), _HERE, bytes(folder), _EXCHANGE) == 0:
            return
    except (AttributeError, OSError, TypeError):
        pass
    old = folder.rename(_beside(folder))
    staged.rename(folder)
    old.rename(staged)
