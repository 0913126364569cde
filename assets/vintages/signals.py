"""Stopping on a signal, even if it comes where Python ignores errors: in a finalizer, or in a hook around a fork."""

import _thread
import signal
import sys
import threading
from collections.abc import Iterator
from contextlib import contextmanager

_PAUSE_SECONDS = 0.05


def repeat_if_ignored(number: signal.Signals, raised: type[BaseException]) -> None:
    """From now on, if what the signal's handler raises is ignored, call it again. Every import runs finalizers."""
    usual = sys.unraisablehook

    def hook(ignored: "sys.UnraisableHookArgs") -> None:
        if issubclass(ignored.exc_type, raised):
            again = threading.Timer(_PAUSE_SECONDS, _thread.interrupt_main, [number])
            again.daemon = True
            again.start()
        else:
            usual(ignored)

    sys.unraisablehook = hook


@contextmanager
def holding_ctrl_c() -> Iterator[None]:
    """Answer it afterwards. Repeating it isn't enough around a fork, whose hooks would leave a lock held."""
    if threading.current_thread() is not threading.main_thread():  # no other is interrupted
        yield
        return
    pressed: list[int] = []
    usual = signal.signal(signal.SIGINT, lambda number, _: pressed.append(number))
    try:
        yield
    finally:
        signal.signal(signal.SIGINT, usual)
        if pressed:
            signal.raise_signal(signal.SIGINT)
