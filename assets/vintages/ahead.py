"""Computing a command's steps and figures on other cores, while this process loads Dagster and writes its events.

The steps go into the store's cache, where each asset then finds its own under the key that it works out itself. So the
helpers can only save time: whatever they don't deliver, or made from other inputs, the asset does after all.
"""

import importlib
import os
import threading
from collections import defaultdict, deque
from collections.abc import Callable, Iterator, Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, contextmanager, suppress
from functools import cache, partial
from itertools import islice
from multiprocessing import Pipe
from multiprocessing.connection import Connection, wait
from pathlib import Path
from typing import Any

from dagster_quasi.assets.designs.figures import figures, figures_key, painted
from dagster_quasi.assets.designs.results import DesignResults
from dagster_quasi.assets.steps.graph import Plan
from dagster_quasi.assets.store.leases import working
from dagster_quasi.assets.store.records import StepRecord, ancestors
from dagster_quasi.assets.study.loading import Project
from dagster_quasi.assets.vintages.forks import Send, can_fork, forked, received
from dagster_quasi.assets.vintages.publishing import design_results, execution_of
from dagster_quasi.assets.vintages.snapshot import keep_inputs, plan_snapshot, reported_revision
from dagster_quasi.estimation.plots import Plot

MOST_BYTES = 250 * 10**6  # of a vintage's files: with more, the seconds saved aren't worth the memory
PATIENCE_SECONDS = 60  # for one figure
_NICENESS = 5
_EXTRA = ""  # stands for the vintage in messages that may follow its end


class _Inbox:
    """One helper's messages, read as they come so that it never waits for this process.

    Each is (vintage, subject, value). One with no subject says that no more will come about the vintage, or with
    no vintage either, about any.
    """

    def __init__(self, pipe: Connection) -> None:
        self._values: dict[tuple[str, str], deque[Any]] = defaultdict(deque)
        self._ended: set[str | None] = set()
        self._closed, self._changed = False, threading.Condition()
        threading.Thread(target=self._read, args=(pipe,), daemon=True).start()

    def _read(self, pipe: Connection) -> None:
        try:
            with pipe:
                for vintage, subject, value in received(pipe):
                    with self._changed:
                        if subject:
                            self._values[vintage, subject].append(value)
                        else:
                            self._ended.add(vintage)
                        self._changed.notify_all()
        finally:
            with self._changed:
                self._closed = True
                self._changed.notify_all()

    def next(self, vintage: str, subject: str, seconds: float | None = None) -> Any:
        """Wait for a subject's next value. Return None if no more will come."""
        with self._changed:
            waiting = self._values[vintage, subject]
            ends = set() if vintage == _EXTRA else {vintage, None}
            self._changed.wait_for(lambda: waiting or self._closed or ends & self._ended, seconds)
            return waiting.popleft() if waiting else None


class Ahead:
    """What the helpers have done. Each question about a vintage may be asked once."""

    def __init__(self, steps: _Inbox, pictures: _Inbox, to_painter: Connection) -> None:
        self._steps, self._pictures, self._to_painter = steps, pictures, to_painter

    def wait_for(self, vintage: str, step: str, report: Callable[[str], None] = lambda _: None) -> str | None:
        """Pass on a step's progress until it is finished or given up. Return its key, if it had to be computed."""
        while isinstance(news := self._steps.next(vintage, step), str):
            report(news)
        return news.get("computed") if news else None

    def plots(self, vintage: str, results: DesignResults, own: Iterator[Plot]) -> Iterator[Plot]:
        """Yield a design's figures: the painter's, and `own` from wherever it stops."""
        count, ask = 0, partial(self._pictures.next, vintage, results.name, PATIENCE_SECONDS)
        if ask() == figures_key(results):
            while isinstance(plot := ask(), Plot):
                yield plot
                count += 1
            if plot == count:
                return
        yield from islice(own, count, None)

    def begin(self, vintage: str, draw: Callable[[], Plot]) -> Callable[[], Plot]:
        """Give the painter one more figure of a vintage, as a function that can be pickled. Return one that waits."""
        with suppress(OSError):  # the painter is gone
            self._to_painter.send((vintage, draw))
        return lambda: self._pictures.next(_EXTRA, vintage, PATIENCE_SECONDS) or draw()


@contextmanager
def working_ahead(project: Project, vintages: Sequence[str]) -> Iterator[Ahead | None]:
    """Start on those of the vintages that are out of date, in their order. A client of a bucket can't be forked."""
    if not (can_fork() and isinstance(project.results, Path) and isinstance(project.data, Path)):
        yield None
        return
    # The helpers share this lease. With their own they could wait for a removal that waits for this process.
    with working(project.store), ExitStack() as stack:
        orders, from_steps = Pipe(duplex=False)
        with orders:
            with from_steps:
                steps = stack.enter_context(forked(partial(_compute, project, vintages, orders, from_steps)))
            extras, from_here = map(stack.enter_context, Pipe(duplex=False))
            with extras:
                pictures = stack.enter_context(forked(partial(_paint, project, orders, extras)))
        yield Ahead(_Inbox(steps), _Inbox(pictures), from_here)


def _compute(project: Project, vintages: Sequence[str], orders: Connection, to_painter: Connection, send: Send) -> None:
    orders.close()
    with ThreadPoolExecutor(1) as post:  # so that no step waits for the painter, or fails with it

        def order(message: Any) -> None:
            post.submit(to_painter.send, message)

        for vintage in vintages:
            with suppress(Exception):
                _compute_vintage(project, vintage, send, order)
            send((vintage, None, None))
            order((vintage, None, None))


def _compute_vintage(project: Project, vintage: str, send: Send, order: Send) -> None:
    snapshot = plan_snapshot(project, vintage)
    if reported_revision(project, snapshot) or sum(file.size for file in snapshot.files) > MOST_BYTES:
        return
    keep_inputs(project, snapshot)
    send((vintage, "snapshot", {}))
    execution = execution_of(None, snapshot, project.store, project.data)
    for name in _in_dagsters_order(execution.plan):
        execution.report = partial(_post, send, vintage, name)
        record, node = execution.run(name), execution.plan.nodes[name]
        send((vintage, name, {"computed": record.key} if name in execution.computed else {}))
        if node.is_illustrated:
            behind = ancestors(execution.records, name)
            order((vintage, node.design, {each: execution.records[each] for each in behind}))
    _give_way()


@cache
def _give_way() -> None:
    """Past the first vintage a helper has time to spare, and shouldn't slow the process that the user waits for."""
    os.nice(_NICENESS)


def _in_dagsters_order(plan: Plan) -> list[str]:
    """Any order would do, but in this one an asset waits only for its own step."""

    @cache
    def depth(name: str) -> int:
        return 1 + max(map(depth, plan.dependencies(plan.nodes[name])), default=0)

    return sorted(plan.nodes, key=lambda name: (depth(name), name))


def _paint(project: Project, orders: Connection, extras: Connection, send: Send) -> None:
    """For each design send the key of its figures, then each of them, then their number."""
    importlib.import_module("matplotlib.figure")  # slow, and no order has come yet
    pipes = [extras, orders]
    while True:
        found: object = None
        if extras in wait(pipes):  # first, since the command is waiting for it
            vintage, draw = extras.recv()
            with suppress(Exception):
                found = painted(draw())
            send((_EXTRA, vintage, found))
        elif order := next(received(orders), None):
            vintage, name, records = order
            if name:
                with suppress(Exception):
                    found = _paint_design(project, name, records, partial(_post, send, vintage, name))
            send((vintage, name, found))
        else:
            pipes.remove(orders)
            send((None, None, None))


def _paint_design(project: Project, name: str, records: Mapping[str, StepRecord], post: Send) -> int:
    results, count = design_results(project.study, name, project.store, records), 0
    post(figures_key(results))
    for plot in figures(project.study.designs[name], results):
        post(painted(plot))
        count += 1
    return count


def _post(send: Send, vintage: str, subject: str, value: Any) -> None:
    send((vintage, subject, value))
