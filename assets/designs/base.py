"""What a design provides to a study."""

from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager
from typing import TYPE_CHECKING, Any, ClassVar

import pandas as pd

from dagster_quasi.assets.steps.step import Step
from dagster_quasi.assets.study.options import Options
from dagster_quasi.estimation.errors import InputError
from dagster_quasi.estimation.plots import Plot

if TYPE_CHECKING:
    from dagster_quasi.assets.study.schema import Study


class Design(Options):
    """One entry under `designs:`. A design subclasses this, adds its keys, and is listed in `DESIGNS`."""

    title: ClassVar[str]  # a heading in the report
    assumption: ClassVar[str]  # one or two plain sentences: what must hold for the estimate to be causal

    def steps(self, study: "Study") -> list[Step]:
        """Return the design's steps. Raise `InputError("key: what is wrong. Remedy.")` if the study doesn't suit it."""
        raise NotImplementedError

    def figures(self, study: "Study", tables: Mapping[str, pd.DataFrame]) -> Iterable[Plot]:
        """Draw the figures, the main one first. `tables` loads lazily, and holds only this design's rows."""
        raise NotImplementedError

    def population(self, study: "Study", row: Mapping[str, Any]) -> str:
        """Say whom a `selected` row of `estimates` applies to, as words that can follow "for"."""
        raise NotImplementedError

    def treatment(self, study: "Study") -> str | None:
        """Name the column whose effect the `selected` rows give."""
        return study.treatment_column

    @contextmanager
    def own_keys(self, name: str) -> Iterator[None]:
        """Turn an error about one of the estimator's arguments into one about the design's key."""
        try:
            yield
        except InputError as error:
            if str(error).partition(":")[0] in type(self).model_fields:
                raise InputError(f"designs.{name}.{error}") from None
            raise
