"""Format `table`: any rectangular files, stacked by column name."""

import filecmp
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import ClassVar

from dagster_quasi.assets.sources.base import FileSource, Reading, SourceFile
from dagster_quasi.assets.sources.ccn import CCN
from dagster_quasi.assets.sources.reading.codes import Code
from dagster_quasi.assets.sources.reading.file_doubts import file_checks
from dagster_quasi.assets.sources.reading.raw_table import RawTable
from dagster_quasi.assets.sources.reading.reader import FILE_CHECKS, reading
from dagster_quasi.assets.sources.reading.stacking import Stacked, stack
from dagster_quasi.assets.sources.reading.value_doubts import value_checks
from dagster_quasi.estimation.errors import InputError, suggestion
from dagster_quasi.estimation.results import Check


class TableSource(FileSource):
    version: ClassVar[str] = "2"
    codes: ClassVar[tuple[Code, ...]] = (CCN,)
    check_names: ClassVar[tuple[str, ...]] = (*FILE_CHECKS, "repeated_files", "uneven_columns", "doubtful_values")

    def read(self, files: Sequence[SourceFile], output: Callable[[str], Path], scratch: Path) -> Reading:
        with reading(self, scratch) as reader:
            parts, copies = _without_copies([part for file in files for part in reader.unpack(file)])
            tables = [reader.open(part) for part in parts]
            self._require_named_columns(tables)
            stacked = stack(reader, tables, target := output(""))
            doubts = list(value_checks(reader, stacked, target))
            if len(tables) > 1:
                doubts += file_checks(reader, tables, stacked, target)
        across_files = [_copies_check(copies), _uneven_check(stacked)] if len(parts) + len(copies) > 1 else []
        return Reading(
            checks=[*reader.checks(), *across_files, *doubts],
            notes={"files": reader.guesses(), "types": stacked.types, "rows": {"read": stacked.rows}},
            ambiguous=stacked.ambiguous,
            not_numeric=stacked.not_numeric,
        )

    def _require_named_columns(self, tables: Sequence[RawTable]) -> None:
        present = [column.name for table in tables for column in table.columns if column.name]
        named = [("columns", new, old) for new, old in self.columns.items()] + [("types", x, x) for x in self.types]
        for key, name, written in named:
            if not any(table.named(name) for table in tables):
                raise InputError(
                    f"{tables[0].name}: `{key}` names a column {written!r}, but there is none. "
                    f"{suggestion(written, present)}"
                )


def _without_copies(files: Sequence[SourceFile]) -> tuple[list[SourceFile], dict[str, str]]:
    """Leave out a file with the same bytes as an earlier one, such as a second download: it would double each row."""
    kept: list[SourceFile] = []
    copies = {}
    for file in files:
        if original := next((each for each in kept if filecmp.cmp(each.path, file.path, shallow=False)), None):
            copies[file.name] = original.name
        else:
            kept.append(file)
    return kept, copies


def _copies_check(copies: dict[str, str]) -> Check:
    listed = "; ".join(f"{copy} is a copy of {original}" for copy, original in copies.items())
    message = f"{listed}. Its rows count once; remove the copy." if copies else "No file is a copy of another."
    return Check.verdict("repeated_files", "", warn=bool(copies), value=len(copies), message=message)


def _uneven_check(stacked: Stacked) -> Check:
    listed = "; ".join(f"{name!r} isn't in {files[0]}" for name, files in list(stacked.absent.items())[:5])
    message = (
        f"{len(stacked.absent)} columns are missing from some files, and are empty in those files' rows: {listed}. "
        "If a column was renamed, map it under the source's `columns`; if a file isn't part of the table, narrow "
        "`files` or `members`."
        if stacked.absent
        else "Every file has the same columns."
    )
    return Check.verdict("uneven_columns", "", warn=bool(stacked.absent), value=len(stacked.absent), message=message)
