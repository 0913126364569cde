"""Figures drawn on another core are those that would have been drawn here."""

import os
import signal
import time

import pytest

from dagster_quasi.assets.designs import painter
from dagster_quasi.assets.designs.figures import DOTS_PER_INCH, png
from dagster_quasi.estimation.plots import Plot, new_figure

pytestmark = pytest.mark.skipif(not painter.can_paint(), reason="it needs Linux and two cores")


def plots(mishap=None):
    here = os.getpid()

    def draw():
        for slope in (1, -1):
            figure, (axis,) = new_figure(height=1)
            axis.plot([0, slope])
            yield Plot(f"slope {slope}", "Title", "Caption", figure)
            if mishap and os.getpid() != here:
                mishap()

    return draw()


@pytest.mark.parametrize(
    "mishap", [None, lambda: 1 / 0, lambda: os.kill(os.getpid(), signal.SIGKILL), lambda: time.sleep(600)]
)
def test_the_figures_are_the_same_whatever_befalls_the_painter(monkeypatch, mishap):
    if mishap:
        monkeypatch.setattr(painter, "PATIENCE_SECONDS", 1)
    expected = [(plot.name, plot.caption, png(plot)) for plot in plots()]
    found = list(painter.paint(plots(mishap), DOTS_PER_INCH))
    assert [(plot.name, plot.caption, png(plot)) for plot in found] == expected
    assert {isinstance(plot, painter.Painted) for plot in found} == {mishap is None}
