"""The `kink` design."""

from collections.abc import Iterable, Mapping
from typing import TYPE_CHECKING, Any, ClassVar, Literal

import pandas as pd
from pydantic import field_validator

from dagster_quasi.assets.designs.distributional import DistributionalDesign
from dagster_quasi.assets.steps.step import Outcome, Step
from dagster_quasi.estimation.kink.checks import CHECKS
from dagster_quasi.estimation.kink.estimator import TABLES, kink_effects
from dagster_quasi.estimation.kink.figures import kink_figures
from dagster_quasi.estimation.plots import Plot

if TYPE_CHECKING:
    from dagster_quasi.assets.steps.context import StepContext
    from dagster_quasi.assets.study.schema import Study


class Kink(DistributionalDesign):
    title: ClassVar[str] = "Regression kink"
    assumption: ClassVar[str] = (
        "The chance of treatment changes slope at the cutoff, without a jump. Nothing else that bears on the outcome "
        "bends there, and units can't place themselves precisely."
    )

    running: str
    cutoff: float = 0.0
    bandwidth: Literal["auto", "mse"] | float = "auto"
    kernel: Literal["triangular", "epanechnikov", "uniform"] = "triangular"
    continuous: bool = False
    grid: int | list[float] = 199
    draws: int = 2500

    @field_validator("bandwidth", mode="before")
    @classmethod
    def _rule_or_positive(cls, bandwidth: Any) -> Any:
        try:  # YAML reads 1e-6 as text
            if bandwidth in ("auto", "mse") or (float(bandwidth) > 0 and bandwidth is not True):
                return bandwidth
        except (TypeError, ValueError):
            pass
        raise ValueError(
            f"write `auto`, `mse`, or a positive number in the running variable's units, not {bandwidth!r}"
        )

    def arguments(self, study: "Study") -> dict[str, Any]:
        return {**super().arguments(study), **study.pick("balance")}

    def steps(self, study: "Study") -> list[Step]:
        self.validate_for(study, "kink")
        absent = {"few_clusters": not study.cluster, "kink_balance": not study.balance}
        columns = study.columns("outcomes", "treatment", "balance", "cluster", "weights")
        step = Step(
            name="designs/kink",
            description="The compliers' distributions at the kink, with quantile and mean effects.",
            version="2",
            settings=self.arguments(study),
            compute=self._compute,
            columns={**columns, "designs.kink.running": [self.running]},
            tables=[name for name in TABLES if not absent.get(name)],
            checks=[name for name in CHECKS if not absent.get(name)],
        )
        return [step]

    def _compute(self, context: "StepContext") -> Outcome:
        study = context.study
        with self.own_keys("kink"):
            result = kink_effects(context.frame(), mapper=context.mapper, **self.arguments(study))
        tables = {name: table for name, table in result.tables.items() if name != "kink_balance" or study.balance}
        notes = {"bandwidths": result.bandwidths, "draws": self.draws, "seed": study.seed}
        return Outcome(tables=tables, checks=result.checks, notes=notes)

    def figures(self, study: "Study", tables: Mapping[str, pd.DataFrame]) -> Iterable[Plot]:
        return kink_figures(tables)

    def population(self, study: "Study", row: Mapping[str, Any]) -> str:
        return f"units at {self.running} = {self.cutoff:g} whose treatment the kink changes"
