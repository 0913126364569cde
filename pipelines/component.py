"""The study as a component of a `dg` project."""

import os
import re
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Annotated, Any

import dagster as dg
from pydantic import BaseModel

from dagster_quasi.assets.store.locations import location
from dagster_quasi.assets.study.loading import load_study, open_project
from dagster_quasi.assets.wiring import Translation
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


class OpOptions(dg.Model, dg.Resolvable):
    tags: dict[str, Any] | None = None
    pool: str | None = None


class SpecChanges(dg.Model):
    """Each value may be a template over the asset's default `spec`."""

    key: str | None = None
    key_prefix: str | list[str] | None = None
    group_name: str | None = None
    owners: list[str] | str | None = None
    tags: dict[str, str] | str | None = None
    metadata: dict[str, Any] | str | None = None
    description: str | None = None
    automation_condition: str | None = None


def _translation(context: dg.ResolutionContext, given: SpecChanges | str) -> Translation:
    def translate(spec: dg.AssetSpec) -> dg.AssetSpec:
        written = given if isinstance(given, str) else given.model_dump(exclude_none=True)
        changes: Any = context.with_scope(spec=spec).resolve_value(written)
        if isinstance(changes, dg.AssetSpec):
            return changes
        key, prefix = changes.pop("key", spec.key), changes.pop("key_prefix", [])
        key = dg.AssetKey.from_user_string(key) if isinstance(key, str) else key
        prefix = prefix.split("/") if isinstance(prefix, str) else prefix
        return spec.replace_attributes(key=key.with_prefix(prefix), **changes)

    return translate


@dg.scaffold_with(StudyScaffolder)
@dataclass
class StudyComponent(dg.Component, dg.Resolvable):
    """Evaluates a policy's decision rule: the assets, checks, sensor and schedule of one study file.

    `study` is the file or its folder. `data` and `results` replace its folders. Paths start from `defs.yaml`.
    `dask` is the address of a Dask scheduler. `op` has the steps' `tags` and `pool`. `translation` changes the assets.
    """

    study: str
    data: str | None = None
    results: str | None = None
    dask: str | None = None
    op: OpOptions | None = None
    translation: Annotated[Translation, dg.Resolver(_translation, model_field_type=SpecChanges | str)] | None = None

    def get_asset_spec(self, spec: dg.AssetSpec) -> dg.AssetSpec:
        """Return an asset's spec, given the default one. A subclass may override this."""
        return self.translation(spec) if self.translation else spec

    def build_defs(self, context: dg.ComponentLoadContext) -> dg.Definitions:
        base = context.path if context.path.is_dir() else context.path.parent
        data, results = (location(folder, base) if folder else None for folder in (self.data, self.results))
        project, op = load_study(base / self.study, data=data, results=results), self.op or OpOptions()
        return project_definitions(project, self.dask, translation=self.get_asset_spec, op_tags=op.tags, pool=op.pool)
