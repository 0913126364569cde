"""The JSON that a store keeps. Changing a field's meaning needs a new format version and a migration."""

import hashlib
import json
from collections.abc import Mapping
from typing import Annotated, Any

from pydantic import BaseModel, BeforeValidator, ConfigDict

from dagster_quasi.estimation.results import Check

FORMAT_VERSION = 1


def digest(value: Any) -> str:
    """Hash a JSON value. The order of keys counts, as it does in a study file."""
    return hashlib.sha256(json.dumps(value, separators=(",", ":"), default=str).encode()).hexdigest()


class Record(BaseModel):
    model_config = ConfigDict(frozen=True)


class RawFile(Record):
    """An input as the user gave it."""

    name: str
    vintage: str | None  # whose folder held it; None for a loose file in `data`, a model, or an asset's value
    sha256: str
    size: int

    @property
    def stored_path(self) -> str:
        return f"raw/{self.sha256}"


class Snapshot(Record):
    """Everything that one run of one vintage depends on."""

    vintage: str
    study_file: str
    study_text: str
    settings: dict[str, Any]  # the keys that bear on results, without those left at their defaults
    methods: dict[str, str]  # each step's version
    sources: dict[str, list[RawFile]]
    models: dict[str, RawFile]
    checks: list[Check]
    keeps_raw: bool
    loaded_at: float | None = None  # no later than when it read the sources that are assets

    @property
    def files(self) -> list[RawFile]:
        return [*(file for files in self.sources.values() for file in files), *self.models.values()]

    @property
    def source_hashes(self) -> set[str]:
        return {file.sha256 for files in self.sources.values() for file in files}

    @property
    def fingerprint(self) -> str:
        return digest(self.model_dump(mode="json", exclude={"study_file", "study_text", "keeps_raw", "loaded_at"}))


class StoredFile(Record):
    path: str  # relative to the results folder, so that the folder can move
    sha256: str
    size: int
    rows: int


class StoredTable(Record):
    files: list[StoredFile]
    columns: dict[str, str]  # name: type
    per_unit: bool = True  # it holds single units' records, which are personal data

    @property
    def rows(self) -> int:
        return sum(file.rows for file in self.files)


# The first release didn't store `per_unit`. These were its tables of aggregates.
_FIRST_AGGREGATES = (
    "summary estimates tests checks balance policies curves links distributions distribution_effects structural "
    "quantile_effects treatment_distributions kink_first_stage kink_balance"
)


def _with_per_unit(tables: dict[str, Any]) -> dict[str, Any]:
    return {
        name: {"per_unit": name not in _FIRST_AGGREGATES.split(), **table} if isinstance(table, dict) else table
        for name, table in tables.items()
    }


StoredTables = Annotated[dict[str, StoredTable], BeforeValidator(_with_per_unit)]


class StepRecord(Record):
    """One finished step. `key` is the hash of all its inputs."""

    name: str
    key: str
    version: str
    upstream: list[str]
    tables: StoredTables
    checks: list[Check]
    notes: dict[str, Any]
    column_hashes: dict[str, str]  # of the tables with one row a unit, so that a step can depend on some columns only
    libraries: dict[str, str]
    computed_at: str
    seconds: float

    @property
    def main_table(self) -> StoredTable | None:
        """The table that the step is named after, or a design's estimates."""
        return self.tables.get(self.name) or self.tables.get("estimates")

    @property
    def output_hash(self) -> str:
        return digest(self.model_dump(mode="json", include={"tables", "checks", "notes"}))


class Manifest(Record):
    """One revision. It exists only once everything that it names is stored."""

    format_version: int = FORMAT_VERSION
    study: str
    vintage: str
    revision: int
    published_at: str
    run_id: str | None
    fingerprint: str
    snapshot: Snapshot
    steps: dict[str, StepRecord]
    tables: StoredTables

    @property
    def label(self) -> str:
        return f"{self.vintage}@{self.revision}"

    def stored_files(self) -> list[StoredFile]:
        tables = (table for step in self.steps.values() for table in step.tables.values())
        return list({file.path: file for table in tables for file in table.files}.values())


class Pruning(Record):
    at: str
    revisions: list[str]  # their labels


class Erasure(Record):
    at: str
    name: str
    sha256: str
    paths: list[str]  # the input, and the unit-level tables made from it
    finished: bool

    def __str__(self) -> str:
        rest = "" if self.finished else ", but not wholly: run `quasi erase` again"
        return f"{self.name} (SHA-256 {self.sha256[:12]}) was erased on {self.at[:10]}{rest}"


def ancestors(records: Mapping[str, StepRecord], *steps: str) -> set[str]:
    """Return `steps`, and all that they were computed from."""
    found, pending = set(), list(steps)
    while pending:
        if (step := pending.pop()) not in found:
            found.add(step)
            pending += records[step].upstream
    return found
