"""Sizes past which a data file is refused at once. docs/input.md states them."""

from dagster_quasi.estimation.errors import InputError

LINE_BYTES = 2_000_000
COLUMNS = 5_000
SHEET_CELLS = 25_000_000  # rows times columns, since a sheet is held in memory whole
ARCHIVE_MEMBERS = 10_000
ARCHIVE_DEPTH = 2
ARCHIVE_BYTES = 100 * 10**9
ARCHIVE_RATIO = 200
ARCHIVE_RATIO_FROM_BYTES = 250 * 10**6  # a small file may compress as well as it likes


def check_columns(name: str, count: int) -> None:
    if count > COLUMNS:
        raise InputError(
            f"{name}: it has {count:,} columns, over the limit of {COLUMNS:,}. Save only those that the study needs."
        )


def check_expansion(name: str, packed: int, unpacked: int) -> None:
    if unpacked > min(ARCHIVE_BYTES, max(ARCHIVE_RATIO_FROM_BYTES, ARCHIVE_RATIO * packed)):
        raise InputError(
            f"{name}: {packed:,} bytes of it expand to {unpacked:,}, over the limit for an archive "
            f"({ARCHIVE_RATIO} times its size, or {ARCHIVE_BYTES // 10**9} GB). "
            "If you trust it, unpack it yourself and use the unpacked files."
        )


def line_too_long(place: str) -> InputError:
    return InputError(
        f"{place}: the line is longer than the limit of {LINE_BYTES:,} bytes. "
        "Check that the file is a table with one row a line, and that every quotation mark is closed."
    )
