"""Compare the files of one source. Stacked, a revised copy doubles the units, and another unit skews a column."""

import re
from collections.abc import Iterator, Sequence
from itertools import accumulate
from pathlib import Path, PurePosixPath

from dagster_quasi.assets.sources.reading.raw_table import RawTable, file_literal
from dagster_quasi.assets.sources.reading.reader import Reader
from dagster_quasi.assets.sources.reading.stacking import Stacked
from dagster_quasi.estimation.database import identifier
from dagster_quasi.estimation.results import Check

SAMPLE_ROWS = 200_000
UNIT_RATIO = 50  # shares against percentages, or dollars against thousands
_REVISION = re.compile(
    r"[ _.-]+(rv|rev(ised|ision)?\d*|final|prelim(inary)?|provisional|corrected|updated?|old|new|copy|v\d+|\(\d+\))$"
)
_REMEDY = "Both were read, so units may count twice. Choose one with the source's `members` or `files`."


def file_checks(reader: Reader, tables: Sequence[RawTable], stacked: Stacked, target: Path) -> Iterator[Check]:
    counts = [reader.run(f"SELECT count(*) FROM {table.view}", table)[0][0] for table in tables]
    for table, count in zip(tables, counts, strict=True):
        table.guesses["rows"] = count
    starts = ", ".join(f"({number}, {start})" for number, start in enumerate(accumulate([0, *counts[:-1]])))
    names = {name: f"c{position}" for position, name in enumerate(stacked.types)}
    key = next((sql for name, sql in names.items() if not re.fullmatch(r"column_\d+", name)), "c0")
    # Sampling by the first column keeps a unit's rows together.
    reader.run(
        f"""CREATE TABLE sample AS SELECT * FROM (
            SELECT row_number() OVER () - 1 AS number,
                {", ".join(f"{identifier(name)} AS {sql}" for name, sql in list(names.items())[:100])}
            FROM read_parquet({file_literal(target)}) QUALIFY number < 1000
                OR hash({identifier(list(names)[int(key[1:])])}) % {1 + stacked.rows // SAMPLE_ROWS} = 0)
        ASOF JOIN (VALUES {starts}) AS files(file, start) ON number >= start"""
    )
    names = dict(list(names.items())[:100])
    found = dict(_named_alike(tables))
    for later, earlier, finding in _repeats(reader, key, list(names.values())):
        found[tables[later].name] = f"{finding} {tables[earlier].name}"
    if found:
        listed = "; ".join(f"{name} {finding}" for name, finding in list(found.items())[:5])
        yield Check("repeated_files", "revisions", "warn", len(found), f"{listed}. {_REMEDY}")
    if differences := list(_differences(reader, tables, stacked, names)):
        message = f"{'; '.join(differences[:5])}. Correct the files, or declare the column in `types` if this is right."
        yield Check("doubtful_values", "across files", "warn", len(differences), message)


def _named_alike(tables: Sequence[RawTable]) -> Iterator[tuple[str, str]]:
    seen: dict[str, str] = {}
    for table in tables:
        path = PurePosixPath(table.name.lower())
        stem = str(path.parent / _REVISION.sub("", path.stem))
        if stem in seen:
            yield table.name, f"is named like another version of {seen[stem]}"
        seen.setdefault(stem, table.name)


def _repeats(reader: Reader, key: str, columns: Sequence[str]) -> Iterator[tuple[int, int, str]]:
    """Find a file whose rows are mostly an earlier file's, or whose ids are, with no column to tell the two apart."""
    for value, finding in [(key, "repeats the ids of"), (f"hash({', '.join(columns)})", "repeats most rows of")]:
        pairs = reader.run(
            f"""SELECT file, mode(first) FILTER (first < file) FROM (
                SELECT file, {value} AS value, min(file) OVER (PARTITION BY value) AS first FROM sample)
            GROUP BY file HAVING count(*) > 2 AND count(DISTINCT value) > 0.95 * count(*)
                AND avg((first < file)::INTEGER) > 0.5 ORDER BY file LIMIT 5"""
        )
        for later, earlier in pairs:
            apart = " OR ".join(
                f"max({x}) FILTER (file = {a}) < min({x}) FILTER (file = {b})"
                for x in columns
                for a, b in [(later, earlier), (earlier, later)]
            )
            if value != key or not reader.run(f"SELECT {apart} FROM sample")[0][0]:
                yield later, earlier, finding


def _differences(reader: Reader, tables: Sequence[RawTable], stacked: Stacked, names: dict[str, str]) -> Iterator[str]:
    for name, x in names.items():
        if reader.options.declares(name):
            continue
        if stacked.types[name] == "number":
            sizes = reader.run(
                f"SELECT median(abs({x})), file, quantile_disc(abs({x}), [0.1, 0.9]) FROM sample WHERE {x} <> 0 "
                "GROUP BY file HAVING count(*) >= 10 ORDER BY 1"
            )
            if sizes and sizes[-1][0] > UNIT_RATIO * sizes[0][0] and sizes[-1][2][0] > 2 * sizes[0][2][1]:
                (small, low, _), (large, high, _) = sizes[0], sizes[-1]
                yield (
                    f"{name!r} is typically {large / small:,.0f} times larger in {tables[high].name} than in "
                    f"{tables[low].name}, as if in another unit"
                )
        elif "some_padded" in stacked.traits.get(name, ()):
            [(short, file)] = reader.run(
                f"SELECT count(*), min(file) FROM sample WHERE length({x}) < "
                f"(SELECT min(length({x})) FROM sample WHERE {x} LIKE '0_%')"
            )
            if short:
                yield f"{name!r} has leading zeros in some files, and seems to have lost them in {tables[file].name}"
