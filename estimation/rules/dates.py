"""Dates and timestamps as inputs. They are measured in days since 1970, so that a point can lie between two of them."""

from collections.abc import Mapping

import numpy as np
import pyarrow as pa

from dagster_quasi.estimation.inference.sample import Floats
from dagster_quasi.estimation.rules.expression import COMPARISONS, Expression, call, template

MACROS = {
    "in_days": "epoch(x::TIMESTAMP) / 86400",
    "days_as_date": "DATE '1970-01-01' + floor(x)::INTEGER",
    "days_as_timestamp": "make_timestamp(round(x * 86400e6)::BIGINT)",
}


def kind_of(kind: pa.DataType) -> str | None:
    return "date" if pa.types.is_date(kind) else "timestamp" if pa.types.is_timestamp(kind) else None


def days(values: pa.Array | pa.ChunkedArray) -> Floats:
    """Return days since 1970 in UTC, with NaN for null."""
    if pa.types.is_date(values.type):
        values = values.cast(pa.timestamp("us"))
    ticks = values.cast(pa.timestamp("us", values.type.tz), safe=False).cast(pa.int64())
    # Through whole seconds, as DuckDB's `epoch` goes, so that a unit on the cutoff stays on it.
    return np.asarray(ticks.cast(pa.float64(), safe=False).to_numpy(zero_copy_only=False)) / 1e6 / 86400


def over_days(expression: Expression, kinds: Mapping[str, str]) -> Expression:
    """Rewrite SQL for columns (by lower-case name) that now hold days.

    A plain comparison stays linear, and so exact. Anywhere else the days are turned back into a date.
    """

    def is_date(node: Expression) -> bool:
        return node.op == "column" and node.name.lower() in kinds

    def reads_date(node: Expression) -> bool:
        return any(map(is_date, node.walk()))

    def change(node: Expression) -> Expression | None:
        if is_date(node):
            return call(f"days_as_{kinds[node.name.lower()]}", node)
        if node.op in ("is null", "is not null") and is_date(node.args[0]):
            return node
        compares = node.op in COMPARISONS or node.op == "between"
        if compares and any(map(is_date, node.args)) and all(is_date(arg) or not reads_date(arg) for arg in node.args):
            return node.with_args(*[arg if is_date(arg) else template("in_days($1)", arg) for arg in node.args])
        return None

    return expression.replace(change)
