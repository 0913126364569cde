"""What the designs that estimate whole distributions share."""

from typing import TYPE_CHECKING, Annotated, Any

from pydantic import BeforeValidator, Field, field_validator

from dagster_quasi.assets.designs.base import Design
from dagster_quasi.assets.study.options import as_list
from dagster_quasi.estimation.errors import InputError
from dagster_quasi.estimation.inference.request import DECILES, check_request

if TYPE_CHECKING:
    from dagster_quasi.assets.study.schema import Study


class DistributionalDesign(Design):
    grid: int | list[float]
    quantiles: Annotated[list[float], BeforeValidator(as_list)] = Field(default=list(DECILES))
    draws: int

    @field_validator("grid", mode="before")
    @classmethod
    def _count_or_values(cls, grid: Any) -> Any:
        if type(grid) is not int and not isinstance(grid, list | tuple):
            raise ValueError(f"give a whole number of points, or a list of outcome values such as [{grid}]")
        return grid

    def validate_for(self, study: "Study", name: str) -> None:
        with self.own_keys(name):
            check_request(self.grid, self.quantiles, self.draws)
        if study.treatment_column is None:
            raise InputError(f"treatment: the {name} design needs one. Add `treatment:` with the column's name.")

    def arguments(self, study: "Study") -> dict[str, Any]:
        """Return the estimator's keyword arguments. They are the step's settings too."""
        shared = study.pick("outcomes", "weights", "cluster", "level", "seed")
        return {**shared, "treatment": study.treatment_column, **self.model_dump(mode="json")}
