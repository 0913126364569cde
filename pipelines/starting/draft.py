"""The study file for a user's table."""

import json
import re
import shutil
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path

import yaml

from dagster_quasi.assets.study.loading import read_study
from dagster_quasi.assets.vintages.folders import is_partition_name
from dagster_quasi.estimation.errors import InputError
from dagster_quasi.estimation.frames import resolve
from dagster_quasi.estimation.rules import Rule
from dagster_quasi.pipelines.starting.survey import Column, propose_id, propose_inputs, survey


@dataclass(frozen=True, kw_only=True)
class Draft:
    file: Path
    columns: Mapping[str, Column]
    id: str | None
    sql: str | None
    inputs: Sequence[str]
    treatment: str | None
    outcomes: Sequence[str]

    @classmethod
    def of(cls, file: Path, sql: str | None, outcomes: Sequence[str], treatment: str | None) -> "Draft":
        if not file.is_file():
            raise InputError(f"{file} isn't a file.", "Give the path of your table.", key="--from")
        columns, first_rows = survey(file)
        outcomes = list(dict.fromkeys(resolve(name, columns, "--outcome") for name in outcomes))
        treatment = treatment and resolve(treatment, columns, "--treatment")
        used, inputs = [*outcomes, treatment or ""], []
        for key, names in {"--outcome": outcomes, "--treatment": [treatment] if treatment else []}.items():
            if labels := [name for name in names if columns[name].kind in ("text", "date")]:
                remedy = "Leave it out here, and make a numeric column of it in the study's `panel`."
                raise InputError(f"{labels[0]!r} holds {columns[labels[0]].kind}, not numbers.", remedy, key=key)
        if sql is not None:
            rule = Rule(sql, role="--rule")
            used += [resolve(name, columns, "--rule") for name in rule.columns]
            rule.probability(first_rows)
            if not (inputs := propose_inputs(rule, columns)):
                remedy = "A boundary needs one, as in `score >= 50`."
                raise InputError("it compares no number or date with a cutoff.", remedy, key="--rule")
        proposed = propose_id(columns, used)
        return cls(
            file=file, columns=columns, id=proposed, sql=sql, inputs=inputs, treatment=treatment, outcomes=outcomes
        )

    @property
    def lacks(self) -> list[str]:
        return [key for key, given in {"rule": self.sql, "outcomes": self.outcomes}.items() if not given]

    def text(self, name: str) -> str:
        listed = {_written(label): column.words for label, column in self.columns.items()}
        width = min(max(map(len, listed)), 40)
        rule = f"rule:\n  sql: {_written(self.sql or '')}\n  inputs: {_listed(self.inputs)}"
        lines = [
            f"name: {_written(name)}",
            "sources:",
            f"  units: {{files: {_written(self.file.name)}}}",
            *(f"  # {column:{width}}  {words}" for column, words in listed.items()),
            f"id: {_written(self.id)}" if self.id else "# id: COLUMN  # none was found, so units go by their row",
            rule
            if self.sql
            else "# rule:\n#   sql: COLUMN >= 50\n#   inputs: [COLUMN]  # the quantities that it reads",
            f"treatment: {_written(self.treatment)}"
            if self.treatment
            else "# treatment: COLUMN  # who really got it; without this, the effect is that of being recommended",
            f"outcomes: {_listed(self.outcomes)}" if self.outcomes else "# outcomes: [COLUMN]",
            "# balance: [COLUMN]  # fixed before the decision, so they shouldn't jump at the boundary",
            "designs:",
            "  qps: {}",
        ]
        return "\n".join(lines) + "\n"

    def write(self, folder: Path, vintage: str | None) -> Path:
        """Copy the table into `folder`, and return the study file. Nothing of the user's is overwritten."""
        if vintage is not None and not (re.fullmatch(r"[^./\\][^/\\]*", vintage) and is_partition_name(vintage)):
            raise InputError(f"{vintage!r} can't name a folder.", "Use a name such as 2025-06.", key="--vintage")
        study, copy = folder / "study.yaml", folder / "data" / (vintage or "") / self.file.name
        in_place = copy.exists() and copy.samefile(self.file)
        if taken := [path for path in (study, copy) if path.exists() and not (in_place and path == copy)]:
            raise InputError(f"{taken[0]} already exists. Choose another folder.")
        if folder.is_file():
            raise InputError(f"{folder} is a file. Choose another folder.")
        text = self.text(re.sub(r"\W+", "_", folder.resolve().name, flags=re.ASCII).lstrip("_0123456789") or "study")
        if not self.lacks:
            read_study(text, str(study))
        copy.parent.mkdir(parents=True, exist_ok=True)
        if not in_place:
            shutil.copyfile(self.file, copy)
        study.write_text(text, encoding="utf-8")
        return study


def _written(text: str) -> str:
    """Quote what YAML would read as anything else, such as `no`, `2020` or `a, b`."""
    try:
        plain = text.isprintable() and yaml.safe_load(f"[{text}]") == [text]
    except (yaml.YAMLError, ValueError):
        plain = False
    return text if plain else json.dumps(text, ensure_ascii=not text.isprintable())


def _listed(names: Sequence[str]) -> str:
    return f"[{', '.join(map(_written, names))}]"
