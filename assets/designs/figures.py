"""Drawing each figure once, though the design's asset and then the report both show the first."""

from collections.abc import Iterator
from functools import lru_cache
from itertools import chain

from dagster_quasi.assets.designs.base import Design
from dagster_quasi.assets.designs.painter import Painted, can_paint, paint
from dagster_quasi.assets.designs.results import DesignResults
from dagster_quasi.assets.store.records import digest
from dagster_quasi.estimation.plots import Plot

DOTS_PER_INCH, DESIGNS_KEPT = 150, 8
_begun: dict[str, Iterator[Plot]] = {}


def figures(design: Design, results: DesignResults) -> Iterator[Plot]:
    return _begun.pop(_key(results), None) or (
        plot for plot in design.figures(results) if results.previews or not plot.shows_units
    )


def first_figure(design: Design, results: DesignResults, *, report_follows: bool = False) -> Plot | None:
    """Draw the first figure, and keep it and the rest for `figures`. For a report, the rest are begun at once."""
    plots = figures(design, results)
    if first := next(plots, None):
        _begun[_key(results)] = chain([first], paint(plots, DOTS_PER_INCH) if report_follows and can_paint() else plots)
    for oldest in list(_begun)[:-DESIGNS_KEPT]:
        del _begun[oldest]
    return first


@lru_cache(maxsize=DESIGNS_KEPT * 4)
def png(plot: Plot) -> bytes:
    return plot.image if isinstance(plot, Painted) else plot.render("png", dpi=DOTS_PER_INCH)


def _key(results: DesignResults) -> str:
    keys = sorted(results.records[step].key for step in results.steps)
    return digest(
        [str(results.store.root), keys, results.labels, results.previews, results.study.model_dump(mode="json")]
    )
