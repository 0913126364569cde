"""The step that chooses the units of a design with `where`."""

from dataclasses import dataclass

import numpy as np
import pyarrow as pa

from dagster_quasi.assets.steps.blocks import KEPT
from dagster_quasi.assets.steps.context import StepContext
from dagster_quasi.assets.steps.step import Step, StepOutput, Table
from dagster_quasi.assets.store.tables import write_units
from dagster_quasi.estimation.errors import InputError
from dagster_quasi.estimation.results import Check
from dagster_quasi.estimation.rules import Rule


@dataclass(frozen=True, kw_only=True)
class Subset(Step):
    """Whether each unit meets a design's `where`. The rule is rebuilt on all units first, as it was applied."""

    where: str

    tables = (Table("where", "id"),)
    checks = ("dropped_rows",)

    @property
    def columns(self) -> dict[str, list[str]]:
        return {"where": Rule(self.where, role="where").columns}

    def compute(self, context: StepContext) -> StepOutput:
        with context.connect() as connection:
            units = connection.sql("FROM units").to_arrow_table()
        met = Rule(self.where, role="where").probability(units)
        kept, unknown = int((met == 1).sum()), int(np.isnan(met).sum())
        if ((met > 0) & (met < 1)).any():
            raise InputError("it isn't true or false.", "Write a condition, such as `sex = 'F'`.", key="where")
        if not kept:
            raise InputError(f"none of the {len(met):,} units meets it.", "Check its spelling and case.", key="where")
        write_units(units.select([0]).append_column(KEPT, pa.array(met == 1)), context.output("where"))
        message = f"{kept:,} of {len(met):,} units meet `{self.where}`."
        if unknown:
            message += f" For {unknown:,} it is NULL, as a column that it needs is missing, and they are left out."
        check = Check.verdict("dropped_rows", "where", warn=unknown > 0, value=unknown, message=message)
        return StepOutput(checks=[check], notes={"where": self.where, "units": len(met), "kept": kept})
