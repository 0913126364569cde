"""Matching the columns that a study names to those that its panel has, and refusing any that weren't read for sure."""

from collections.abc import Iterable, Mapping, Sequence

from dagster_quasi.assets.steps.step import Step
from dagster_quasi.assets.store.records import StepRecord
from dagster_quasi.estimation.errors import InputError, suggestion

NUMERIC_KEYS = ("outcomes", "balance", "controls", "weights", "treatment", "rule.inputs")


def find_column(name: str, columns: Iterable[str]) -> str | None:
    """Match a name as SQL does, ignoring letter case."""
    return next((column for column in columns if column.lower() == name.lower()), None)


def unsettled(sources: Mapping[str, StepRecord], kind: str, origins: Iterable[Sequence[str]]) -> str | None:
    """Return the reader's refusal of the first (source, column) of `origins` that is `ambiguous` or `not_numeric`."""
    for source, column in origins:
        messages = sources[source].notes.get(kind, {})
        if found := find_column(column, messages):
            return str(messages[found])
    return None


class PanelColumns:
    def __init__(self, panel: StepRecord, sources: Mapping[str, StepRecord], decided: Sequence[str]) -> None:
        self._types = panel.tables["panel"].columns
        self._origins: dict[str, list[list[str]]] = panel.notes.get("origins", {})
        self._repeated: list[str] = panel.notes.get("repeated_columns", [])
        self._sources, self._decided = sources, decided

    def validate(self, steps: Sequence[Step]) -> None:
        for step in steps:
            for key, names in step.columns.items():
                for name in names:
                    self._validate(key, name)

    def _validate(self, key: str, name: str) -> None:
        if find_column(name, self._decided):
            return
        column = find_column(name, self._types)
        if column is None:
            known = [*self._types, *self._decided]
            raise InputError(f"{key}: the panel has no column {name!r}. {suggestion(name, known)}")
        if name.lower() in self._repeated:
            raise InputError(
                f"{key}: the panel has two columns called {name!r}. Rename one, or use SELECT * REPLACE (...)."
            )
        refusal = unsettled(self._sources, "ambiguous", self._origins.get(column, []))
        if refusal := refusal or (key in NUMERIC_KEYS and self._text_refusal(column)) or None:
            raise InputError(refusal)

    def explain(self, step: Step, error: InputError) -> str | None:
        """If a step failed on a column of numbers mixed with text, return the reader's message, which has the line."""
        for key, names in step.columns.items():
            for name in names if key != "cluster" else ():
                column = find_column(name, self._types)
                blamed = any(word in str(error) for word in (repr(name), "VARCHAR", "convert string"))
                if column and blamed and (refusal := self._text_refusal(column)):
                    return refusal
        return None

    def _text_refusal(self, column: str) -> str | None:
        is_text = "string" in self._types[column]
        return unsettled(self._sources, "not_numeric", self._origins.get(column, [])) if is_text else None
