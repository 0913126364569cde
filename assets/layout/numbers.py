"""Sensible digits."""

import math
from typing import Any

import numpy as np
import pandas as pd


def is_missing(value: Any) -> bool:
    return value is None or value is pd.NA or value is pd.NaT or (isinstance(value, float) and math.isnan(value))


def number(value: Any, digits: int = 4) -> str:
    """Round to some significant digits, but never into the whole part."""
    if is_missing(value):
        return ""
    if isinstance(value, int | np.integer):
        return f"{value:,}"
    if value and not 1e-4 <= abs(value) < 1e12:
        return f"{value:.{digits}g}"
    rounded = float(f"{value:.{digits}g}")
    return f"{value:,.0f}" if abs(rounded) >= 10 ** (digits - 1) else f"{rounded:g}"


def beside_error(value: Any, error: Any) -> str:
    """Round to the place of the error's third digit: any more would be noise, and the two line up."""
    if is_missing(value) or is_missing(error) or not 1e-5 <= error < 1e12 or not abs(value) < 1e12:
        return number(value)
    text = f"{value:,.{max(0, 2 - math.floor(math.log10(error)))}f}"
    return text if text.strip("-0.,") else text.lstrip("-")


def p_value(value: Any) -> str:
    return "" if is_missing(value) else "<0.001" if value < 0.001 else f"{value:.3f}"


def cell(value: Any, column: str = "") -> str:
    if is_missing(value):
        return ""
    if isinstance(value, bool | np.bool_):
        return "yes" if value else "no"
    if isinstance(value, float | np.floating):
        return p_value(value) if column.endswith("p_value") else number(float(value))
    return str(value)  # whole numbers too: ids and years take no separators
