"""One look at the data folder. In object storage it is a single listing, however many vintages there are."""

from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass, field
from functools import cached_property
from pathlib import Path
from typing import Any

from dagster_quasi.assets.store.locations import Location, children, signature
from dagster_quasi.assets.study.loading import Project

MAX_FOLDER_DEPTH = 8


@dataclass(frozen=True)
class DataFile:
    name: str  # relative to its vintage's folder
    vintage: str | None  # None for a loose file in `data`
    location: Location
    listed_signature: str | None = field(default=None, compare=False)

    @property
    def signature(self) -> str:
        return self.listed_signature or signature(self.location)


class Listing:
    def __init__(self, project: Project) -> None:
        self._project = project
        self._files: dict[str | None, list[DataFile]] = {}

    @cached_property
    def folders(self) -> list[str]:
        data = self._project.data
        if isinstance(data, Path):
            names = [child.name for child in children(data) if not _is_hidden(child.name) and child.is_dir()]
        else:
            names = [name for name in self._objects if name is not None]
        return [name for name in names if str(data / name) != str(self._project.results)]

    def files(self, vintage: str | None) -> list[DataFile]:
        """Return a vintage's own files, or with None the loose ones. Unfinished downloads are listed."""
        data = self._project.data
        if vintage not in self._files:
            if not isinstance(data, Path):
                found = self._objects.get(vintage, [])
            elif vintage is None:
                loose = (child for child in children(data) if not _is_hidden(child.name) and child.is_file())
                found = [DataFile(child.name, None, child) for child in loose if child != self._project.file]
            else:
                found = list(_walk(data / vintage, vintage, ""))
            self._files[vintage] = found
        return self._files[vintage]

    @cached_property
    def _objects(self) -> dict[str | None, list[DataFile]]:
        data: Any = self._project.data
        found: dict[str | None, list[DataFile]] = {}
        for path, about in sorted(self._remote_entries().items(), key=lambda entry: entry[0].split("/")):
            *folders, name = path.removeprefix(data.path.rstrip("/")).lstrip("/").split("/")
            if about["type"] == "directory":
                folders, name = [*folders, name] if name else folders, ""
            if any(map(_is_hidden, folders[:1])):
                continue
            files = found.setdefault(folders[0] if folders else None, [])
            if name and len(folders) <= MAX_FOLDER_DEPTH + 1 and not any(map(_is_hidden, [*folders, name])):
                mark = about.get("ETag") and f"{about['size']}-{about['ETag']}"
                inner, vintage = "/".join([*folders[1:], name]), folders[0] if folders else None
                files.append(DataFile(inner, vintage, data.joinpath(*folders, name), mark))
        return found

    def _remote_entries(self) -> dict[str, dict[str, Any]]:
        data: Any = self._project.data
        results, roots = str(self._project.results), [data]
        if results.startswith(str(data).rstrip("/") + "/"):  # which has far more objects than the data
            roots = [child for child in children(data) if str(child) != results]
        entries: dict[str, dict[str, Any]] = {}
        for root in roots:
            with suppress(FileNotFoundError):
                entries |= data.fs.find(root.path, withdirs=True, detail=True)
        if not entries:
            children(data)  # refuses a bucket that doesn't exist
        return entries


def _walk(folder: Path, vintage: str, prefix: str) -> Iterator[DataFile]:
    for child in children(folder):
        if _is_hidden(child.name):
            continue
        if not child.is_dir():
            yield DataFile(prefix + child.name, vintage, child)
        elif prefix.count("/") < MAX_FOLDER_DEPTH:
            yield from _walk(child, vintage, f"{prefix}{child.name}/")


def _is_hidden(name: str) -> bool:
    return name.startswith((".", "~$")) or name.lower() in ("__macosx", "__pycache__", "thumbs.db", "desktop.ini")
