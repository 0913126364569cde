"""Decision rules: SQL over one unit's row, with any fitted models that it calls."""

from dagster_quasi.estimation.rules.expression import referenced_columns
from dagster_quasi.estimation.rules.models import Model
from dagster_quasi.estimation.rules.rule import Rule

__all__ = ["Model", "Rule", "referenced_columns"]
