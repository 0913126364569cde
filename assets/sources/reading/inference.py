"""Decide a text column's type and convention from the shapes of its values, or say why it can't be decided."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass
from typing import Literal

from dagster_quasi.assets.sources.reading.options import FileSource
from dagster_quasi.assets.sources.reading.raw_table import Column, RawTable, shown
from dagster_quasi.assets.sources.reading.spellings import DATE_SHAPES, NUMBER_SHAPES
from dagster_quasi.assets.sources.reading.survey import Example, Survey

NUMBERS, DATES = set(NUMBER_SHAPES), set(DATE_SHAPES)


@dataclass(frozen=True)
class Problem:
    kind: Literal["ambiguous", "not_numeric"]
    example: Example
    explanation: str

    def message(self, table: RawTable, column: Column) -> str:
        place = table.place(self.example.row)
        return f"{place}: column {column.name!r} holds {shown(self.example.value)}, {self.explanation}"


@dataclass(frozen=True)
class Plan:
    """How to read one column of one file. `type` is a `ColumnType`, or `empty`, or `code`: digits kept as text."""

    type: str
    decimal: str = "."
    day_first: bool = False
    problem: Problem | None = None


class Inference:
    """Plans the columns of one file.

    A column must settle its own convention. In an `american` file, whose layout we know, the other columns may
    settle it too, and failing them the decimal mark is a point and the month comes first.
    """

    def __init__(self, options: FileSource, table: RawTable, surveys: Iterable[Survey], *, american: bool) -> None:
        self._options, self._american = options, american
        found = [survey.shapes for survey in surveys]
        marks = [_marks(shapes) for shapes in found if shapes <= NUMBERS]
        orders = [_orders(shapes) for shapes in found if shapes <= DATES]
        self._file_marks = {mark for each in marks if len(each) == 1 for mark in each}
        self._file_orders = {order for each in orders if len(each) == 1 for order in each}
        # Semicolons are what spreadsheets write where the comma is the decimal mark.
        self._may_be_european = "," in self._file_marks or (
            table.guesses.get("separator") == ";" and not self._file_marks
        )

    def plan(self, survey: Survey, declared: str | None = None) -> Plan:
        if declared:
            planners: dict[str, Callable[[Survey], Plan]] = {
                **dict.fromkeys(["number", "integer"], self._number),
                **dict.fromkeys(["date", "timestamp"], self._date),
            }
            found = planners[declared](survey) if declared in planners else Plan(declared)
            return found if found.problem else Plan(declared, found.decimal, found.day_first)
        shapes = survey.shapes
        if not shapes:
            return Plan("empty")
        if "flag" in shapes and shapes <= {"flag", "bit"}:
            return Plan("boolean")
        if shapes <= DATES:
            return self._date(survey)
        codes = {"padded", "long"} if shapes <= {"bit", "whole", "padded", "long"} else {"padded"}
        if shapes <= NUMBERS and shapes & codes:
            explanation = "which was kept as text, like an identifier. If it is a number, say so under `types`."
            return Plan("code", problem=Problem("not_numeric", survey.example(shapes & codes), explanation))
        return self._number(survey) if shapes <= NUMBERS else _mixed(survey)

    def _number(self, survey: Survey) -> Plan:
        shapes, given = survey.shapes, self._options.decimal
        if invalid := shapes - (NUMBERS - {"infinite"} if self._american else NUMBERS):
            return _refused("not_numeric", survey.example(invalid), _not_a("number"))
        marks = _marks(shapes) & set(given or ".,")
        if not marks:
            return _mixed_marks(survey, given)
        mark = marks.pop() if len(marks) == 1 else self._unsettled_mark(shapes)
        if mark is None:
            example = survey.example(shapes & {"comma_three", "point_three"})
            explanation = (
                "where the mark could be a decimal or a thousands separator, and nothing in the column settles it. "
                "Set the source's `decimal` to '.' or ','."
            )
            return _refused("ambiguous", example, explanation)
        whole = all(NUMBER_SHAPES[shape][mark] for shape in shapes) and "percent" not in survey.traits
        return Plan("integer" if whole else "number", mark)

    def _unsettled_mark(self, shapes: set[str]) -> str | None:
        if not shapes & {"comma_three", "point_three"} or ("dollars" in shapes and not self._may_be_european):
            return "."
        if self._american and len(self._file_marks) == 1:
            return next(iter(self._file_marks))
        return None if self._may_be_european or ("comma_three" in shapes and not self._american) else "."

    def _date(self, survey: Survey) -> Plan:
        orders = _orders(survey.shapes & DATES)
        type = "timestamp" if "time" in survey.traits else "date"
        pattern = self._options.date_format or ""
        if "%d" in pattern and "%m" in pattern:
            stated = pattern.index("%d") < pattern.index("%m")
            if stated in orders:
                return Plan(type, day_first=stated)
            example = survey.example({"month_first" if stated else "day_first"})
            return _refused("ambiguous", example, f"which doesn't fit `date_format` {pattern!r}. Correct one of them.")
        if not orders:
            earlier, later = sorted([survey.first["month_first"], survey.first["day_first"]])
            explanation = f"but also {shown(earlier.value)}, with day and month the other way round. Use one order."
            return _refused("ambiguous", later, explanation)
        if len(orders) == 1 or "either_first" not in survey.shapes:
            return Plan(type, day_first=orders == {True})
        if self._american:
            return Plan(type, day_first=self._file_orders == {True})
        explanation = (
            "where either the month or the day could come first, and nothing in the column settles it. "
            "Set the source's `date_format` to '%m/%d/%Y' or '%d/%m/%Y'."
        )
        return _refused("ambiguous", survey.first["either_first"], explanation)


def _marks(shapes: set[str]) -> set[str]:
    return {".", ","}.intersection(*(NUMBER_SHAPES[shape] for shape in shapes))


def _orders(shapes: set[str]) -> set[bool]:
    return {False, True}.intersection(*(DATE_SHAPES[shape] for shape in shapes))


def _refused(kind: Literal["ambiguous", "not_numeric"], example: Example, explanation: str) -> Plan:
    return Plan("text", problem=Problem(kind, example, explanation))


def _not_a(thing: str) -> str:
    return f"which isn't a {thing}. Correct it, or add it to the source's `missing` list if it means no value."


def _mixed_marks(survey: Survey, given: str | None) -> Plan:
    invalid = {mark: {shape for shape in survey.shapes if mark not in NUMBER_SHAPES[shape]} for mark in ".,"}
    if given:
        explanation = f"which isn't a number with `decimal` {given!r}. Correct the value or the setting."
        return _refused("not_numeric", survey.example(invalid[given]), explanation)
    usual, odd = sorted(invalid.values(), key=lambda shapes: -sum(survey.counts[shape] for shape in shapes))
    explanation = (
        f"but also {shown(survey.example(usual).value)}, with the other decimal mark. Use one mark throughout."
    )
    return _refused("not_numeric", survey.example(odd), explanation)


def _mixed(survey: Survey) -> Plan:
    """Plan a column with several kinds of value as text, and keep the message for a study that needs more of it."""
    shapes = survey.shapes

    def share(wanted: set[str]) -> float:
        return sum(survey.counts[shape] for shape in shapes & wanted) / sum(survey.counts[shape] for shape in shapes)

    if share(DATES) > 0.5:  # as text, they would compare and sort wrongly without any error
        remedy = " To keep the column as text, or to read numbers in it as dates, set it under `types`."
        return _refused("ambiguous", survey.example(shapes - DATES), _not_a("date") + remedy)
    if "flag" in shapes and share({"flag", "bit"}) > 0.5 and shapes - NUMBERS != {"flag"}:
        return _refused("not_numeric", survey.example(shapes - {"flag", "bit"}), _not_a("yes or a no"))
    if shapes & NUMBERS:
        return _refused("not_numeric", survey.example(shapes - NUMBERS), _not_a("number"))
    return Plan("text")
