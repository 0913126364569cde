"""What another package needs to add a design or a source format. docs/architecture.md has an example."""

from dagster_quasi.assets.designs.base import Design
from dagster_quasi.assets.designs.findings import Finding
from dagster_quasi.assets.designs.results import DesignResults
from dagster_quasi.assets.designs.tables import ESTIMATES, POLICIES, TESTS
from dagster_quasi.assets.layout.layouts import Layout, Section
from dagster_quasi.assets.preparation.analysis import Analysis
from dagster_quasi.assets.sources.base import Reading, Source, SourceFile
from dagster_quasi.assets.steps.context import StepContext
from dagster_quasi.assets.steps.step import Step, StepOutput, Table
from dagster_quasi.estimation.errors import InputError
from dagster_quasi.estimation.plots import Plot
from dagster_quasi.estimation.results import Check

__all__ = [
    "ESTIMATES",
    "POLICIES",
    "TESTS",
    "Analysis",
    "Check",
    "Design",
    "DesignResults",
    "Finding",
    "InputError",
    "Layout",
    "Plot",
    "Reading",
    "Section",
    "Source",
    "SourceFile",
    "Step",
    "StepContext",
    "StepOutput",
    "Table",
]
