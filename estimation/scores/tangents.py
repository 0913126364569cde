"""First-order bounds on smooth expressions.

Interval arithmetic bounds the box around a ball, and counts an input twice if it appears twice. A tangent plane with
a bound on its error does neither, so it leaves little more than the true frontier to simulate.
"""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from dagster_quasi.estimation.rules.expression import Expression
from dagster_quasi.estimation.scores.scan import Scan

Function = Callable[[Any], Any]

# Each with its derivative. All are convex or concave, so a tangent's error is greatest at an end of the range.
_BENT: dict[str, tuple[Function, Function]] = {
    "exp": (np.exp, np.exp),
    "ln": (np.log, np.reciprocal),
    "sqrt": (np.sqrt, lambda x: 0.5 / np.sqrt(x)),
}
_WAVES: dict[str, tuple[Function, Function]] = {"sin": (np.sin, np.cos), "cos": (np.cos, lambda x: -np.sin(x))}


@dataclass(frozen=True)
class Tangent:
    """At u in the unit ball, the expression is within `error` of value + gradient·u. NaN: nothing is known."""

    value: Any
    gradient: Mapping[int, Any]
    error: Any = 0.0

    @cached_property
    def reach(self) -> Any:
        """The furthest that the expression can be from `value`."""
        return np.sqrt(sum(each * each for each in self.gradient.values())) + self.error


def combined(value: Any, *terms: tuple[Any, Tangent], error: Any = 0.0) -> Tangent:
    """Return the tangent of a function with this value, these (derivative, argument) pairs, and this remainder."""
    gradient: dict[int, Any] = {}
    for derivative, argument in terms:
        error = error + np.abs(derivative) * argument.error
        for axis, slope in argument.gradient.items():
            gradient[axis] = gradient.get(axis, 0.0) + derivative * slope
    return Tangent(value, gradient, error)


def _product(left: Tangent, right: Tangent) -> Tangent:
    return combined(left.value * right.value, (right.value, left), (left.value, right), error=left.reach * right.reach)


def _bent(argument: Tangent, function: Function, derivative: Function) -> Tangent:
    value, slope, reach = function(argument.value), derivative(argument.value), argument.reach
    misses = [np.abs(function(argument.value + step) - value - slope * step) for step in (-reach, reach)]
    return combined(value, (slope, argument), error=np.maximum(*misses))


def _power(base: Tangent, exponent: Any) -> Tangent:
    polynomial = (exponent >= 1) & (exponent == np.round(exponent))
    clear = Tangent(
        np.where(polynomial | (np.abs(base.value) > base.reach), base.value, np.nan), base.gradient, base.error
    )
    return _bent(clear, lambda x: x**exponent, lambda x: exponent * x ** (exponent - 1))


def tangent(node: Expression, scan: Scan, radius: float) -> Tangent | None:
    """Return an expression's tangent at each unit, or None if it isn't built from smooth functions that we know."""
    if node in scan.fixed:
        return None if scan.fixed[node] is None else Tangent(scan.fixed[node], {})
    if node in scan.slopes:
        slope = scan.slopes[node]
        gradient = {axis: each * radius for axis, each in slope.gradient.items()}
        return None if node.kind == "COMPARISON" else Tangent(slope.value, gradient)
    args = []
    for arg in node.args if node.kind == "FUNCTION" else ():
        if (found := tangent(arg, scan, radius)) is None:
            return None
        args.append(found)
    match node.op, args:
        case ("nan_to_null" | "+", [only]):
            return only
        case ("-", [only]):
            return combined(-only.value, (-1.0, only))
        case ("+" | "-", [left, right]):
            sign = 1.0 if node.op == "+" else -1.0
            return combined(left.value + sign * right.value, (1.0, left), (sign, right))
        case ("*", [left, right]):
            return _product(left, right)
        case ("/", [left, right]):
            return _product(left, _power(right, -1.0))
        case ("pow", [base, exponent]) if not exponent.gradient:
            return _power(base, exponent.value)
        case (name, [only]) if name in _BENT:
            return _bent(only, *_BENT[name])
        case (name, [only]) if name in _WAVES:
            function, derivative = _WAVES[name]
            return combined(function(only.value), (derivative(only.value), only), error=only.reach**2 / 2)
    return None
