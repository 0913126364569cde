"""Which errors are told in one message, and with what exit status. Any other is a bug, and keeps its traceback."""

import re
import sqlite3

import duckdb

from dagster_quasi.assets.steps.cluster import ClusterError
from dagster_quasi.assets.store.store import DamagedStore
from dagster_quasi.estimation.database import first_line
from dagster_quasi.estimation.errors import InputError

BAD_INPUT, FAILED = 2, 1


def describe_failure(error: BaseException) -> tuple[str, int] | None:
    if isinstance(error, InputError):
        return str(error), BAD_INPUT
    if isinstance(error, DamagedStore):
        return f"{error}. Restore it from a backup; `quasi verify` lists all damage.", FAILED
    if isinstance(error, ClusterError):
        return str(error), FAILED
    if isinstance(error, duckdb.OutOfMemoryException):
        return "DuckDB ran out of memory. Raise QUASI_MEMORY_LIMIT (such as 4GB), or lower QUASI_THREADS.", FAILED
    if type(error).__module__.startswith("botocore"):
        return f"Object storage failed: {error}. Check AWS_ENDPOINT_URL and your AWS keys.", FAILED
    if isinstance(error, OSError | duckdb.IOException | sqlite3.OperationalError):
        full = re.search("No space|too large|quota|is full|disk I/O", str(error))
        remedy = " Free some space in the results folder and in TMPDIR, then run again." if full else ""
        return f"Reading or writing failed: {first_line(error)}. Earlier results are untouched.{remedy}", FAILED
    # Dagster's storage wraps what SQLite says of a full disk.
    wrapped = type(error).__module__.startswith(("sqlalchemy", "dagster.")) and error.__cause__
    return describe_failure(wrapped) if wrapped else None
