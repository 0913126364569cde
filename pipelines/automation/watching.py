"""One look at a study's inputs. Signatures, which are cheap, say when to look closer; contents say whether to run."""

from collections.abc import Callable
from functools import cached_property
from typing import Any

import dagster as dg

from dagster_quasi.assets.asset_sources import upstream_keys
from dagster_quasi.assets.resources import latest_materialization
from dagster_quasi.assets.store.locations import signature
from dagster_quasi.assets.store.originals import content_of
from dagster_quasi.assets.store.records import digest
from dagster_quasi.assets.study.loading import Project
from dagster_quasi.assets.vintages.folders import is_partition_name, list_vintages, matches, patterns
from dagster_quasi.assets.vintages.listing import DataFile, Listing
from dagster_quasi.assets.vintages.snapshot import result_settings
from dagster_quasi.estimation.errors import InputError


class Inputs:
    def __init__(self, loaded: Project, instance: dg.DagsterInstance) -> None:
        """`loaded` is the study as Dagster's definitions have it."""
        self.project, self._loaded, self._instance = loaded.reloaded(), loaded, instance
        self._listing = Listing(self.project)
        self.vintages = list_vintages(self.project, self._listing)
        self._marks: dict[tuple[str, str | None], str] = {}

    def exist(self, vintage: str) -> bool:
        if not is_partition_name(vintage):
            raise InputError("this name can't be a Dagster partition; rename the folder")
        from_files = any(map(patterns, self.project.study.sources.values()))
        return all(self._upstream_events.values()) and (not from_files or bool(self._own(vintage)))

    @property
    def are_all_files(self) -> bool:
        """Only then can the store tell whether a vintage is up to date."""
        return all(map(patterns, self.project.study.sources.values()))

    @property
    def needs_reload(self) -> bool:
        return set(self._loaded.plan.nodes) != set(self.project.plan.nodes)

    def signature(self, vintage: str) -> str:
        # Any file of the vintage's own counts as movement, so that a download under another name is waited for.
        own = [(file.name, file.signature) for file in self._own(vintage)]
        inherited = self._layers(vintage, "signature", lambda file: file.signature)
        return digest([self._besides_files, own, inherited, list(map(signature, self._models))])

    def content(self, vintage: str) -> str:
        own = [file.name for file in self._own(vintage)]
        inherited = self._layers(vintage, "content", lambda file: content_of(file.location))
        return digest([self._besides_files, own, inherited, list(map(content_of, self._models))])

    def _own(self, vintage: str) -> list[DataFile]:
        return self._listing.files(vintage if self._listing.folders else None)

    def _layers(self, vintage: str, kind: str, mark: Callable[[DataFile], Any]) -> list[str]:
        """Sum up the files that the vintage may read. Each folder is gone through once a look."""
        folders = self.vintages[: self.vintages.index(vintage) + 1] if self._listing.folders else []
        sources = self.project.study.sources.values()
        for folder in (None, *folders):
            if (kind, folder) not in self._marks:
                files = (file for file in self._listing.files(folder) if any(matches(file.name, s) for s in sources))
                self._marks[kind, folder] = digest([folder, [(file.name, mark(file)) for file in files]])
        return [self._marks[kind, folder] for folder in (None, *folders)]

    @cached_property
    def _besides_files(self) -> str:
        study = self.project.study
        # A run can fail on definitions that are older than the study file, and must come again once they are reloaded.
        definitions = [list(self._loaded.plan.nodes), self._loaded.study.export is None]
        return digest(
            [result_settings(study), self.project.plan.methods, definitions, study.export, self._upstream_events]
        )

    @cached_property
    def _models(self) -> list[Any]:
        files = (self.project.file.parent / path for path in self.project.study.model_paths.values())
        return [file for file in files if file.is_file()]

    @cached_property
    def _upstream_events(self) -> dict[str, int | None]:
        keys = upstream_keys(self.project.study)
        events = {name: latest_materialization(self._instance, key) for name, key in keys.items()}
        return {name: event.storage_id if event else None for name, event in events.items()}
