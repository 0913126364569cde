"""The keys of the study file."""

import re
from typing import Annotated, Any
from zoneinfo import ZoneInfo, ZoneInfoNotFoundError

from pydantic import AfterValidator, Field, SerializeAsAny, field_validator, model_validator

from dagster_quasi.assets.designs.base import Design
from dagster_quasi.assets.sources.base import Source
from dagster_quasi.assets.study.options import Names, Options, Sql

ROW_NUMBER = "row"


def _plain_name(name: str) -> str:
    if not re.fullmatch(r"[A-Za-z][A-Za-z0-9_]*", name):
        plain = re.sub(r"\W+", "_", name, flags=re.ASCII).strip("_0123456789") or "my_name"
        raise ValueError(f"{name!r} must start with a letter and hold only letters, digits and _, such as {plain!r}")
    return name


PlainName = Annotated[str, AfterValidator(_plain_name)]


class ModelOptions(Options):
    path: str | None = None
    python: str | None = None
    features: Names = Field(min_length=1)

    @model_validator(mode="after")
    def _one_origin(self) -> "ModelOptions":
        if (self.path is None) == (self.python is None):
            raise ValueError("give either `path` (an .onnx or .joblib file) or `python` (file.py:function)")
        if self.python is not None and not re.fullmatch(r".+\.py:\w+", self.python):
            raise ValueError(f"`python` must look like 'algo.py:function', not {self.python!r}")
        return self

    @property
    def file(self) -> str:
        """The model's file, relative to the study file."""
        return (self.path or str(self.python).rpartition(":")[0]).replace("\\", "/")

    @property
    def function(self) -> str | None:
        return self.python.rpartition(":")[2] if self.python else None


class RuleOptions(Options):
    sql: Sql
    inputs: Names = Field(default_factory=list)
    recorded: str | None = None
    models: dict[PlainName, ModelOptions] = Field(default_factory=dict)
    outputs: dict[str, Sql] = Field(default_factory=dict)


class ScheduleOptions(Options):
    cron: str
    timezone: str = "UTC"

    @field_validator("timezone")
    @classmethod
    def _known_timezone(cls, name: str) -> str:
        try:
            ZoneInfo(name)
        except (ZoneInfoNotFoundError, ValueError, OSError):
            raise ValueError(f"{name!r} isn't a time zone; use a name such as 'America/New_York'") from None
        return name


class SensorOptions(Options):
    enabled: bool = True
    interval: int = Field(default=15, ge=1)  # seconds between looks
    settle: float = Field(default=30, ge=0)  # seconds for which a vintage's files must stay as they are


class Study(Options):
    """A study file, validated. Read one with `load_study`."""

    name: PlainName
    description: str | None = None
    data: str = "data"
    results: str = "results"
    vintages: Names | None = None
    keep_raw: bool = True
    sources: dict[PlainName, SerializeAsAny[Source]] = Field(min_length=1)
    panel: Sql | None = None
    id: str | None = None
    rule: RuleOptions | None = None
    treatment: str | None = None
    outcomes: Names = Field(min_length=1)
    balance: Names = Field(default_factory=list)
    controls: Names = Field(default_factory=list)
    cluster: str | None = None
    weights: str | None = None
    seed: int = Field(default=0, ge=0, lt=2**63, strict=True)
    level: float = Field(default=0.95, ge=0.5, lt=1)
    designs: dict[str, SerializeAsAny[Design]] = Field(min_length=1)
    labels: dict[str, str] = Field(default_factory=dict)  # columns' names in the report's text and in printed tables
    schedule: ScheduleOptions | None = None
    sensor: SensorOptions = SensorOptions()

    @field_validator("outcomes", "balance", "controls", "vintages")
    @classmethod
    def _no_repeats(cls, names: list[str] | None) -> list[str] | None:
        for position, name in enumerate(names or []):
            if name.lower() in map(str.lower, (names or [])[:position]):
                raise ValueError(f"{name!r} is listed twice; remove one")
        return names

    @property
    def id_column(self) -> str:
        return self.id or ROW_NUMBER

    @property
    def treatment_column(self) -> str | None:
        """`treatment`, else the recorded decision, else the rule's own."""
        if self.treatment or not self.rule:
            return self.treatment
        return self.rule.recorded or "recommended"

    def pick(self, *keys: str) -> dict[str, Any]:
        """Return some keys as JSON, for a step's `settings`."""
        return self.model_dump(mode="json", include=set(keys))

    def columns(self, *keys: str) -> dict[str, list[str]]:
        """Return the columns that some keys name, for a step's `columns`."""
        named = {key: self.treatment_column if key == "treatment" else getattr(self, key) for key in keys}
        return {key: [value] if isinstance(value, str) else list(value) for key, value in named.items() if value}
