"""Keeping a very large study's arrays on disk, so that only those in use take memory.

Outside `spilling`, every function here leaves its arrays as they are. No result depends on it.
"""

import mmap
import tempfile
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass, field
from itertools import chain
from pathlib import Path
from typing import IO, Any, TypeVar
from weakref import WeakSet

import numpy as np
import pyarrow as pa

Array = TypeVar("Array", bound=np.ndarray)

MOST_IN_MEMORY = 5_000_000  # units
LEAST_BYTES = 2**23  # a smaller array isn't worth a file
BLOCK = 2**20  # units


@dataclass(frozen=True)
class _Scratch:
    folder: Path
    mappings: "WeakSet[mmap.mmap]" = field(default_factory=WeakSet)

    def file(self) -> IO[bytes]:
        """It has no name, so that not even a killed run leaves units' values behind."""
        return tempfile.TemporaryFile(dir=self.folder)

    def mapped(self, file: IO[bytes]) -> mmap.mmap:
        """Files are written and then mapped, since a full disk would crash a write through a mapping."""
        file.flush()
        self.mappings.add(mapping := mmap.mmap(file.fileno(), 0, access=mmap.ACCESS_READ))
        return mapping


_scratch: ContextVar[_Scratch | None] = ContextVar("scratch", default=None)


@contextmanager
def spilling(folder: Path, units: int) -> Iterator[None]:
    """Let this thread keep arrays in a folder, if the units are too many for memory."""
    token = _scratch.set(_Scratch(folder) if units > MOST_IN_MEMORY else None)
    try:
        yield
    finally:
        _scratch.reset(token)


def release() -> None:
    """Give back the memory of what was read from disk. It is read again when it is next used."""
    if (scratch := _scratch.get()) and hasattr(mmap, "MADV_DONTNEED"):
        pa.default_memory_pool().release_unused()
        for mapping in scratch.mappings:
            mapping.madvise(mmap.MADV_DONTNEED)


def blocks(count: int) -> Iterator[slice]:
    """Yield all the places at once or, while spilling, a block at a time."""
    size = BLOCK if _scratch.get() else max(count, 1)
    for start in range(0, max(count, 1), size):
        yield slice(start, min(start + size, count))
        release()


def stash(array: Array) -> Array:
    """Return the same values in an array that must not be changed."""
    if array.nbytes < LEAST_BYTES or not _scratch.get() or is_stashed(array):
        return array
    return joined(array[part] for part in blocks(len(array)))


def is_stashed(array: Any) -> bool:
    while isinstance(array, np.ndarray):
        array = array.base
    return isinstance(getattr(array, "obj", array), mmap.mmap)


def joined(parts: Iterable[Array], floats: int | None = None) -> Any:
    """Join arrays of one dimension and one type, and stash the whole.

    While spilling, or given their total number of `floats`, it holds only one part at a time.
    """
    if not (scratch := _scratch.get()):
        if floats is None:
            listed = list(parts)
            return listed[0] if len(listed) == 1 else np.concatenate(listed)
        whole, start = np.empty(floats), 0
        for part in parts:
            whole[start : start + len(part)] = part
            start += len(part)
        return whole
    with scratch.file() as file:
        for part in parts:
            file.write(np.ascontiguousarray(part).data)
        if file.tell() >= max(LEAST_BYTES, 1):
            return np.frombuffer(scratch.mapped(file), part.dtype)
        file.seek(0)
        return np.frombuffer(file.read(), part.dtype)


def joined_table(parts: Iterable[pa.Table]) -> pa.Table:
    """The same for the parts of a table, of which there must be one at least."""
    if not (scratch := _scratch.get()):
        return pa.concat_tables(parts)
    first = next(parts := iter(parts))
    with scratch.file() as file:
        with pa.ipc.new_stream(file, first.schema) as writer:
            for part in chain([first], parts):
                writer.write_table(part)
        return pa.ipc.open_stream(pa.py_buffer(scratch.mapped(file))).read_all()


def fetched(relation: Any) -> pa.Table:
    """Return a DuckDB query's result, stashed."""
    if not _scratch.get():
        return relation.to_arrow_table()
    reader = relation.to_arrow_reader(BLOCK)
    return joined_table(chain([reader.schema.empty_table()], (pa.Table.from_batches([each]) for each in reader)))


def gather(column: Array, rows: np.ndarray | slice) -> Any:
    """Return `column[rows]`. That reads all of a column, so it is released again."""
    found = column[rows] if isinstance(rows, slice) or rows.dtype == bool else column.take(rows)
    release()
    return found
