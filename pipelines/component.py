"""The study as a component of a `dg` project."""

import os
import re
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path

import dagster as dg
from pydantic import BaseModel

from dagster_quasi.assets.store.locations import location
from dagster_quasi.assets.study.loading import load_study, open_project
from dagster_quasi.estimation.errors import InputError
from dagster_quasi.pipelines.definitions import project_definitions
from dagster_quasi.pipelines.templates import write_template


class StudyScaffoldParams(BaseModel):
    template: str = "threshold"
    study: str | None = None  # an existing study, in place of a new one from the template


class StudyScaffolder(dg.Scaffolder[StudyScaffoldParams]):
    @classmethod
    def get_scaffold_params(cls) -> type[StudyScaffoldParams]:
        return StudyScaffoldParams

    def scaffold(self, request: dg.ScaffoldRequest[StudyScaffoldParams]) -> None:
        try:
            study = self._study(request.target_path, request.params)
        except InputError as error:
            with suppress(OSError):
                request.target_path.rmdir()  # `dg` has just made it, and wouldn't scaffold there again
            raise SystemExit(f"Error: {error}") from None
        dg.scaffold_component(request, {"study": study})

    def _study(self, folder: Path, params: StudyScaffoldParams) -> str:
        """Return the study's path from `folder`, having written it from the template if need be."""
        if params.study:
            open_project(params.study)
            return Path(os.path.relpath(params.study, folder)).as_posix()
        file = write_template(params.template, folder)
        # Named after its folder, so that two studies from one template don't clash.
        name = re.sub(r"^(?=[^A-Za-z])", "study_", re.sub(r"\W", "_", folder.name, flags=re.ASCII))
        text = re.sub(r"(?m)^name: *\w+", f"name: {name}", file.read_text(encoding="utf-8"), count=1)
        file.write_text(text, encoding="utf-8")
        return file.name


@dg.scaffold_with(StudyScaffolder)
@dataclass
class StudyComponent(dg.Component, dg.Resolvable):
    """Evaluates a policy's decision rule: the assets, checks, sensor and schedule of one study file.

    `study` is the file or its folder. `data` and `results` replace its folders. Paths start from `defs.yaml`.
    `dask` is the address of a Dask scheduler.
    """

    study: str
    data: str | None = None
    results: str | None = None
    dask: str | None = None

    def build_defs(self, context: dg.ComponentLoadContext) -> dg.Definitions:
        base = context.path if context.path.is_dir() else context.path.parent
        data, results = (location(folder, base) if folder else None for folder in (self.data, self.results))
        return project_definitions(load_study(base / self.study, data=data, results=results), self.dask)
