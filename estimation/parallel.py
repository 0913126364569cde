"""How independent blocks of work are handed out: here in turn, or on a cluster."""

from collections.abc import Callable, Iterable, Sequence
from typing import Any

import numpy as np

Mapper = Callable[[Callable[[Any], Any], Sequence[Any]], Iterable[Any]]
"""Like the built-in `map`: results come in order. The function must be picklable, and carries its own data."""


def draw_blocks(draws: int, seed: int, size: int) -> list[tuple[int, np.random.SeedSequence]]:
    """Split `draws` into (count, seed) blocks, so that the draws don't depend on who computes which block."""
    counts = [min(size, draws - start) for start in range(0, draws, size)]
    return list(zip(counts, np.random.SeedSequence(seed).spawn(len(counts)), strict=True))
