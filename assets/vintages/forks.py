"""Copies of this process that work for it on other cores, and never outlive it."""

import gc
import multiprocessing
import os
import signal
import sys
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from multiprocessing.connection import Connection
from typing import Any

from dagster_quasi.assets.vintages.signals import holding_ctrl_c, repeat_if_ignored
from dagster_quasi.estimation.database import thread_count

_SECONDS_TO_TIDY = 5

Send = Callable[[Any], object]


def can_fork() -> bool:
    """Only a fork starts quickly enough to pay, and only on Linux do the system's libraries survive one."""
    return sys.platform == "linux" and thread_count() > 1 and not multiprocessing.current_process().daemon


@contextmanager
def forked(work: Callable[[Send], None]) -> Iterator[Connection]:
    """Start `work`, and lend the pipe on which it sends. That closes when it ends, for whatever reason."""
    reader, writer = multiprocessing.Pipe(duplex=False)
    # Not a daemon, since a user's model may start processes of its own.
    process = multiprocessing.get_context("fork").Process(target=_run, args=(work, writer))
    try:
        with holding_ctrl_c(), writer, suppress(OSError):  # no memory or no process to spare
            process.start()
        yield reader
    finally:
        if process.pid:
            process.terminate()
            process.join(_SECONDS_TO_TIDY)
            process.kill()
            process.join()


def received(pipe: Connection) -> Iterator[Any]:
    try:
        while True:
            yield pipe.recv()
    except (EOFError, OSError):
        return


def _run(work: Callable[[Send], None], writer: Connection) -> None:
    try:
        gc.freeze()  # the parent's garbage holds its files and databases
        signal.signal(signal.SIGINT, signal.SIG_IGN)  # the parent answers Ctrl-C, and then ends this process
        repeat_if_ignored(signal.SIGTERM, SystemExit)
        signal.signal(signal.SIGTERM, _stop)
        threading.Thread(target=_end_with_parent, daemon=True).start()
        work(writer.send)
        sys.stdout.flush()
    finally:
        os._exit(0)  # in silence: the parent does what is left, and tells of any error when it meets it too


def _stop(*_: object) -> None:
    """Unwind, which removes the temporary files, and in silence: a library stopped while it loads may complain."""
    os.dup2(os.open(os.devnull, os.O_WRONLY), 2)
    sys.exit()


def _end_with_parent() -> None:
    if parent := multiprocessing.parent_process():
        parent.join()
        os._exit(1)
