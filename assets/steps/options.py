"""The base of every block of settings."""

import re
from typing import Annotated, Any, Self

from pydantic import AfterValidator, BaseModel, BeforeValidator, ConfigDict, Field


class Options(BaseModel):
    """Immutable, and strict about unknown keys."""

    model_config = ConfigDict(extra="forbid", frozen=True, allow_inf_nan=False)

    def without(self, *keys: str) -> Self:
        """Return a copy that lacks some keys, for a step that doesn't depend on them. Reading one is then an error."""
        copy = self.model_copy()
        for key in keys:
            del vars(copy)[key]
        return copy

    def pick(self, *keys: str) -> dict[str, Any]:
        return {key: getattr(self, key) for key in keys}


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


def _plain_name(name: str) -> str:
    if not re.fullmatch(r"[A-Za-z][A-Za-z0-9_]*", name):
        plain = re.sub(r"\W+", "_", name, flags=re.ASCII).strip("_0123456789") or "my_name"
        raise ValueError(f"{name!r} must start with a letter and hold only letters, digits and _, such as {plain!r}")
    return name


PlainName = Annotated[str, AfterValidator(_plain_name)]


def without_repeats(names: list[str]) -> list[str]:
    for position, name in enumerate(names):
        if name.lower() in map(str.lower, names[:position]):
            raise ValueError(f"{name!r} is listed twice; remove one")
    return names
