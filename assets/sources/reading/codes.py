"""Identifiers of a known form, which a source format can offer as column types."""

from dataclasses import dataclass


@dataclass(frozen=True)
class Code:
    type: str  # its name under `types`
    description: str  # completes "which isn't ..."
    sql: str  # from the trimmed text `x` to the code in its standard form, or to null if it is none
    column_names: frozenset[str]  # in lower case: columns that get this type unasked, if a value is `damaged`
    damaged: str  # a pattern for a value that a spreadsheet has changed
