"""Readers of raw files."""

from dagster_quasi.assets.sources.base import Source
from dagster_quasi.assets.sources.hcris.source import HcrisSource
from dagster_quasi.assets.sources.hhs import HhsSource
from dagster_quasi.assets.sources.table import TableSource

FORMATS: dict[str, type[Source]] = {"table": TableSource, "hcris": HcrisSource, "hhs": HhsSource}
