"""Designs and source formats, ours and other packages', found through their entry points."""

from collections.abc import Iterator, Mapping
from functools import cached_property
from importlib.metadata import EntryPoint, entry_points
from typing import Generic, TypeVar

from dagster_quasi.assets.designs.base import Design
from dagster_quasi.assets.sources.base import Source
from dagster_quasi.estimation.errors import InputError

Kind = TypeVar("Kind")


class Registry(Mapping[str, type[Kind]], Generic[Kind]):
    """Classes by name. Each is imported when it is asked for, so a broken package harms only studies that use it."""

    def __init__(self, group: str, base: type[Kind]) -> None:
        self._group, self._base = group, base

    @cached_property
    def _entries(self) -> dict[str, dict[str, EntryPoint]]:
        entries: dict[str, dict[str, EntryPoint]] = {}
        for entry in entry_points(group=self._group):
            entries.setdefault(entry.name, {})[entry.value] = entry
        return entries

    def __getitem__(self, name: str) -> type[Kind]:
        entry, *rivals = self._entries[name].values()
        if rivals:
            raise InputError(f"both {entry.value} and {rivals[0].value} are called {name!r}.", "Uninstall one.")
        try:
            found = entry.load()
        except (ImportError, AttributeError) as error:
            raise InputError(f"{entry.value} can't be loaded ({error}).", "Install its package again.") from None
        if not (isinstance(found, type) and issubclass(found, self._base)):
            raise InputError(f"{entry.value} isn't a {self._base.__name__}.", "Tell its package's authors.")
        return found

    def __contains__(self, name: object) -> bool:
        return name in self._entries

    def __iter__(self) -> Iterator[str]:
        return iter(self._entries)

    def __len__(self) -> int:
        return len(self._entries)


DESIGNS = Registry("dagster_quasi.designs", Design)
FORMATS = Registry("dagster_quasi.formats", Source)
