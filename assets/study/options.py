"""The base of every block of the study file."""

from typing import Annotated, Any

from pydantic import BaseModel, BeforeValidator, ConfigDict, Field


class Options(BaseModel):
    """Immutable, and strict about unknown keys."""

    model_config = ConfigDict(extra="forbid", frozen=True, allow_inf_nan=False)


def as_list(value: Any) -> Any:
    return value if isinstance(value, list | tuple) else [value]


Names = Annotated[list[str], BeforeValidator(as_list)]
"""A list of names; a single name may be written without brackets."""


NullIsNone = BeforeValidator(lambda value: "none" if value is None else value)
"""For a key with the option `none`, which is easily written as YAML's `null`."""


def _as_sql(value: Any) -> Any:
    """YAML reads `sql: 0.5` as a number and `sql: true` as a flag; both are SQL too."""
    return str(value) if isinstance(value, bool | int | float) else value


Sql = Annotated[str, BeforeValidator(_as_sql), Field(min_length=1)]
