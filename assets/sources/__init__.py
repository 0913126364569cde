"""Readers of raw files."""

from dagster_quasi.assets.sources.base import Source

FORMATS: dict[str, type[Source]] = {}
