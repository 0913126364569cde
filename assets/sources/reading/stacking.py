"""Type every column of some tables, and stack them by column name into one Parquet file.

Types come from all rows. To read a clean file only once, plain columns are typed from the first rows, under a guard
that stops the query at the first value unlike them; only then is every row surveyed.
"""

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path

import duckdb

from dagster_quasi.assets.sources.reading.conversion import (
    SQL_TYPES,
    converted,
    doubts_epoch,
    first_misfit,
    is_text,
    record,
    stored_type,
    verify,
)
from dagster_quasi.assets.sources.reading.inference import Inference, Plan, Problem, declared_plan
from dagster_quasi.assets.sources.reading.raw_table import UNTYPED, Column, RawTable
from dagster_quasi.assets.sources.reading.reader import SURPRISE, Reader
from dagster_quasi.assets.sources.reading.spellings import FALSE, TRUE, sql_list
from dagster_quasi.assets.sources.reading.survey import Survey, survey
from dagster_quasi.estimation.database import identifier, literal

SAMPLE_CELLS, SAMPLE_ROWS = 200_000, 20_000

_STARTS_AS_NUMBER = "{x} >= '-' AND {x} < ':' AND NOT ({x} > '-:' AND {x} < '.') AND NOT contains({x}, '_')"
# For each type: the shapes that count as plain, and a cheap conversion that is null for any other value. The tests
# rule out what DuckDB's own casts would also take: 007, 1_000, -nan, 0x10, or 1.5 as a whole number.
_PLAIN = {
    "integer": ({"bit", "whole"}, "CASE WHEN TRY_CAST({x} AS BIGINT)::VARCHAR = {x} THEN {x}::BIGINT END"),
    "number": (
        {"bit", "whole", "point", "point_three", "scaled"},
        f"CASE WHEN {_STARTS_AS_NUMBER} AND NOT ({{x}} >= '00' AND {{x}} < '0:') THEN TRY_CAST({{x}} AS DOUBLE) END",
    ),
    "date": ({"date"}, "CASE WHEN strlen({x}) = 10 AND TRY_CAST({x} AS DATE)::VARCHAR = {x} THEN {x}::DATE END"),
    "boolean": (
        {"flag", "bit"},
        f"CASE WHEN upper({{x}}) IN ({sql_list([*TRUE, *FALSE, '0', '1'])}) THEN as_flag({{x}}) END",
    ),
}


@dataclass
class Stacked:
    rows: int = 0
    types: dict[str, str] = field(default_factory=dict)
    ambiguous: dict[str, str] = field(default_factory=dict)
    not_numeric: dict[str, str] = field(default_factory=dict)
    absent: dict[str, list[str]] = field(default_factory=dict)  # column: the files that lack it
    traits: dict[str, set[str]] = field(default_factory=dict)  # column: those of its plans

    def with_trait(self, trait: str) -> list[str]:
        return [name for name, traits in self.traits.items() if trait in traits]


@dataclass(eq=False)
class _Planned:
    table: RawTable
    column: Column
    plan: Plan
    found: Survey | None
    guarded: bool = False


def stack(reader: Reader, tables: Sequence[RawTable], target: Path) -> Stacked:
    try:
        return _stack(reader, tables, target, hopeful=True)
    except duckdb.InvalidInputException as error:
        if SURPRISE not in str(error):
            raise
    return _stack(reader, tables, target, hopeful=False)


def _stack(reader: Reader, tables: Sequence[RawTable], target: Path, *, hopeful: bool) -> Stacked:
    result = Stacked()
    by_key: dict[str, list[_Planned]] = {}
    for table in tables:
        for each in _named(_plan_table(reader, table, hopeful=hopeful), result):
            by_key.setdefault(each.column.name.lower(), []).append(each)
    picks: dict[RawTable, list[str]] = {table: [] for table in tables}
    for parts in by_key.values():
        name, common = parts[0].column.name, _common_type([each.plan.type for each in parts])
        if not reader.options.declares(name) and (conflict := _conflict(parts)):
            result.ambiguous[name], common = f"Column {name!r} {conflict}", "text"
        result.types[name] = "text" if common == "code" else common
        if codes := [each.plan.code.type for each in parts if each.plan.code and common == "code"]:
            result.types[name] = codes[0]
        # Where files disagree the column stays text, and what was guessed for one of them no longer holds.
        kept = [each for each in parts if common != "text" or each.plan.type == "text"]
        result.traits[name] = {trait for each in kept for trait in each.plan.traits}
        if common == "code" and any(each.plan.type == "integer" for each in parts):
            result.traits[name].add("some_padded")
        values = {each.table: _value(each, common) for each in parts}
        for table in tables:
            picks[table].append(f"{values.get(table, 'NULL')} AS {identifier(name)}")
        if lacking := [table.name for table in tables if table not in values]:
            result.absent[name] = lacking
        _keep_problem(name, parts, result)
    query = " UNION ALL ".join(f"SELECT {', '.join(picks[table])} FROM {table.view}" for table in tables)
    result.rows = reader.write(query, target, *tables, width=len(by_key))
    for parts in by_key.values():  # only now known in full, as writing may have repaired a table
        for each in parts:
            if message := each.table.unusable.get(each.column.sql):
                result.ambiguous[parts[0].column.name] = message
    return result


def _plan_table(reader: Reader, table: RawTable, *, hopeful: bool) -> list[_Planned]:
    types = {column.sql: reader.options.declares(column.name) for column in table.columns}
    texts = [column for column in table.columns if is_text(column) and types[column.sql] != "text"]
    limit = min(SAMPLE_ROWS, max(100, SAMPLE_CELLS // max(len(texts), 1)))
    surveys = survey(reader, table, texts, limit)
    first = Inference(reader.options, table, surveys.values(), american=False)
    unsettled = [
        column
        for column in texts
        if surveys[column.sql].rows == limit and (types[column.sql] or not _stays_text(column, surveys[column.sql]))
    ]
    guarded = {
        column.sql
        for column in unsettled
        if hopeful
        and not types[column.sql]
        and _is_plain(reader, first.plan(surveys[column.sql], column), surveys[column.sql])
    }
    surveys |= survey(reader, table, [column for column in unsettled if column.sql not in guarded])
    inference = Inference(reader.options, table, surveys.values(), american=False)
    planned = []
    for column in table.columns:
        plan = _plan_column(reader, inference, column, surveys.get(column.sql), types[column.sql])
        if types[column.sql]:
            if types[column.sql] in {"date", "timestamp"} and doubts_epoch(reader, table, column):
                plan = replace(plan, traits=plan.traits | {"epoch"})
            verify(reader, table, column, plan)
        elif restored := _restored_code(reader, table, column):
            plan = restored
            guarded.discard(column.sql)
        elif column.sql in guarded and plan.problem:  # later rows may yet settle it
            return _plan_table(reader, table, hopeful=False)
        if column.sql in surveys:
            record(table, column, plan, surveys[column.sql].shapes)
        planned.append(_Planned(table, column, plan, surveys.get(column.sql), column.sql in guarded))
    return planned


def _plan_column(
    reader: Reader, inference: Inference, column: Column, found: Survey | None, declared: str | None
) -> Plan:
    if found is None:
        return declared_plan(reader.options, declared or stored_type(column))
    plan = inference.plan(found, column, declared)
    if declared or column.type == UNTYPED or plan.type == "boolean":
        return plan
    # The file says that this column is text, and text it stays.
    if plan.type in {"integer", "number"}:
        explanation = "stored as text. To read the column as numbers, say so under the source's `types`."
        return Plan("text", problem=Problem("not_numeric", found.example(found.shapes), explanation))
    return plan if plan.type in {"date", "timestamp"} or plan.problem else Plan("text")


def _stays_text(column: Column, found: Survey) -> bool:
    """Tell whether no later row can change the column's type."""
    return "text" in found.shapes or (column.type != UNTYPED and bool(found.shapes & {"whole", "padded", "point"}))


def _is_plain(reader: Reader, plan: Plan, found: Survey) -> bool:
    if plan.type not in _PLAIN or reader.options.decimal == ",":
        return False
    if plan.traits - {"assumed_point"} or {"time", "wide", "bracket", "footnote"} & set(found.traits):
        return False
    if "trailing_zero" in found.traits and len(found.decimals) > 1:
        return False
    if plan.type == "boolean" and "yes" not in found.traits:
        return False
    if plan.type == "date" and (reader.options.date_format or found.first["date"].value[4:5] != "-"):
        return False
    return found.shapes <= _PLAIN[plan.type][0]


def _restored_code(reader: Reader, table: RawTable, column: Column) -> Plan | None:
    """Plan a column as the code that it is named after, if it has lost zeros and every value fits."""
    for code in reader.options.codes:
        if column.name.lower() in code.column_names:
            damaged = f"regexp_full_match(trim({column.sql}::VARCHAR), {literal(code.damaged)})"
            plan = Plan("code", code=code)
            if reader.run(f"SELECT 1 FROM {table.view} WHERE {damaged} LIMIT 1", table):
                return None if first_misfit(reader, table, column, plan) else plan
    return None


def _named(planned: list[_Planned], result: Stacked) -> list[_Planned]:
    """Give every column a name of its own, and drop those with neither a name nor a value."""
    counts = Counter(each.column.name.lower() for each in planned)
    taken: set[str] = set()
    kept = []
    for position, each in enumerate(planned, 1):
        name = each.column.name
        if not name and each.plan.type == "empty":
            continue
        if name and counts[name.lower()] > 1 and name.lower() not in taken:
            result.ambiguous[name] = each.table.repeated(name)
        while not name or name.lower() in taken or (name != each.column.name and name.lower() in counts):
            name = f"{name or 'column'}_{position}"
        taken.add(name.lower())
        kept.append(replace(each, column=replace(each.column, name=name)))
    return kept


def _common_type(types: list[str]) -> str:
    found = set(types) - {"empty"}
    if len(found) <= 1:
        return found.pop() if found else "number"
    for widest, narrower in [
        ("integer", {"boolean"}),
        ("number", {"boolean", "integer"}),
        ("timestamp", {"date"}),
        ("code", {"integer"}),
    ]:
        if found <= {widest, *narrower}:
            return widest
    return "text"


def _value(each: _Planned, common: str) -> str:
    column, plan = each.column, each.plan
    if common in {"text", "code"}:
        return converted(column, plan if plan.code else Plan(common))
    if plan.type == "empty":
        return f"NULL::{SQL_TYPES.get(common, common)}"
    value = converted(column, plan)
    if each.guarded:
        surprise = f"CASE WHEN NOT is_missing(trim({column.sql})) THEN error('{SURPRISE}') END"
        plain = _PLAIN[plan.type][1].format(x=column.sql)
        if plan.type == "number" and each.found:
            plain = f"CASE WHEN {_ends_alike(column.sql, each.found)} THEN {plain} END"
        value = f"coalesce({plain}, {surprise})"
        if plan.type in {"integer", "number"}:
            value = f"unless_coded({value})"
        value = f"CASE WHEN NOT is_listed({column.sql}) THEN {value} END"
    return value if plan.type == common else f"CAST({value} AS {SQL_TYPES[common]})"


def _ends_alike(x: str, found: Survey) -> str:
    """Return a test that a number's ending raises no doubt that the first rows didn't: see `ending` and `magnitude`."""
    whole = f"strlen({x}) < 16" if "point" in found.shapes or "ungrouped" in found.traits else f"strlen({x}) = 1"
    if "trailing_zero" in found.traits:
        fraction = f"strlen({x}) - strpos({x}, '.') = {max(found.decimals)}"
    else:
        fraction = f"NOT suffix({x}, '0') OR suffix({x}, '.0') OR contains({x}, 'e')"
    return f"CASE WHEN contains({x}, '.') THEN {fraction} ELSE {whole} OR contains({x}, 'e') END"


def _conflict(parts: list[_Planned]) -> str | None:
    """Say how the files of one column disagree, where stacking them would hide it."""
    numbers = [each for each in parts if each.plan.type in {"integer", "number"}]
    wholes = [each for each in numbers if each.found is None or each.found.shapes != {"bit"}]
    dates = [each for each in parts if each.plan.type in {"date", "timestamp"}]
    currencies = {trait: each for each in numbers for trait in each.plan.traits if trait.startswith("currency")}
    as_declared = "Correct the files, or set the column's type in `types`."
    for some, others, finding, remedy in [
        (
            [each for each in numbers if "percent" in each.plan.traits],
            [each for each in numbers if "percent" not in each.plan.traits],
            "has percent signs in {} but not in {}",
            as_declared,
        ),
        (
            [*currencies.values()][:1],
            [*currencies.values()][1:],
            "has one currency in {} and another in {}",
            as_declared,
        ),
        (
            [each for each in numbers if "assumed_point" in each.plan.traits],
            [each for each in numbers if each.plan.decimal == ","],
            "has points in {} that may group thousands, since {} has decimal commas",
            "Set the source's `decimal`, or save the files alike.",
        ),
        (
            dates,
            [each for each in parts if each not in dates and each.plan.type != "empty" and not each.plan.problem],
            "holds dates in {} but not in {}",
            as_declared,
        ),
        (
            [each for each in parts if each.plan.type == "boolean"],
            [each for each in wholes if each.found],
            "holds yes and no in {} but other numbers than 1 and 0 in {}",
            as_declared,
        ),
    ]:
        if some and others:
            return f"{finding.format(some[0].table.name, others[0].table.name)}. {remedy}"
    return None


def _keep_problem(name: str, parts: list[_Planned], result: Stacked) -> None:
    for each in parts:
        if problem := each.plan.problem:
            messages = result.ambiguous if problem.kind == "ambiguous" else result.not_numeric
            if name not in messages:
                messages[name] = problem.message(each.table, each.column)
    types = {each.plan.type: each.table.name for each in reversed(parts) if each.plan.type != "empty"}
    if result.types[name] == "text" and types.keys() & {"integer", "number", "boolean"}:
        held = " but ".join(f"{type} in {file}" for type, file in types.items())
        result.not_numeric.setdefault(
            name, f"Column {name!r} is {held}. Correct the files, or set its type in `types`."
        )
