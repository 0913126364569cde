"""A rule as AND, OR and NOT over margins, whose sign is its decision."""

from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass
from functools import cache

import numpy as np

from dagster_quasi.estimation.inference.sample import Codes, Floats
from dagster_quasi.estimation.rules.expression import Expression, template
from dagster_quasi.estimation.rules.rule import Rule, facet_name

_ORDERS = ("<", "<=", ">", ">=")
_EQUALITIES = ("=", "<>", "COMPARE_IN", "COMPARE_NOT_IN")
_CONDITIONS = ("and", "or", "not", "between", "is null", "is not null", *_ORDERS, *_EQUALITIES)
_CONTINUOUS = {
    *("+", "-", "*", "/", "pow", "sqrt", "cbrt", "exp", "ln", "log", "log2", "log10", "abs", "greatest", "least"),
    *("sin", "cos", "atan", "asin", "acos", "tanh", "asinh", "sinh", "cosh", "radians", "degrees", "normal_cdf"),
    *("coalesce", "nullif", "nan_to_null"),
}
_REAL_TYPES = ("double", "float8", "float", "real", "float4")


class NoMargin(Exception):
    """The margins would mislead. The message says why, to follow "because"."""


@dataclass(frozen=True, eq=False)
class Leaf:
    """`test` is the condition. One that moves has a `margin`, which is positive where it holds, or names a `border`."""

    test: Expression
    name: str = ""
    margin: Expression | None = None
    border: str | None = None
    models: frozenset[str] = frozenset()

    @property
    def moves(self) -> bool:
        return self.margin is not None or self.border is not None


@dataclass(frozen=True)
class Gate:
    """`op` is `and`, `or`, `not`, or `known`, which takes NULL for false as a CASE does."""

    op: str
    args: tuple["Logic", ...]


Logic = Leaf | Gate | bool
Outcome = Callable[[Expression], "Logic | None"]
"""Says of a rule's value whether it is the one sought. None: neither, as for a probability of ½."""


class LogicBuilder:
    """Builds trees over one rule's comparisons, with one leaf for each."""

    def __init__(self, rule: Rule) -> None:
        self.rule, self.inputs = rule, {name.lower() for name in rule.inputs}
        self.models = {
            name.lower()
            for name, model in rule.used_models.items()
            if any(feature.lower() in self.inputs for feature in model.features)
        }
        self.borders = {name.lower() for name in rule.borders} & self.models
        self.moving, self.leaves = cache(self._moving), dict[str, Leaf]()

    def _moving(self, node: Expression) -> frozenset[str]:
        """Return the inputs and models through which the node can change."""
        if node.op == "column":
            return frozenset({node.name.lower()} & (self.inputs | self.models))
        if node.op in ("is null", "is not null") and node.args[0].op == "column":
            return frozenset()
        return frozenset().union(*map(self.moving, node.args))

    def branches(self, node: Expression, outcome: Outcome) -> Logic | None:
        """Return where a value, which may be a CASE, is the one sought. A branch that is neither is skipped."""
        if node.op != "case" or not self.moving(node):
            return outcome(node)
        rest = self.branches(node.args[-1], outcome)
        for test, value in reversed(list(zip(node.args[:-1:2], node.args[1::2], strict=True))):
            then = self.branches(value, outcome)
            if then is not None:
                rest = then if rest is None else _choice(Gate("known", (self.condition(test),)), then, rest)
        return rest

    def condition(self, node: Expression) -> Logic:
        moving = self.moving(node)
        if not moving:
            return self.fixed(node)
        if node.op in ("and", "or", "not"):
            return Gate(node.op, tuple(map(self.condition, node.args)))
        if len(moving) == 1 and moving <= self.borders and node.op != "case":
            return self._leaf(Leaf(node, facet_name(node), border=min(moving)))
        if node.op == "between":
            return self.condition(template("$1 >= $2 AND $1 <= $3", *node.args))
        if node.op == "case":
            return self.branches(node, self.condition) or False
        if node.op == "cast" and is_condition(node):
            return self.condition(node.args[0])
        if node.op == "coalesce" and len(node.args) == 2 and is_condition(node.args[0]):
            first, otherwise = map(self.condition, node.args)
            unknown = self.fixed(template("$1 IS NULL", node.args[0]))
            return Gate("or", (Gate("known", (first,)), Gate("and", (unknown, otherwise))))
        if node.op in _EQUALITIES and not moving & self.models and all(map(self._continuous, node.args)):
            return self.fixed(node)  # it is true at single points, which make no boundary
        if node.op not in _ORDERS or moving & self.borders or not all(map(self._continuous, node.args)):
            raise NoMargin(f"{facet_name(node)} doesn't compare values that are continuous in the inputs")
        high, low = self.rule.prepared(node).args[:: 1 if node.op.startswith(">") else -1]
        margin = template("$1::DOUBLE - $2::DOUBLE", high, low)
        return self._leaf(Leaf(node, facet_name(node), margin, models=moving & self.models))

    def fixed(self, node: Expression) -> Leaf:
        return self._leaf(Leaf(node))

    def _leaf(self, leaf: Leaf) -> Leaf:
        return self.leaves.setdefault(leaf.test.sql, leaf)

    def _continuous(self, node: Expression, operand: bool = False) -> bool:
        if not self.moving(node):
            return True
        if node.op == "column":  # arithmetic on a date goes by whole days
            return not (operand and node.name.lower() in self.rule.date_inputs)
        if node.op == "case":
            smooth = not any(map(self.moving, node.args[:-1:2]))
        else:
            smooth = node.cast_type in _REAL_TYPES if node.op == "cast" else node.op in _CONTINUOUS
        return smooth and all(self._continuous(arg, operand=True) for arg in node.args)


def is_condition(node: Expression) -> bool:
    return node.op in _CONDITIONS or (node.op in ("cast", "coalesce") and is_condition(node.args[0]))


def _choice(test: Logic, then: Logic, otherwise: Logic) -> Logic:
    """Write a choice with its test once where possible: with both signs, it would be 0 where nothing changes."""
    opposite = Gate("not", (test,))
    if isinstance(then, bool) and then is otherwise:
        return then
    if isinstance(then, bool):
        return Gate("or", (test, otherwise)) if then else Gate("and", (opposite, otherwise))
    if isinstance(otherwise, bool):
        return Gate("or", (opposite, then)) if otherwise else Gate("and", (test, then))
    return Gate("or", (Gate("and", (test, then)), Gate("and", (opposite, otherwise))))


def signed_leaves(logic: Logic, sign: int = 1) -> Iterator[tuple[Leaf, int]]:
    """Yield each leaf, with −1 where it is negated."""
    if isinstance(logic, Leaf):
        yield logic, sign
    elif isinstance(logic, Gate):
        for arg in logic.args:
            yield from signed_leaves(arg, -sign if logic.op == "not" else sign)


def evaluate(logic: Logic, margins: Mapping[Leaf, Floats], places: Mapping[Leaf, int]) -> tuple[Floats, Codes]:
    """Return the margin of the whole, and the place of the leaf that binds. Either may be one value for all."""
    if isinstance(logic, bool):
        return np.array(np.inf if logic else -np.inf), np.array(-1, dtype=np.int16)
    if isinstance(logic, Leaf):
        return margins[logic], np.array(places.get(logic, -1), dtype=np.int16)
    value, facet = evaluate(logic.args[0], margins, places)
    if logic.op == "not":
        return -value, facet
    if logic.op == "known":
        return np.where(np.isnan(value), -np.inf, value), facet
    settled = -np.inf if logic.op == "and" else np.inf  # decides the gate even beside a NULL
    for arg in logic.args[1:]:
        other, its_facet = evaluate(arg, margins, places)
        binds = other < value if logic.op == "and" else other > value
        if np.isnan(other).any() or np.isnan(value).any():
            binds = (binds | np.isnan(other) | (other == settled)) & (value != settled)
        value, facet = np.where(binds, other, value), np.where(binds, its_facet, facet)
    return value, facet
