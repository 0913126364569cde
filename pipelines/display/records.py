"""Rows as CSV and JSON, at full precision, written as they come."""

import csv
import json
import math
import re
from collections.abc import Iterable, Mapping, Sequence
from decimal import Decimal
from typing import Any, TextIO

import numpy as np

from dagster_quasi.assets.layout.numbers import is_missing

Records = Iterable[Mapping[str, Any]]
_FORMULA = re.compile(r"\s*[=+\-@]|[\t\r]")
_NUMBER = re.compile(r"[+-]?(\d+\.?\d*|\.\d+)([eE][+-]?\d+)?")


def write_csv(columns: Sequence[str], rows: Records, stream: TextIO) -> None:
    writer = csv.writer(stream, lineterminator="\n")
    writer.writerow(map(_csv_value, columns))
    writer.writerows([_csv_value(row[column]) for column in columns] for row in rows)


def _csv_value(value: Any) -> Any:
    """Text that a spreadsheet would run as a formula gets the apostrophe that marks it as text."""
    if isinstance(value, str):
        return "'" + value if _FORMULA.match(value) and not _NUMBER.fullmatch(value) else value
    return "" if is_missing(value) else value


def write_json(rows: Records, stream: TextIO) -> None:
    stream.write("[")
    for position, row in enumerate(rows):
        stream.write(("," if position else "") + "\n" + json.dumps(_json_value(row), ensure_ascii=False, default=str))
    stream.write("\n]\n")


def _json_value(value: Any) -> Any:
    if isinstance(value, Mapping):
        return {key: _json_value(each) for key, each in value.items()}
    if isinstance(value, list | tuple | np.ndarray):
        return [_json_value(each) for each in value]
    if isinstance(value, np.generic | Decimal):
        value = value.item() if isinstance(value, np.generic) else float(value)
    if isinstance(value, float) and math.isinf(value):
        return "Infinity" if value > 0 else "-Infinity"  # JSON has no such number
    return None if is_missing(value) else value
