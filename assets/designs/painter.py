"""Drawing a design's figures on another core, while the run's last steps go on."""

import gc
import multiprocessing
import os
import pickle
import sys
import tempfile
from collections.abc import Iterator
from dataclasses import dataclass
from typing import IO, Any, cast

from dagster_quasi.estimation.database import thread_count
from dagster_quasi.estimation.plots import Plot

PATIENCE_SECONDS = 60


@dataclass(frozen=True)
class Painted(Plot):
    """A plot of which only the PNG came back."""

    image: bytes = b""


def can_paint() -> bool:
    """Only a fork starts quickly enough to pay, and only on Linux do the system's libraries survive one."""
    return sys.platform == "linux" and thread_count() > 1 and not multiprocessing.current_process().daemon


def paint(plots: Iterator[Plot], dpi: int) -> Iterator[Plot]:
    """Start on `plots` now, in a copy of this process. Whatever that copy doesn't deliver is drawn here after all."""
    # A file and not a pipe, so that the painter ends by itself even if the report is never written.
    file = tempfile.TemporaryFile()  # noqa: SIM115 - it is read later
    painter = multiprocessing.get_context("fork").Process(target=_work, args=(plots, dpi, file), daemon=True)
    try:
        painter.start()
    except OSError:  # no memory or no process to spare
        return plots

    def collect() -> Iterator[Plot]:
        with file:
            painter.join(PATIENCE_SECONDS)
            painter.kill()
            painter.join()
            file.seek(0)
            yield from pickle.load(file) if painter.exitcode == 0 else plots

    return collect()


def _work(plots: Iterator[Plot], dpi: int, file: IO[bytes]) -> None:
    try:
        gc.freeze()  # the parent's garbage holds its files and databases
        bare = {"figure": cast(Any, None)}
        pickle.dump([Painted(**vars(plot) | bare, image=plot.render("png", dpi)) for plot in plots], file)
        file.flush()
        os._exit(0)
    finally:
        os._exit(1)  # in silence: the parent tells of any error, when it meets it too
