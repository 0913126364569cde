"""What the designs that estimate whole distributions share."""

from collections.abc import Mapping
from typing import Annotated, Any

from pydantic import BeforeValidator, Field, field_validator

from dagster_quasi.assets.designs.base import Design
from dagster_quasi.assets.designs.tables import ESTIMATES, TESTS
from dagster_quasi.assets.preparation.analysis import Analysis
from dagster_quasi.assets.steps.options import Names, as_list
from dagster_quasi.assets.steps.step import Table
from dagster_quasi.estimation.errors import InputError
from dagster_quasi.estimation.inference.request import DECILES, check_request

_SHARED_KEYS = {
    "estimates": ESTIMATES.keys,
    "tests": TESTS.keys,
    "distributions": "design outcome population treatment y",
    "distribution_effects": "design outcome population contrast y",
    "structural": "design outcome population treatment quantile",
    "quantile_effects": "design method outcome population contrast quantile",
}


class DistributionalDesign(Design):
    grid: int | list[float]
    quantiles: Annotated[list[float], BeforeValidator(as_list)] = Field(default=list(DECILES))
    draws: int
    fixed_effects: Names | None = None  # in place of the study's

    @field_validator("grid", mode="before")
    @classmethod
    def _count_or_values(cls, grid: Any) -> Any:
        if type(grid) is not int and not isinstance(grid, list | tuple):
            raise ValueError(f"give a whole number of points, or a list of outcome values such as [{grid}]")
        return grid

    def validate_for(self, study: Analysis) -> None:
        check_request(self.grid, self.quantiles, self.draws)
        if study.treatment is None:
            raise InputError("this design needs one.", "Add `treatment:` with the column's name.", key="treatment")

    def arguments(self, study: Analysis) -> dict[str, Any]:
        """Return the estimator's keyword arguments."""
        shared = study.pick("outcomes", "treatment", "weights", "cluster", "level", "seed")
        columns = {key: self.shared_columns(study).get(key, []) for key in ("fixed_effects", "subgroups")}
        return shared | self.model_dump(mode="json", exclude={"type", "where"}) | columns

    def shared_columns(self, study: Analysis) -> dict[str, list[str]]:
        columns = study.columns("outcomes", "treatment", "cluster", "weights", "fixed_effects", "subgroups")
        return columns if self.fixed_effects is None else columns | {"fixed_effects": self.fixed_effects}


def schemas(columns: Mapping[str, Mapping[str, str]], **keys: str) -> list[Table]:
    """Declare an estimator's tables, from the types of their `columns` and the `keys` of those that aren't shared."""
    keys |= _SHARED_KEYS
    return [Table(name, keys.get(name, "design"), types) for name, types in columns.items()]
