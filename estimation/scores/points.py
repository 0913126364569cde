"""Points in the unit ball that depend only on the seed and the unit.

Each point is uniform in the ball, so every score is unbiased. Together they are far more even than independent
draws: they come in opposite pairs, one pair at each of equally likely radii, along well-spread directions that are
turned at random for each unit. The randomness is a hash of our own, which no library's release can change.
"""

import hashlib
from collections.abc import Callable, Iterable, Iterator
from functools import lru_cache

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from numpy.typing import NDArray
from scipy import special

from dagster_quasi.estimation.inference.sample import Floats

Keys = NDArray[np.uint64]

# Above this, even directions gain little and a rotation for each unit costs more than the rule.
_ROTATED_DIMENSIONS = 12
_SPARE_DIRECTIONS = 4096
_MOST_ORDERED = 10_000
_CACHED_VALUES = 40_000  # arrays of this size stay in the processor's cache


def unit_keys(ids: Iterable[object], seed: int) -> Keys:
    digests = [hashlib.blake2b(f"{seed}:{each}".encode(errors="replace"), digest_size=8).digest() for each in ids]
    return np.frombuffer(b"".join(digests), dtype="<u8")


def unit_uniforms(keys: Keys, count: int) -> Floats:
    """Return the first `count` numbers of each key's SplitMix64 stream, within (0, 1)."""
    state = keys[:, None] + np.arange(1, count + 1, dtype=np.uint64) * np.uint64(0x9E3779B97F4A7C15)
    state = (state ^ (state >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
    state = (state ^ (state >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
    return (((state ^ (state >> np.uint64(31))) >> np.uint64(12)) + 0.5) / 2.0**52


def half_points(keys: Keys, dimension: int, pairs: int, seed: int) -> Iterator[tuple[slice, Floats]]:
    """Yield one point of each opposite pair, as dimension × units × pairs, for a few units at a time."""
    rotated = dimension <= _ROTATED_DIMENSIONS
    uniforms = unit_uniforms(keys, 1 + (dimension**2 if rotated else 2 * dimension + 1))
    directions = _rotated(uniforms[:, 1:], dimension, pairs) if rotated else _shuffled(uniforms[:, 1:], pairs, seed)
    steps = _even_points(dimension, pairs)[0] if rotated else np.arange(pairs) / pairs
    size = max(1, _CACHED_VALUES // (dimension * pairs))
    for start in range(0, len(keys), size):
        units = slice(start, start + size)
        volumes = uniforms[units, :1] + steps
        volumes -= np.floor(volumes)
        points = directions(units)
        points *= np.power(volumes, 1 / dimension, out=volumes)
        yield units, points


def _rotated(uniforms: Floats, dimension: int, pairs: int) -> Callable[[slice], Floats]:
    turns, triangles = np.linalg.qr(special.ndtri(uniforms).reshape(-1, dimension, dimension))
    turns *= np.sign(np.diagonal(triangles, axis1=1, axis2=2))[:, None]  # only now is the rotation uniform
    rows, even = turns.transpose(1, 0, 2), _even_points(dimension, pairs)[1:]
    return lambda units: (rows[:, units].reshape(-1, dimension) @ even).reshape(dimension, -1, pairs)


@lru_cache(maxsize=16)
def _even_points(dimension: int, count: int) -> Floats:
    """Return evenly spaced shares of the ball's volume in the first row, above a direction for each."""
    return _neighbours_together(np.vstack([np.arange(count) / count, _even_directions(dimension, count)]))


def _neighbours_together(points: Floats) -> Floats:
    """Order points so that each lies near the last. Trees predict much faster when they keep taking the same path."""
    if not 2 < points.shape[1] < _MOST_ORDERED:
        return points
    widest = np.ptp(points, axis=1).round(6).argmax()
    halves = np.array_split(points[:, np.argsort(points[widest], kind="stable")], 2, axis=1)
    return np.hstack([_neighbours_together(half) for half in halves])


def _even_directions(dimension: int, count: int) -> Floats:
    """Map a Kronecker sequence onto half of the sphere, keeping areas. Opposite points fill the other half."""
    if dimension == 1:
        return np.ones((1, count))
    ratio = 2.0
    for _ in range(60):  # the generalized golden ratio
        ratio = (1 + ratio) ** (1 / dimension)
    cube = (0.5 + np.arange(count) / ratio ** np.arange(1, dimension)[:, None]) % 1
    directions, rest = np.empty((dimension, count)), np.ones(count)
    for axis in range(dimension - 2):
        shape = (dimension - axis - 1) / 2
        height = 2 * special.betaincinv(shape, shape, cube[axis]) - 1
        directions[axis], rest = rest * height, rest * np.sqrt(1 - height**2)
    directions[-2:] = rest * np.cos(np.pi * cube[-1]), rest * np.sin(np.pi * cube[-1])
    return directions


def _shuffled(uniforms: Floats, pairs: int, seed: int) -> Callable[[slice], Floats]:
    """Give each unit its own stretch of a pool of random directions, with the axes shuffled and flipped."""
    dimension = uniforms.shape[1] // 2
    starts = (uniforms[:, -1] * _SPARE_DIRECTIONS).astype(np.intp)
    axes, flips = np.argsort(uniforms[:, :dimension]).T, uniforms[:, dimension:-1].T < 0.5
    rows, stretches = axes + dimension * flips, sliding_window_view(_pool(dimension, pairs, seed), pairs, axis=1)
    return lambda units: stretches[rows[:, units], starts[units]]


@lru_cache(maxsize=4)
def _pool(dimension: int, pairs: int, seed: int) -> Floats:
    """Return random directions, one in each column, above their opposites."""
    keys = unit_keys((f"axis {axis}" for axis in range(dimension)), seed)
    normals = special.ndtri(unit_uniforms(keys, pairs + _SPARE_DIRECTIONS))
    normals /= np.linalg.norm(normals, axis=0)
    return np.vstack([normals, -normals])
