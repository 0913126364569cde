"""Count the shapes of the values in a table's text columns."""

from collections.abc import Sequence
from dataclasses import dataclass, field

from dagster_quasi.assets.sources.reading.raw_table import Column, RawTable
from dagster_quasi.assets.sources.reading.reader import Reader
from dagster_quasi.assets.sources.reading.spellings import NUMBER_SHAPES


@dataclass(frozen=True, order=True)
class Example:
    row: int
    value: str


@dataclass
class Survey:
    """What one column holds. Empty values have no shape."""

    first: dict[str, Example] = field(default_factory=dict)
    counts: dict[str, int] = field(default_factory=dict)
    traits: dict[str, Example] = field(default_factory=dict)  # such as `time` or `percent`, with the first to have it
    two_spellings: tuple[Example, str] | None = None  # values such as 250.0 and 250.00, equal only as numbers
    rows: int = 0

    @property
    def shapes(self) -> set[str]:
        return set(self.first) - {"missing"}

    @property
    def decimals(self) -> set[int]:
        """The numbers of digits after a point."""
        return {int(trait.removeprefix("decimals")) for trait in self.traits if trait.startswith("decimals")}

    def example(self, shapes: set[str]) -> Example:
        return min(self.first[shape] for shape in shapes & set(self.first))


def survey(reader: Reader, table: RawTable, columns: Sequence[Column], limit: int | None = None) -> dict[str, Survey]:
    """Survey the first `limit` rows, or all, in one scan. The result is keyed by each column's name in the view."""
    surveys = {column.sql: Survey() for column in columns}
    if not surveys:
        return surveys
    names = ", ".join(surveys)
    rows = f"SELECT {names} FROM {table.view}" + (f" LIMIT {limit}" if limit else "")
    # One long column keeps the query's size the same however wide the table is.
    cells = (
        f"(SELECT row_number() OVER () AS number, * FROM ({rows})) UNPIVOT INCLUDE NULLS (value FOR name IN ({names}))"
    )
    # Where the rows are known to fit in memory, each distinct value is looked at once.
    values = (
        f"SELECT name, trim(value) AS value, count(*) AS times, min(number) AS number FROM {cells} GROUP BY 1, 2"
        if limit or table.is_staged
        else f"SELECT name, trim(value) AS value, 1 AS times, number FROM {cells}"
    )
    found = reader.run(
        f"SELECT name, shape(value), sum(times), min(number), arg_min(value, number) FROM ({values}) "
        "GROUP BY ALL ORDER BY min(number)",
        table,
    )
    for name, label, count, row, value in found:
        shape, *traits = label.split("+")
        each = surveys[name]
        each.rows += count
        if shape in NUMBER_SHAPES and not {"percent", "zero"} & set(traits):
            traits.append("no_percent")
        for trait in traits:
            each.traits.setdefault(trait, Example(row, value))
        if shape != "empty":
            each.first.setdefault(shape, Example(row, value))
            each.counts[shape] = each.counts.get(shape, 0) + count
    for name, each in surveys.items():
        if "trailing_zero" in each.traits and len(each.decimals) > 1 and each.shapes <= set(NUMBER_SHAPES):
            each.two_spellings = _two_spellings(reader, table, rows, name)
    return surveys


def _two_spellings(reader: Reader, table: RawTable, rows: str, name: str) -> tuple[Example, str] | None:
    found = reader.run(
        rf"""SELECT max(first), arg_max(value, first), arg_min(value, first) FROM (
            SELECT value, min(number) AS first
            FROM (SELECT row_number() OVER () AS number, trim({name}) AS value FROM ({rows}))
            WHERE regexp_full_match(value, '[1-9]\d*\.\d{{1,3}}') GROUP BY value)
        GROUP BY rtrim(value, '0') HAVING count(*) > 1 ORDER BY 1 LIMIT 1""",
        table,
    )
    return (Example(*found[0][:2]), found[0][2]) if found else None
