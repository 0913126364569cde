"""A decision rule: the probability that a unit is recommended, as a function of its own row."""

from collections.abc import Iterator, Mapping, Sequence
from typing import Any, TypeAlias

import numpy as np
import pandas as pd
import pyarrow as pa

from dagster_quasi.estimation.errors import InputError
from dagster_quasi.estimation.frames import resolve
from dagster_quasi.estimation.inference.sample import Floats
from dagster_quasi.estimation.rules import dialect
from dagster_quasi.estimation.rules.expression import COMPARISONS, Expression, parse
from dagster_quasi.estimation.rules.models import Model

Units: TypeAlias = pd.DataFrame | pa.Table

MODEL_BATCH_ROWS = 500_000


class Rule:
    """A DuckDB expression that gives true or false, or a probability.

    Args:
        sql: The expression. It may read any column of the unit's row, and each of `models` by name.
        inputs: The continuous inputs, over which scores average. Every other column is held fixed.
        models: Scores that `sql` uses, each a `Model` or the same keys as in a study file.
        role: The key to name in error messages.
    """

    def __init__(
        self,
        sql: str,
        inputs: Sequence[str] = (),
        models: Mapping[str, Model | Mapping[str, Any]] | None = None,
        *,
        role: str = "rule.sql",
    ) -> None:
        self.sql, self.role = sql, role
        self.inputs = (inputs,) if isinstance(inputs, str) else tuple(inputs)
        self.models = {name: Model.of(model) for name, model in (models or {}).items()}
        self._written = parse(sql, role)
        dialect.require_one_row(self._written, role)
        self.expression = dialect.undefined_as_null(self._written)
        self._refuse_repeated_names()

    def __reduce__(self) -> tuple[Any, ...]:
        return _rebuild, (self.sql, self.inputs, self.models, self.role)

    def __repr__(self) -> str:
        return f"Rule({self.sql!r}, inputs={list(self.inputs)})"

    def _refuse_repeated_names(self) -> None:
        inputs = [name.lower() for name in self.inputs]
        if repeated := [name for name in self.inputs if inputs.count(name.lower()) > 1]:
            raise InputError(f"rule.inputs: {repeated[0]!r} is listed twice; remove one.")
        features = [feature.lower() for model in self.models.values() for feature in model.features]
        for name in self.models:
            if name.lower() in inputs + features:
                raise InputError(
                    f"rule.models.{name}: {name!r} is also listed as an input or a feature. List the model's "
                    "continuous features under `inputs`, and give the model a name that no column has."
                )

    @property
    def used_models(self) -> dict[str, Model]:
        """The models that `sql` names."""
        named = {name.lower() for name in self._written.columns}
        return {name: model for name, model in self.models.items() if name.lower() in named}

    @property
    def columns_by_key(self) -> dict[str, list[str]]:
        """The columns that it reads, by the key that names them."""
        models = {name.lower() for name in self.models}
        return {
            self.role: [name for name in self._written.columns if name.lower() not in models],
            "rule.inputs": list(self.inputs),
            **{f"rule.models.{name}.features": list(model.features) for name, model in self.used_models.items()},
        }

    @property
    def columns(self) -> list[str]:
        """Every column that it reads, inputs and models' features included."""
        names: dict[str, str] = {}
        for listed in self.columns_by_key.values():
            for name in listed:
                names.setdefault(name.lower(), name)
        return list(names.values())

    def table(self, units: Units) -> pa.Table:
        """Return the columns that it reads, under their names in lower case."""
        present = list(units.columns) if isinstance(units, pd.DataFrame) else units.column_names
        columns = {}
        for role, names in self.columns_by_key.items():
            for name in names:
                if name.lower() not in columns:
                    columns[name.lower()] = dialect.arrow_column(units[resolve(name, present, role)], name)
        for name in self.inputs:
            remedy = "Convert it to numbers (a date to days, say), or remove it from `inputs` to hold it fixed."
            dialect.require_numbers(columns[name.lower()], name, "rule.inputs", remedy)
        return pa.table(columns or {"#": pa.nulls(len(units), pa.int8())})

    def with_models(self, table: pa.Table) -> pa.Table:
        """Add the score of each model in use to a `table`."""
        for name, model in self.used_models.items():
            table = table.append_column(name.lower(), pa.array(model_scores(name, model, table), from_pandas=True))
        return table

    def probability(self, frame: Units) -> Floats:
        """Return the rule's value for each row, from 0 to 1, and NaN where it is NULL."""
        with dialect.rule_connection() as connection:
            (values,) = dialect.select(
                connection, self.with_models(self.table(frame)), [self.expression.sql], self.role
            )
        return self.checked(values, "units")

    def checked(self, values: pa.ChunkedArray, rows: str) -> Floats:
        """Return the rule's values as floats, if they are probabilities. `rows` says what they were computed for."""
        remedy = "A rule must be true/false, such as `score >= 50`, or a probability within 0..1."
        if not dialect.is_number(values.type):
            example = values.drop_null()[:1].to_pylist()
            raise InputError(f"{self.role}: it gives values of type {values.type}, such as {example}. {remedy}")
        numbers = dialect.floats(values)
        if not pa.types.is_boolean(values.type) and (outside := (numbers < 0) | (numbers > 1)).any():
            raise InputError(
                f"{self.role}: it lies outside 0..1 for {outside.sum():,} {rows}, such as {numbers[outside][0]:g}. "
                f"{remedy} To clip one, write greatest(0, least(1, ...))."
            )
        return numbers

    def conditions(self, frame: pd.DataFrame) -> pd.DataFrame:
        """Return a true/false/null column for each comparison in the rule, named by its SQL."""
        found = {_without_brackets(node.sql): node for node in _conditions(self._written)}
        if not found:
            return pd.DataFrame(index=frame.index)
        expressions = [f"({dialect.undefined_as_null(node).sql})::BOOLEAN" for node in found.values()]
        with dialect.rule_connection() as connection:
            values = dialect.select(connection, self.with_models(self.table(frame)), expressions, self.role)
        flags = [pd.array(each.to_pandas(), dtype="boolean") for each in values]
        return pd.DataFrame(dict(zip(found, flags, strict=True)), index=frame.index)


def _rebuild(sql: str, inputs: Sequence[str], models: Mapping[str, Model], role: str) -> Rule:
    return Rule(sql, inputs, models, role=role)


def model_scores(name: str, model: Model, table: pa.Table) -> Floats:
    """Score a table whose columns are named in lower case."""
    scores = np.empty(len(table))
    for start in range(0, len(table), MODEL_BATCH_ROWS):
        part = table.slice(start, MODEL_BATCH_ROWS)
        columns = [part[feature.lower()] for feature in model.features]
        plain = [dialect.floats(each) if pa.types.is_decimal(each.type) else each for each in columns]
        features = pa.table(plain, names=list(model.features)).to_pandas(split_blocks=True)
        scores[start : start + len(part)] = model.predict(features, f"rule.models.{name}")
    return scores


def _conditions(node: Expression, tested: bool = False) -> Iterator[Expression]:
    """Yield the comparisons, and whatever else stands where a condition does."""
    if node.op in ("and", "or", "not"):
        for arg in node.args:
            yield from _conditions(arg, tested=True)
    elif node.op == "case":
        for position, arg in enumerate(node.args):
            yield from _conditions(arg, tested or (position % 2 == 0 and position < len(node.args) - 1))
    elif node.op in COMPARISONS or node.op in ("between", "COMPARE_IN", "COMPARE_NOT_IN") or (tested and node.columns):
        yield node
    elif node.kind != "LAMBDA":
        for arg in node.args:
            yield from _conditions(arg)


def _without_brackets(sql: str) -> str:
    depth = 0
    for character in sql[:-1]:
        depth += (character == "(") - (character == ")")
        if depth == 0:
            return sql
    return sql[1:-1] if sql.startswith("(") else sql
