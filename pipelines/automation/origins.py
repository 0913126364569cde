"""Where each source was last fetched from. An edit to its `query` changes no file, so a run alone wouldn't notice."""

import json

from dagster_quasi.assets.store.locations import Location, write_bytes
from dagster_quasi.assets.store.records import digest
from dagster_quasi.assets.study.loading import Project


def record_origins(project: Project) -> None:
    write_bytes(_memo(project), json.dumps(_origins(project)).encode())


def edited_since_fetch(project: Project) -> list[str]:
    now = _origins(project)
    then = json.loads(_memo(project).read_bytes()) if now and _memo(project).exists() else {}
    return [name for name in now if then.get(name, now[name]) != now[name]]


def _origins(project: Project) -> dict[str, str]:
    return {name: digest([each.url, each.query]) for name, each in project.study.sources.items() if each.is_fetched}


def _memo(project: Project) -> Location:
    return project.results / "downloads" / f"origins-{project.name}.json"
