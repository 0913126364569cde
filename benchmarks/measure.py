"""Timing and memory for the benchmarks. Every figure is a ratio to a baseline from the same run."""

import multiprocessing
import time
from pathlib import Path


def best_time(function, repeats=3):
    """Return the least wall-clock seconds of some calls."""
    seconds = []
    for _ in range(repeats):
        start = time.perf_counter()
        function()
        seconds.append(time.perf_counter() - start)
    return min(seconds)


def in_turns(*functions, repeats=3):
    """Return each function's least seconds. They take turns, so that all meet the same load."""
    rounds = [[best_time(function, 1) for function in functions] for _ in range(repeats)]
    return [min(seconds) for seconds in zip(*rounds, strict=True)]


def _measured(function, arguments):
    start = time.perf_counter()
    timed = function(*arguments)
    seconds = timed if isinstance(timed, float) else time.perf_counter() - start
    # VmHWM belongs to this process alone; getrusage would carry over the parent's peak.
    status = dict(line.split(":", 1) for line in Path("/proc/self/status").read_text().splitlines())
    return seconds, int(status["VmHWM"].split()[0]) * 1024 / 1e9


def in_fresh_process(function, *arguments):
    """Call a module-level function in a new process, and return its seconds and the peak resident gigabytes.

    A function that times a part of itself returns those seconds.
    """
    with multiprocessing.get_context("spawn").Pool(1) as pool:
        return pool.apply(_measured, (function, arguments))
