"""One pass of DuckDB over the units, which gives all that is needed to place each among the rule's boundaries."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pyarrow as pa

from dagster_quasi.estimation.database import Connection
from dagster_quasi.estimation.inference.sample import Codes, Flags, Floats
from dagster_quasi.estimation.rules import dialect
from dagster_quasi.estimation.rules.borders import KILOMETRES_IN_DEGREE
from dagster_quasi.estimation.rules.expression import Expression
from dagster_quasi.estimation.rules.rule import Rule, border_kilometres, model_scores
from dagster_quasi.estimation.scores.anatomy import Anatomy, Linear


def pick(values: Floats, rows: Codes) -> Floats:
    """Select units from an array that has one value for each, or no dimension and one value for all."""
    return values[rows] if values.ndim else values


@dataclass(frozen=True)
class Slope:
    """A linear value at each unit, its gradient in scaled inputs, and that gradient's length."""

    value: Floats
    gradient: Mapping[int, Floats]
    length: Floats

    def take(self, rows: Codes) -> "Slope":
        gradient = {position: pick(values, rows) for position, values in self.gradient.items()}
        return Slope(self.value[rows], gradient, pick(self.length, rows))


@dataclass(frozen=True)
class Scan:
    """What is known of some units at their own values. `rows` are their positions in the scanned table."""

    rows: Codes
    fixed: Mapping[Expression, Floats | None]  # None: not a number
    slopes: Mapping[Expression, Slope]
    model_scores: Mapping[str, Floats]

    def take(self, rows: Codes) -> "Scan":
        return Scan(
            self.rows[rows],
            {node: None if values is None else pick(values, rows) for node, values in self.fixed.items()},
            {node: slope.take(rows) for node, slope in self.slopes.items()},
            {name: scores[rows] for name, scores in self.model_scores.items()},
        )


@dataclass(frozen=True)
class Block:
    """Some units, ready to score. `table` has the rule's columns and models' scores; `inputs` is inputs × units."""

    connection: Connection
    rule: Rule
    anatomy: Anatomy
    table: pa.Table
    inputs: list[Floats]
    scales: Floats
    dimensions: np.ndarray  # how many inputs each unit has

    @classmethod
    def of(
        cls, connection: Connection, rule: Rule, anatomy: Anatomy, table: pa.Table, scales: Mapping[str, float]
    ) -> "Block":
        inputs = []
        for name in anatomy.inputs:
            inputs.append(dialect.floats(table[name]))
            if table[name].type != pa.float64():
                values = pa.array(inputs[-1], from_pandas=True)
                table = table.set_column(table.column_names.index(name), name, values)
        dimensions = np.full(len(table), len(inputs), dtype=np.int16)
        for values in inputs:
            if (missing := np.isnan(values)).any():
                dimensions -= missing
        ordered = np.array([scales[name] for name in rule.inputs])
        return cls(connection, rule, anatomy, rule.with_models(table), inputs, ordered, dimensions)

    @cached_property
    def _kilometres(self) -> dict[str, Floats]:
        return border_kilometres(self.rule, self.table)

    def border_bounds(self, rows: Codes, radius: float) -> dict[str, tuple[Floats, Floats]]:
        """Bound each border's value in the balls: it is the unit's own unless the ball may reach across."""
        bounds = {}
        for name in self._kilometres.keys() & self.anatomy.models.keys():
            axes = [self.anatomy.inputs.get(feature.lower()) for feature in self.anatomy.models[name].features]
            degrees = radius * max(self.scales[axis] for axis in axes if axis is not None)
            near = self._kilometres[name][rows] <= 1.01 * degrees * KILOMETRES_IN_DEGREE
            own = dialect.floats(self.table[name])[rows]
            bounds[name] = np.where(near, 0.0, own), np.where(near, 1.0, own)
        return bounds

    def at_points(self, rows: Codes, points: Floats) -> pa.Table:
        """Return what the rule reads at points (inputs × units × draws) around some units."""
        draws, gaps = points.shape[2], np.isnan(points[:, :, 0])
        columns = {
            name: pa.array(points[position].reshape(-1), from_pandas=bool(gaps[position].any()))
            for name, position in self.anatomy.inputs.items()
        }
        models = self.anatomy.models
        if held := [name for name in self.table.column_names if name not in columns and name not in models]:
            repeated = self.table.select(held).take(rows).take(np.repeat(np.arange(len(rows)), draws))
            columns |= dict(zip(held, repeated.columns, strict=True))
        table = pa.table(columns)
        for name, model in models.items():
            table = table.append_column(name, pa.array(model_scores(name, model, table), from_pandas=True))
        return table.select([name.lower() for name in self.rule.expression.columns] or table.column_names)

    @property
    def _true_or_false(self) -> bool:
        if self.anatomy.true_or_false is None:
            self._own_values(self.table.slice(0, 1), [])
        return bool(self.anatomy.true_or_false)

    def _own_values(self, table: pa.Table, others: list[str]) -> list[pa.ChunkedArray]:
        found = dialect.select(self.connection, table, [self.rule.expression.sql, *others], self.rule.role)
        self.anatomy.true_or_false = pa.types.is_boolean(found[0].type)
        return found

    def evaluate(self, expression: Expression, table: pa.Table) -> Floats | Flags:
        """Return the rule, or its skeleton, at points around the units: as flags if all are true or false."""
        sql = expression.sql if self._true_or_false else f"({expression.sql})::DOUBLE"
        (values,) = dialect.select(self.connection, table, [sql], self.rule.role)
        if self._true_or_false and not values.null_count:
            return np.asarray(values.combine_chunks().to_numpy(zero_copy_only=False))
        return self.rule.checked(values, "points in the units' balls")

    def scan(self) -> tuple[Floats, Scan]:
        """Return the rule's own value at each unit, and its parts."""
        linear = self.anatomy.sums | self.anatomy.planes
        wanted = [*self.anatomy.fixed]
        for part in linear.values():
            wanted += [*(part.sides or [part.value]), *part.gradient.values()]
        own, values = self._values(wanted)
        slopes = {node: self._slope(part, values) for node, part in linear.items()}
        scores = {name: dialect.floats(self.table[name]) for name in self.anatomy.models}
        return own, Scan(np.arange(len(own)), {node: values[node] for node in self.anatomy.fixed}, slopes, scores)

    def _values(self, nodes: list[Expression]) -> tuple[Floats, dict[Expression, Floats | None]]:
        def guarded(wanted: list[Expression]) -> list[str]:
            return [f"TRY({node.sql})" for node in wanted]  # a part now runs without the CASE that may have guarded it

        inputs, constants = self.anatomy.inputs, self.anatomy.constants
        bare = {
            node: inputs[node.name.lower()] for node in nodes if node.op == "column" and node.name.lower() in inputs
        }
        varying = [node for node in dict.fromkeys(nodes) if node.columns and node not in bare]
        own, *columns = self._own_values(self.table, guarded(varying))
        if unknown := [node for node in dict.fromkeys(nodes) if not node.columns and node not in constants]:
            row = dialect.select(self.connection, self.table.slice(0, 1), guarded(unknown), self.rule.role)
            for node, values in zip(unknown, map(_numbers, row), strict=True):
                constants[node] = None if values is None else values.reshape(())
        found = dict(zip(varying, map(_numbers, columns), strict=True))
        found |= {node: self.inputs[position] for node, position in bare.items()}
        return self.rule.checked(own, "units"), found | {node: constants[node] for node in nodes if not node.columns}

    def _slope(self, part: Linear, values: Mapping[Expression, Floats | None]) -> Slope:
        gradient = {}
        for position, coefficient in part.gradient.items():
            scaled = np.asarray(np.asarray(values[coefficient]) * self.scales[position])
            missing = np.isnan(self.inputs[position])
            gradient[position] = np.where(missing, 0.0, scaled) if missing.any() else scaled
        length = np.asarray(np.sqrt(sum(each * each for each in gradient.values())))
        left, *right = (np.asarray(values[node]) for node in part.sides or [part.value])
        with np.errstate(invalid="ignore", over="ignore"):
            return Slope(left - right[0] if right else left, gradient, length)


def _numbers(values: pa.ChunkedArray) -> Floats | None:
    return dialect.floats(values) if dialect.is_number(values.type) else None
