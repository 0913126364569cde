"""Which source columns each column of the panel is computed from."""

import logging
from collections.abc import Mapping, Sequence
from typing import Any

from dagster_quasi.assets.preparation.panel_syntax import Syntax
from dagster_quasi.estimation.database import find_column

Origins = list[tuple[str, str]]  # (source, column)
Schemas = Mapping[str, Sequence[str]]


def named_origins(syntax: Syntax, schemas: Schemas) -> Origins:
    """Return the source columns that the query names anywhere: in its filters and joins too."""
    names = {name for node in syntax for name in (*node.get("column_names", [])[-1:], *node.get("using_columns", []))}
    return _holders(names, schemas)


def _holders(names: set[str], schemas: Schemas) -> Origins:
    lowered = {name.lower() for name in names}
    return [(source, column) for source, columns in schemas.items() for column in columns if column.lower() in lowered]


def column_origins(sql: str | None, columns: Sequence[str], schemas: Schemas, named: Origins) -> dict[str, Origins]:
    """Trace each column. One that can't be traced comes from its namesake, or else from all that the query names."""
    traced = _trace(sql, schemas) if sql else {}
    return {
        column: traced[column.lower()] if column.lower() in traced else _holders({column}, schemas) or named
        for column in columns
    }


def _trace(sql: str, schemas: Schemas) -> dict[str, Origins]:
    from sqlglot import exp
    from sqlglot.lineage import lineage

    logging.getLogger("sqlglot").setLevel(logging.ERROR)
    schema = {
        source: {exp.to_identifier(column, quoted=True).sql("duckdb"): "UNKNOWN" for column in columns}
        for source, columns in schemas.items()
    }
    try:
        nodes: Any = lineage(None, sql, schema=schema, dialect="duckdb", trim_selects=False)
    except Exception:  # DuckDB has already accepted the query, and its dialect runs ahead of sqlglot's
        return {}
    traced = {}
    for name, node in nodes.items():
        leaves = [leaf for leaf in node.walk() if not leaf.downstream]
        if any(isinstance(leaf.expression, exp.Placeholder) for leaf in leaves):
            continue
        origins = set()
        for leaf in leaves:
            if isinstance(leaf.expression, exp.Table) and (source := find_column(leaf.expression.name, schemas)):
                column = find_column(exp.to_column(leaf.name, dialect="duckdb").name, schemas[source])
                origins |= {(source, column)} if column else set()
        traced[name.lower()] = sorted(origins)
    return traced
