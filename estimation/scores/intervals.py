"""Interval arithmetic for SQL's numbers and its three-valued logic. A bound may be loose, but never wrong."""

import operator
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from functools import reduce
from typing import Any

import numpy as np
from scipy import special

from dagster_quasi.estimation.inference.sample import Flags

Causes = Mapping[int, Flags]
"""Why a value may vary in each unit's ball: a plane, by its position, or `CURVED` for anything else."""
CURVED = -1

OPERATORS: dict[str, Callable[[Any, Any], Any]] = {
    "<": operator.lt,
    "<=": operator.le,
    ">": operator.gt,
    ">=": operator.ge,
    "=": operator.eq,
    "<>": operator.ne,
}
# DuckDB may compute in decimals or single precision what is computed here in doubles.
SLACK = 1e-6


@dataclass(frozen=True)
class Range:
    """The values in each unit's ball: within `low`..`high` (NaN: always NULL), and maybe NULL where `null`."""

    low: Any
    high: Any
    null: Any
    causes: Causes = field(default_factory=dict)

    @property
    def can_be_true(self) -> Any:
        return (self.low < 0) | (self.high > 0)

    @property
    def can_be_false(self) -> Any:
        return (self.low <= 0) & (self.high >= 0)

    def padded(self) -> "Range":
        low = self.low * (1 - SLACK * np.sign(self.low)) - 1e-12
        return Range(low, self.high * (1 + SLACK * np.sign(self.high)) + 1e-12, self.null, self.causes)


def unknown(causes: Causes) -> Range:
    return Range(np.float64(-np.inf), np.float64(np.inf), np.True_, causes)


def merged(parts: Iterable[Causes]) -> dict[int, Flags]:
    causes: dict[int, Flags] = {}
    for part in parts:
        for key, units in part.items():
            causes[key] = causes[key] | units if key in causes else units
    return causes


def _only(causes: Causes, units: Any) -> Causes:
    return {key: flags & units for key, flags in causes.items()}


def _result(low: Any, high: Any, null: Any, causes: Iterable[Causes]) -> Range:
    """A result that is pinned to one value has no cause to vary, whatever its arguments do."""
    return Range(low, high, null, _only(merged(causes), (low < high) | (null & (low == high))))


def truth(true: Any, false: Any, null: Any, causes: Iterable[Causes]) -> Range:
    low, high = np.asarray(~false, dtype=np.float32), np.asarray(true, dtype=np.float32)
    if (never := ~(true | false)).any():
        low, high = np.where(never, np.nan, low), np.where(never, np.nan, high)
    return _result(low, high, null, causes)


def _any(flags: Iterable[Any]) -> Any:
    return reduce(operator.or_, flags)


def _all(flags: Iterable[Any]) -> Any:
    return reduce(operator.and_, flags)


def _strict(args: Sequence[Range], low: Any, high: Any, undefined: Any = np.False_) -> Range:
    """Finish a function that is NULL when an argument is. A bound lost to inf − inf becomes no bound."""
    absent = _any(np.isnan(arg.low) for arg in args)
    low = np.where(absent, np.nan, np.where(np.isnan(low), -np.inf, low))
    high = np.where(absent, np.nan, np.where(np.isnan(high), np.inf, high))
    return _result(low, high, _any(arg.null for arg in args) | undefined, (arg.causes for arg in args))


def _and(*args: Range) -> Range:
    null = _any(arg.null for arg in args) & _all(arg.null | arg.can_be_true for arg in args)
    true, false = _all(arg.can_be_true for arg in args), _any(arg.can_be_false for arg in args)
    return truth(true, false, null, (arg.causes for arg in args))


def _not(arg: Range) -> Range:
    return truth(arg.can_be_false, arg.can_be_true, arg.null, [arg.causes])


def _or(*args: Range) -> Range:
    return _not(_and(*map(_not, args)))


def _is_null(arg: Range) -> Range:
    return truth(arg.null, ~np.isnan(arg.low), np.False_, [arg.causes])


def compare(op: str, left: Range, right: Range) -> Range:
    gap = _subtract(left.padded(), right.padded())
    if op in ("=", "<>"):
        equal = truth(gap.can_be_false, ~np.isnan(gap.low), gap.null, [left.causes, right.causes])
        return equal if op == "=" else _not(equal)
    ends = OPERATORS[op](gap.low, 0), OPERATORS[op](gap.high, 0)
    false = ~(ends[0] & ends[1]) & ~np.isnan(gap.low)
    return truth(ends[0] | ends[1], false, gap.null, [left.causes, right.causes])


def _case(*args: Range) -> Range:
    low: Any = np.nan
    high, reached, null = low, np.True_, np.False_
    causes = []
    certain = Range(np.float64(1), np.float64(1), np.False_)
    for test, value in zip([*args[:-1:2], certain], [*args[1::2], args[-1]], strict=True):
        taken = reached & test.can_be_true
        causes += [_only(test.causes, reached), _only(value.causes, taken)]
        low, high = np.fmin(low, np.where(taken, value.low, np.nan)), np.fmax(high, np.where(taken, value.high, np.nan))
        null = null | (taken & value.null)
        reached = reached & (test.can_be_false | test.null)
    return _result(low, high, null, causes)


def _coalesce(*args: Range) -> Range:
    tested = [part for arg in args[:-1] for part in (_not(_is_null(arg)), arg)]
    value = _case(*tested, args[-1])
    return _result(value.low, value.high, _all(arg.null for arg in args), [value.causes])


def _add(left: Range, right: Range | None = None) -> Range:
    return left if right is None else _strict([left, right], _wide(left.low) + right.low, _wide(left.high) + right.high)


def _wide(values: Any) -> Any:
    return np.asarray(values, dtype=np.float64)


def _negate(arg: Range) -> Range:
    return Range(-arg.high, -arg.low, arg.null, arg.causes)


def _subtract(left: Range, right: Range | None = None) -> Range:
    return _negate(left) if right is None else _add(left, _negate(right))


def _corners(function: Callable[[Any, Any], Any], left: Range, right: Range) -> tuple[Any, Any]:
    values = [function(_wide(a), _wide(b)) for a in (left.low, left.high) for b in (right.low, right.high)]
    return reduce(np.minimum, values), reduce(np.maximum, values)


def _unless(trouble: Any, args: Sequence[Range], low: Any, high: Any) -> Range:
    return _strict(args, np.where(trouble, -np.inf, low), np.where(trouble, np.inf, high), trouble)


def _multiply(left: Range, right: Range) -> Range:
    return _strict([left, right], *_corners(np.multiply, left, right))


def _divide(left: Range, right: Range) -> Range:
    return _unless(right.padded().can_be_false, [left, right], *_corners(np.divide, left, right))


def _power(base: Range, exponent: Range) -> Range:
    low, high = _corners(np.power, base, exponent)
    whole = (exponent.low == exponent.high) & (exponent.low == np.round(exponent.low)) & (exponent.low >= 0)
    low = np.where(base.can_be_false, np.minimum(low, 0), low)
    return _unless(~whole & (base.low <= 0), [base, exponent], low, high)


def _absolute(arg: Range) -> Range:
    return _strict([arg], np.maximum(np.maximum(arg.low, -arg.high), 0), np.maximum(-arg.low, arg.high))


def _greatest(*args: Range) -> Range:
    """DuckDB's `greatest` skips NULLs, so only an argument that is never NULL lifts the lower bound."""
    least = reduce(np.fmin, (arg.low for arg in args))
    low = reduce(np.fmax, (np.where(arg.null, np.nan, arg.low) for arg in args), least)
    high = reduce(np.fmax, (arg.high for arg in args))
    return _result(low, high, _all(arg.null for arg in args), (arg.causes for arg in args))


def _least(*args: Range) -> Range:
    return _negate(_greatest(*map(_negate, args)))


def _wave(arg: Range, function: Callable[[Any], Any], crest: float) -> Range:
    ends = function(_wide(arg.low)), function(_wide(arg.high))

    def passes(angle: float) -> Any:
        return np.floor((arg.high - angle) / (2 * np.pi)) >= np.ceil((arg.low - angle) / (2 * np.pi))

    low = np.where(passes(crest + np.pi), -1.0, np.minimum(*ends))
    return _strict([arg], low, np.where(passes(crest), 1.0, np.maximum(*ends)))


def _rising(function: Callable[[Any], Any], start: float = -np.inf) -> Callable[[Range], Range]:
    """Bound a function that never falls, and that is NULL below `start`."""

    def bound(arg: Range) -> Range:
        low, high = function(np.maximum(_wide(arg.low), start)), function(_wide(arg.high))
        return _strict([arg], low, high, arg.low < start)

    return bound


def _stepped(function: Callable[[Any], Any]) -> Callable[[Range], Range]:
    return lambda arg: _rising(function)(arg.padded())


def cast(arg: Range, kind: str) -> Range:
    if kind in ("double", "float8"):
        return arg
    if kind in ("boolean", "bool"):
        return _not(_not(arg))
    whole = kind in ("int", "integer", "bigint", "smallint", "tinyint", "int4", "int8")
    return _strict([arg], np.floor(arg.low), np.ceil(arg.high)) if whole else unknown(arg.causes)


# By name and number of arguments; None stands for any number.
FUNCTIONS: dict[tuple[str, int | None], Callable[..., Range]] = {
    ("and", None): _and,
    ("or", None): _or,
    ("not", 1): _not,
    ("is null", 1): _is_null,
    ("is not null", 1): lambda arg: _not(_is_null(arg)),
    ("case", None): _case,
    ("coalesce", None): _coalesce,
    ("greatest", None): _greatest,
    ("least", None): _least,
    ("nan_to_null", 1): lambda arg: arg,
    ("+", None): _add,
    ("-", None): _subtract,
    ("*", 2): _multiply,
    ("/", 2): _divide,
    ("pow", 2): _power,
    ("abs", 1): _absolute,
    ("sin", 1): lambda arg: _wave(arg, np.sin, np.pi / 2),
    ("cos", 1): lambda arg: _wave(arg, np.cos, 0.0),
    ("exp", 1): _rising(np.exp),
    ("ln", 1): _rising(np.log, 0.0),
    ("log", 1): _rising(np.log10, 0.0),
    ("log10", 1): _rising(np.log10, 0.0),
    ("log2", 1): _rising(np.log2, 0.0),
    ("sqrt", 1): _rising(np.sqrt, 0.0),
    ("cbrt", 1): _rising(np.cbrt),
    ("atan", 1): _rising(np.arctan),
    ("tanh", 1): _rising(np.tanh),
    ("asinh", 1): _rising(np.arcsinh),
    ("normal_cdf", 1): _rising(special.ndtr),
    ("floor", 1): _stepped(np.floor),
    ("ceil", 1): _stepped(np.ceil),
    ("round", 1): _stepped(np.round),
    ("sign", 1): _stepped(np.sign),
}
