"""A study file together with its data and results folders."""

from dataclasses import dataclass
from functools import cached_property, lru_cache
from pathlib import Path

from dagster_quasi.assets.steps.graph import Plan
from dagster_quasi.assets.store.locations import Location, children, location
from dagster_quasi.assets.store.store import Store
from dagster_quasi.assets.study.document import Document, parse_document, read_text
from dagster_quasi.assets.study.plan import plan_steps
from dagster_quasi.assets.study.schema import Study
from dagster_quasi.assets.study.validation import validate_study
from dagster_quasi.estimation.errors import InputError


@dataclass(frozen=True)
class Project:
    """Stored results open from the name and folders alone, so they stay readable while the rest is being edited."""

    file: Path
    document: Document
    data_override: Location | None = None
    results_override: Location | None = None

    @cached_property
    def study(self) -> Study:
        return read_study(self.document.text, self.document.label)[0]

    @cached_property
    def plan(self) -> Plan:
        return read_study(self.document.text, self.document.label)[1]

    @cached_property
    def name(self) -> str:
        name = self.document.values.get("name")
        return name if isinstance(name, str) and name.isidentifier() else self.study.name

    @cached_property
    def data(self) -> Location:
        return self.data_override or self._folder("data")

    @cached_property
    def results(self) -> Location:
        return self.results_override or self._folder("results")

    @cached_property
    def store(self) -> Store:
        return Store(self.results, self.name)

    @property
    def vintage_order(self) -> list[str]:
        listed = self.document.values.get("vintages")
        return listed if isinstance(listed, list) else []

    def reloaded(self) -> "Project":
        """Read the file again: a Dagster deployment lives longer than any one version of it."""
        return load_study(self.file, data=self.data_override, results=self.results_override)

    def _folder(self, key: str) -> Location:
        written = self.document.values.get(key) or key
        text = written if isinstance(written, str) else getattr(self.study, key)
        return location(text.replace("\\", "/"), self.file.parent)


@lru_cache(maxsize=16)
def read_study(text: str, label: str) -> tuple[Study, Plan]:
    """Validate everything that can be known without the data. Each step of a run asks for the same text."""
    document = parse_document(text, label)
    study = validate_study(document)
    try:
        return study, plan_steps(study)
    except InputError as error:
        raise document.locate(error) from None


def open_project(
    study: str | Path, *, data: str | Location | None = None, results: str | Location | None = None
) -> Project:
    """Open a study file, or the one in a folder. `data` and `results` are relative to the working directory."""
    file = _study_file(Path(study).expanduser())
    folders = [None if folder is None else location(folder, Path.cwd()) for folder in (data, results)]
    return Project(file.resolve(), parse_document(read_text(file), str(file)), *folders)


def load_study(
    study: str | Path, *, data: str | Location | None = None, results: str | Location | None = None
) -> Project:
    """Open a study file and validate it."""
    project = open_project(study, data=data, results=results)
    project.study  # noqa: B018 - validates
    return project


def _study_file(path: Path) -> Path:
    if path.is_file():
        return path
    for child in children(path):
        if child.name.lower() in ("study.yaml", "study.yml"):
            return Path(child)
    problem = "has no study.yaml" if path.is_dir() else "doesn't exist"
    raise InputError(f"{path} {problem}. Give a study file or its folder, or start one with `quasi init TEMPLATE DIR`.")
