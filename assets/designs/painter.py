"""Drawing a design's figures on another core, while the run's last steps go on."""

import gc
import multiprocessing
import os
import sys
from collections.abc import Iterator
from dataclasses import dataclass
from multiprocessing.connection import Connection
from typing import Any, cast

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
    reader, writer = multiprocessing.Pipe(duplex=False)
    painter = multiprocessing.get_context("fork").Process(target=_work, args=(plots, dpi, reader, writer), daemon=True)
    try:
        painter.start()
    except OSError:  # no memory or no process to spare
        return plots
    writer.close()

    def collect() -> Iterator[Plot]:
        try:
            painted = reader.recv() if reader.poll(PATIENCE_SECONDS) else None
        except (EOFError, OSError):
            painted = None
        finally:
            painter.kill()
            painter.join()
            reader.close()
        yield from plots if painted is None else painted

    return collect()


def _work(plots: Iterator[Plot], dpi: int, reader: Connection, writer: Connection) -> None:
    try:
        gc.freeze()  # the parent's garbage holds its files and databases
        reader.close()  # or a killed parent would leave this one waiting to write
        bare = {"figure": cast(Any, None)}
        writer.send([Painted(**vars(plot) | bare, image=plot.render("png", dpi)) for plot in plots])
    finally:
        os._exit(0)  # the parent tells of any error, when it meets it too
