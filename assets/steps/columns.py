"""Matching the columns that a study names to those that its panel has, and refusing any that weren't read for sure."""

from collections.abc import Iterable, Mapping

from dagster_quasi.assets.preparation.decisions import decided_columns
from dagster_quasi.assets.preparation.reading import flag_hint, source_step_name, unsettled
from dagster_quasi.assets.steps.recording import UNIT_TABLES
from dagster_quasi.assets.steps.step import Step
from dagster_quasi.assets.store.records import StepRecord
from dagster_quasi.assets.store.store import Store
from dagster_quasi.assets.store.tables import Workspace
from dagster_quasi.assets.study.schema import Study
from dagster_quasi.estimation.database import connect, find_column, identifier
from dagster_quasi.estimation.errors import InputError, suggestion

NUMERIC_KEYS = ("outcomes", "balance", "controls", "weights", "treatment", "rule.inputs")


class UnitColumns:
    """The columns with a value for each unit: the panel's, and those that the rule makes."""

    def __init__(self, study: Study, store: Store, records: Mapping[str, StepRecord]) -> None:
        """`records` has the finished steps, the panel among them, and gains `decisions` before any step reads that."""
        self._study, self._store, self._records, panel = study, store, records, records["panel"]
        self._types = panel.tables["panel"].columns
        self._origins: dict[str, list[list[str]]] = panel.notes.get("origins", {})
        self._repeated: list[str] = panel.notes.get("repeated_columns", [])
        self._sources = {name: records[step] for name in study.sources if (step := source_step_name(name)) in records}
        self._decided = decided_columns(study)

    def validate(self, steps: Iterable[Step]) -> None:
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

    def resolve(self, step: Step) -> dict[str, tuple[str, str]]:
        """Return the table and the column there of each name that the step declares, and of the id."""
        decided = self._decided if step.name != "decisions" else []
        resolved = {}
        for key, names in {"id": [self._study.id_column], **step.columns}.items():
            for name in names:
                if column := find_column(name, decided):
                    resolved[name] = ("decisions", column)
                    self._refuse_namesake(key, column)
                elif column := find_column(name, self._types):
                    resolved[name] = ("panel", column)
                else:
                    raise InputError(f"{key}: {name!r} is made by the rule, so the rule can't read it here.")
        return resolved

    def _refuse_namesake(self, key: str, column: str) -> None:
        """The study may name a column that both the panel and the rule have only if the two agree."""
        study, namesake = self._study, find_column(column, self._types)
        by_default = key == "treatment" and not (study.treatment or (study.rule and study.rule.recorded))
        if namesake is None or key not in NUMERIC_KEYS or by_default:
            return
        with Workspace(self._store) as workspace, connect() as connection:
            panel, decisions = (workspace.scan(self._records[name].tables[name]) for name in UNIT_TABLES)
            [(differing,)] = connection.execute(
                f"SELECT count(*) FROM {panel} p POSITIONAL JOIN {decisions} d WHERE "
                f"TRY_CAST(p.{identifier(namesake)} AS DOUBLE) IS DISTINCT FROM "
                f"TRY_CAST(d.{identifier(column)} AS DOUBLE)"
            ).fetchall()
        if differing:
            raise InputError(
                f"{key}: both the panel and the rule have a column {column!r}, and they differ for {differing:,} "
                "units. Rename the panel's, then name the one that you mean."
            )

    def explain(self, step: Step, error: InputError) -> str:
        """If a step failed on how a column was read, say so: the reader's message has the file and the line."""
        message, origins = str(error), []
        for key, names in step.columns.items():
            for name in names if key != "cluster" else ():
                if column := find_column(name, self._types):
                    blamed = any(word in message for word in (repr(name), "VARCHAR", "convert string"))
                    if blamed and (refusal := self._text_refusal(column)):
                        return refusal
                    origins += self._origins.get(column, [])
        return message + flag_hint(self._sources, message, origins)

    def _text_refusal(self, column: str) -> str | None:
        is_text = "string" in self._types[column]
        return unsettled(self._sources, "not_numeric", self._origins.get(column, [])) if is_text else None
