"""Which errors are told in one message, and with what exit status. Any other is a bug, and keeps its traceback."""

import re
import sqlite3
import uuid
from contextlib import suppress

import duckdb

from dagster_quasi.assets.steps.cluster import ClusterError
from dagster_quasi.assets.store.locations import write_bytes
from dagster_quasi.assets.store.store import DamagedStore
from dagster_quasi.assets.study.document import read_text
from dagster_quasi.assets.study.loading import Project
from dagster_quasi.assets.vintages.publishing import GateClosed
from dagster_quasi.estimation.database import first_line
from dagster_quasi.estimation.errors import InputError

BAD_INPUT, FAILED = 2, 1
# Text in quotes, a row written as a mapping, and a number or date that is given as an example.
_VALUES = re.compile(
    r"""(?P<suggested>Did you mean )?(?<!\w)(['"])(?P<quoted>.*?)\2(?!\w)|\{'.*\}"""
    r"|(?:(?<=such as )|(?<=it gives )|(?<=with value ))(?:-?\d[\d.e+-]*(?<!\.)\b|\[?datetime\.\w+\(.*?\)\]?)",
    re.DOTALL,
)


class Unavailable(Exception):
    """A server or a database failed in a way that may pass, so trying again can help."""


def describe_failure(error: BaseException) -> tuple[str, int] | None:
    if isinstance(error, InputError):
        return str(error), BAD_INPUT
    if isinstance(error, DamagedStore):
        return f"{error}. Restore it from a backup; `quasi verify` lists all damage.", FAILED
    if isinstance(error, ClusterError | Unavailable):
        return str(error), FAILED
    if isinstance(error, duckdb.OutOfMemoryException):
        return "DuckDB ran out of memory. Raise QUASI_MEMORY_LIMIT (such as 4GB), or give the process more.", FAILED
    if type(error).__module__.startswith("botocore"):
        return f"Object storage failed: {error}. Check AWS_ENDPOINT_URL and your AWS keys.", FAILED
    if isinstance(error, OSError | duckdb.IOException | sqlite3.OperationalError):
        full = re.search("No space|too large|quota|is full|disk I/O", str(error))
        remedy = " Free some space in the results folder and in TMPDIR, then run again." if full else ""
        return f"Reading or writing failed: {first_line(error)}. Earlier results are untouched.{remedy}", FAILED
    # Dagster's storage wraps what SQLite says of a full disk.
    wrapped = type(error).__module__.startswith(("sqlalchemy", "dagster.")) and error.__cause__
    return describe_failure(wrapped) if wrapped else None


def loggable(error: BaseException, project: Project) -> str:
    """Return an error's message for a log or an alert. If it may quote a unit, the whole stays with the results."""
    whole, status = describe_failure(error) or (f"{type(error).__name__}: {error}", BAD_INPUT)
    if status != BAD_INPUT or isinstance(error, GateClosed):
        return whole
    study = project.document.text.lower()
    with suppress(OSError):
        study += read_text(project.file).lower()

    def blank(found: re.Match[str]) -> str:
        quoted = found["quoted"]
        is_name = quoted is not None and re.search(rf"(?<!\w){re.escape(quoted.lower())}(?!\w)", study)
        return found[0] if is_name or found["suggested"] else "'…'"

    blanked = _VALUES.sub(blank, whole)
    if blanked == whole:
        return whole
    file = project.results / "failures" / f"{uuid.uuid4().hex}.txt"
    with suppress(OSError):
        project.store.create()
        write_bytes(file, whole.encode())
    return f"{blanked} Values are left out here; {file} has them."
