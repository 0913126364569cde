"""The keys of the study file."""

from typing import Literal
from zoneinfo import ZoneInfo, ZoneInfoNotFoundError

from pydantic import Field, SerializeAsAny, field_validator

from dagster_quasi.assets.designs.base import Design
from dagster_quasi.assets.preparation.analysis import Analysis, DistinctNames
from dagster_quasi.assets.sources.base import Source
from dagster_quasi.assets.steps.options import Options, PlainName, Sql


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


class PrivacyOptions(Options):
    previews: bool = False  # single units' rows in Dagster's event log, and their points in figures
    unused_columns: Literal["keep", "drop"] = "keep"


class Study(Analysis):
    """A study file, validated. Read one with `load_study`."""

    name: PlainName
    description: str | None = None
    data: str = "data"
    results: str = "results"
    vintages: DistinctNames | None = None
    keep_raw: bool = True
    sources: dict[PlainName, SerializeAsAny[Source]] = Field(min_length=1)
    panel: Sql | None = None
    designs: dict[PlainName, SerializeAsAny[Design]] = Field(min_length=1)
    labels: dict[str, str] = Field(default_factory=dict)  # columns' names in the report's text and in printed tables
    schedule: ScheduleOptions | None = None
    sensor: SensorOptions = SensorOptions()
    gates: DistinctNames = Field(default_factory=list)  # checks whose warning stops a revision
    privacy: PrivacyOptions = PrivacyOptions()

    @property
    def analysis(self) -> Analysis:
        """What a design gets of the study."""
        shared = self.pick(*Analysis.model_fields)
        if self.rule and not self.treatment:
            shared["treatment"] = self.rule.recorded or "recommended"
        return Analysis.model_construct(**shared)
