"""Downloading the sources that have a `url`, and opening a dated vintage if any of them changed."""

import json
import tempfile
import uuid
from collections.abc import Callable
from datetime import UTC, datetime
from itertools import count
from pathlib import Path

from dagster_quasi.assets.store.locations import bring, put_file, sha256_of, write_bytes
from dagster_quasi.assets.store.records import digest
from dagster_quasi.assets.study.loading import Project
from dagster_quasi.assets.vintages.folders import (
    file_layers,
    in_order,
    list_vintages,
    matches,
    url_file_name,
    vintage_folders,
)
from dagster_quasi.assets.vintages.snapshot import content_of
from dagster_quasi.estimation.errors import InputError
from dagster_quasi.pipelines.automation.download import download


def fetch(project: Project, report: Callable[[str], None]) -> str | None:
    """Return the new vintage's name, or None if nothing changed. A failure opens no vintage."""
    sources = [name for name, source in project.study.sources.items() if source.url]
    if not sources:
        raise InputError(f"{project.document.label}: no source has a `url`, so there is nothing to fetch.")
    with tempfile.TemporaryDirectory(prefix="quasi-") as folder:
        files: dict[str, Path] = {}
        for name in sources:
            files |= _changed_files(project, name, Path(folder), report)
        return _open_vintage(project, files) if files else None


def _changed_files(project: Project, name: str, folder: Path, report: Callable[[str], None]) -> dict[str, Path]:
    """Return all of a source's files if any has changed, since a vintage replaces a source's files together."""
    source = project.study.sources[name]
    layers = file_layers(project, list_vintages(project)[-1])
    newest = next((found for layer in layers if (found := [f for f in layer if matches(f.name, source)])), [])
    held = {content_of(file.location)[0]: file for file in newest}
    files, changed = {}, False
    for file_name, url in _file_names(project, name).items():
        memo = project.results / "downloads" / f"{digest(url)}.json"
        last = json.loads(memo.read_bytes()) if memo.exists() else {}
        target = files[file_name] = folder / uuid.uuid4().hex
        report(f"{name}: asking for {url}")
        # "Not modified" helps only while the bytes that it refers to are the ones in use.
        validators = download(url, target, last["validators"] if last.get("sha256") in held else {})
        if validators is None:
            bring(held[last["sha256"]].location, target)
            continue
        sha256 = sha256_of(target)
        write_bytes(memo, json.dumps({"sha256": sha256, "validators": validators}).encode())
        changed |= sha256 not in held
    return files if changed else {}


def _file_names(project: Project, name: str) -> dict[str, str]:
    """Name each download so that the source's `files` will find it."""
    source = project.study.sources[name]
    names = {}
    for url in source.url:
        own = url_file_name(url)
        by_pattern = (pattern.replace("*", "").replace("?", "") for pattern in source.files)
        candidates = [own, *(each for stem in by_pattern for each in (f"{stem}-{own}", f"{own}-{stem}", stem))]
        free = [each for each in candidates if each not in names and "/" not in each and matches(each, source)]
        if not free:
            message = f"sources.{name}.url: {own!r} needs a name of its own that `files` matches. List one name a url."
            raise project.document.locate(InputError(message))
        names[free[0]] = url
    return names


def _open_vintage(project: Project, files: dict[str, Path]) -> str:
    existing, today = vintage_folders(project), datetime.now(UTC).date().isoformat()
    vintage = next(name for n in count(1) if (name := today if n == 1 else f"{today}-{n}") not in existing)
    last = in_order([*existing, vintage], project.vintage_order)[-1]
    if last != vintage:
        raise InputError(
            f"A new vintage {vintage} would count as earlier than {last!r}. List the present vintages, in order, under "
            "`vintages:`; any other comes after them."
        )
    # On disk the folder appears at once. Object storage has no such move; there the sensor waits for it to settle.
    on_disk = isinstance(project.data, Path)
    folder = project.data / (f".{uuid.uuid4().hex}.part" if on_disk else vintage)
    for name, file in files.items():
        put_file(file, folder / name)
    if on_disk:
        folder.rename(str(project.data / vintage))
    return vintage
