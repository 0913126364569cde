"""The designs that a study can name."""

from dagster_quasi.assets.designs.base import Design

DESIGNS: dict[str, type[Design]] = {}
