"""The keys with which a source settles how its files are read."""

import codecs
from typing import Annotated, Any, Literal

from pydantic import BeforeValidator, Field, field_validator

from dagster_quasi.assets.sources.base import Source
from dagster_quasi.assets.steps.options import as_list

ColumnType = Literal["text", "number", "integer", "boolean", "date", "timestamp", "ccn"]

_SYNONYMS = {
    **dict.fromkeys(["str", "string", "varchar"], "text"),
    **dict.fromkeys(["float", "double", "numeric", "real", "decimal"], "number"),
    **dict.fromkeys(["int", "bigint"], "integer"),
    "bool": "boolean",
    "datetime": "timestamp",
}
_NAMED_MARKS = {"tab": "\t", "\\t": "\t", "comma": ",", "semicolon": ";", "pipe": "|", "space": " ", "point": "."}


def _as_text(value: Any) -> Any:
    """YAML reads `-999` and `2018` as numbers and `NULL` as nothing, where the user meant what a file says."""
    return "NULL" if value is None else str(value) if isinstance(value, int | float) else value


def _as_type(value: Any) -> Any:
    return _SYNONYMS.get(value.lower(), value.lower()) if isinstance(value, str) else value


def _as_mark(value: Any) -> Any:
    return _NAMED_MARKS.get(value.lower(), value) if isinstance(value, str) else value


Text = Annotated[str, BeforeValidator(_as_text)]


class FileSource(Source):
    """A source read from files. Each key left out is worked out from the file, and recorded in the trace."""

    encoding: str | None = None
    separator: Annotated[str | None, BeforeValidator(_as_mark)] = None
    decimal: Annotated[Literal[".", ","] | None, BeforeValidator(_as_mark)] = None
    header_row: int | None = Field(default=None, ge=1)
    sheet: str | int | None = None
    date_format: str | None = None
    types: dict[Text, Annotated[ColumnType, BeforeValidator(_as_type)]] = Field(default_factory=dict)
    missing: Annotated[list[Text], BeforeValidator(as_list)] = Field(default_factory=list)
    columns: dict[Text, Text] = Field(default_factory=dict)  # new name: old name

    @field_validator("encoding")
    @classmethod
    def _known_encoding(cls, name: str | None) -> str | None:
        try:
            "".encode(name or "utf-8")  # unlike `lookup`, this refuses codecs such as zlib
        except LookupError:
            raise ValueError(f"{name!r} isn't an encoding; use a name such as utf-8, utf-16 or windows-1252") from None
        return codecs.lookup(name).name if name else None

    @field_validator("separator")
    @classmethod
    def _one_character(cls, mark: str | None) -> str | None:
        if mark is not None and (len(mark) != 1 or not mark.isascii() or mark in '"\r\n\0'):
            raise ValueError(f"{mark!r} can't separate columns; give one character such as ';', or `tab`")
        return mark

    @field_validator("date_format")
    @classmethod
    def _whole_date(cls, pattern: str | None) -> str | None:
        if pattern is not None and "%y" not in pattern.lower():
            raise ValueError(f"{pattern!r} has no year; write it with % codes, such as '%d/%m/%Y' or '%m/%d/%y'")
        return pattern
