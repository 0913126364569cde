"""A study as a revision stored it. Nothing is refused here: a later release's checks mustn't lock the history."""

import typing
from collections.abc import Mapping
from contextlib import suppress
from typing import Any, TypeVar

from pydantic import BaseModel, ValidationError

from dagster_quasi.assets.designs.base import Design
from dagster_quasi.assets.sources.base import Source
from dagster_quasi.assets.study.plugins import DESIGNS, FORMATS, Registry
from dagster_quasi.assets.study.schema import Study
from dagster_quasi.estimation.errors import InputError

Model = TypeVar("Model", bound=BaseModel)


def stored_study(settings: Mapping[str, Any]) -> Study:
    sources = {
        name: _restore(_kind(FORMATS, block["format"], Source), block) for name, block in settings["sources"].items()
    }
    return _restore(Study, {**settings, "sources": sources, "designs": stored_designs(settings)})


def stored_designs(settings: Mapping[str, Any]) -> dict[str, Design]:
    """A design whose package is gone is a plain `Design`, which still shows its tables."""
    blocks = settings["designs"].items()
    return {name: _restore(_kind(DESIGNS, block.get("type", name), Design), block) for name, block in blocks}


def _kind(registry: Registry[Model], name: str, plain: type[Model]) -> type[Model]:
    try:
        return registry[name]
    except (KeyError, InputError):
        return plain


def _restore(model: type[Model], values: Mapping[str, Any]) -> Model:
    with suppress(ValidationError):
        return model.model_validate(values)
    fields = model.model_fields
    known = {key: _restore_value(fields[key].annotation, value) for key, value in values.items() if key in fields}
    return model.model_construct(**known)


def _restore_value(annotation: Any, value: Any) -> Any:
    if not isinstance(value, dict):
        return value
    if isinstance(annotation, type) and issubclass(annotation, BaseModel):
        return _restore(annotation, value)
    arguments = typing.get_args(annotation)
    if typing.get_origin(annotation) is dict:
        return {name: _restore_value(arguments[1], each) for name, each in value.items()}
    return _restore_value(arguments[0], value) if arguments else value  # `X | None`, or `Annotated[X, ...]`
