"""Points in the unit ball that depend only on the seed and the unit.

Each point is uniform in the ball, so every score is unbiased. Together they are far more even than independent
draws: they come in opposite pairs, one pair at each of equally likely radii, along well-spread directions that are
turned at random for each unit. The randomness is a hash of our own, which no library's release can change.
"""

import hashlib
from collections.abc import Iterable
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


def unit_keys(ids: Iterable[object], seed: int) -> Keys:
    digests = [hashlib.blake2b(f"{seed}:{each}".encode(errors="replace"), digest_size=8).digest() for each in ids]
    return np.frombuffer(b"".join(digests), dtype="<u8")


def _uniforms(keys: Keys, count: int) -> Floats:
    """Return the first `count` numbers of each key's SplitMix64 stream, within (0, 1)."""
    state = keys[:, None] + np.arange(1, count + 1, dtype=np.uint64) * np.uint64(0x9E3779B97F4A7C15)
    state = (state ^ (state >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
    state = (state ^ (state >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
    return (((state ^ (state >> np.uint64(31))) >> np.uint64(12)) + 0.5) / 2.0**52


def half_points(keys: Keys, dimension: int, pairs: int, seed: int) -> Floats:
    """Return one point of each opposite pair, as dimension × units × pairs."""
    rotated = dimension <= _ROTATED_DIMENSIONS
    uniforms = _uniforms(keys, 1 + (dimension**2 if rotated else 2 * dimension + 1))
    points = _rotated(uniforms[:, 1:], dimension, pairs) if rotated else _shuffled(uniforms[:, 1:], pairs, seed)
    volumes = uniforms[:, :1] + np.arange(pairs) / pairs
    volumes -= volumes >= 1
    points *= np.power(volumes, 1 / dimension, out=volumes)
    return points


def _rotated(uniforms: Floats, dimension: int, pairs: int) -> Floats:
    turns, triangles = np.linalg.qr(special.ndtri(uniforms).reshape(-1, dimension, dimension))
    turns *= np.sign(np.diagonal(triangles, axis1=1, axis2=2))[:, None]  # only now is the rotation uniform
    rows = turns.transpose(1, 0, 2).reshape(-1, dimension)
    return (rows @ _even_directions(dimension, pairs)).reshape(dimension, -1, pairs)


@lru_cache(maxsize=16)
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


def _shuffled(uniforms: Floats, pairs: int, seed: int) -> Floats:
    """Give each unit its own stretch of a pool of random directions, with the axes shuffled and flipped."""
    dimension = uniforms.shape[1] // 2
    starts = (uniforms[:, -1] * _SPARE_DIRECTIONS).astype(np.intp)
    axes, flips = np.argsort(uniforms[:, :dimension]).T, uniforms[:, dimension:-1].T < 0.5
    return sliding_window_view(_pool(dimension, pairs, seed), pairs, axis=1)[axes + dimension * flips, starts]


@lru_cache(maxsize=4)
def _pool(dimension: int, pairs: int, seed: int) -> Floats:
    """Return random directions, one in each column, above their opposites."""
    keys = unit_keys((f"axis {axis}" for axis in range(dimension)), seed)
    normals = special.ndtri(_uniforms(keys, pairs + _SPARE_DIRECTIONS))
    normals /= np.linalg.norm(normals, axis=0)
    return np.vstack([normals, -normals])
