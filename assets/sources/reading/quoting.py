"""Notice quotation marks that aren't quoting: an unpaired one joins every row up to the next into one value."""

import re
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

from dagster_quasi.assets.sources.reading.archives import CHUNK_BYTES
from dagster_quasi.assets.sources.reading.rows import Dialect


@dataclass(frozen=True)
class Marks:
    unpaired: bool  # some line has an odd number of quotation marks
    formulas: bool  # some value may be protected as `="007"`


def find_marks(path: Path, quote: str | None) -> Marks:
    """Scan the bytes, at a small share of the cost of parsing them."""
    mark = (quote or '"').encode()
    others = bytes(set(range(256)) - set(mark + b"\r\n"))
    unpaired = formulas = False
    carried = last = b""
    with path.open("rb") as stream:
        while chunk := stream.read(CHUNK_BYTES):
            formulas = formulas or last + chunk[:1] == b'="' or (b"=" in chunk and b'="' in chunk)
            last = chunk[-1:]
            if not unpaired and (carried or mark in chunk):
                left = (carried + chunk.translate(None, others)).replace(mark * 2, b"")
                unpaired, carried = mark in left[:-1], mark if left.endswith(mark) else b""
    return Marks(unpaired and quote is not None, formulas)


def are_whole_rows(lines: Sequence[str], dialect: Dialect, width: int) -> bool:
    """Tell whether the lines that one quoted value joins are, taken one by one, rows of the table."""
    separator, quote = re.escape(dialect.separator), re.escape(dialect.quote or "")
    quoted = re.compile(rf"(^|(?<={separator})){quote}[^{quote}]*{quote}(?={separator}|\s*$)")
    counts = [quoted.sub("", line).count(dialect.separator) for line in lines if line.strip()]
    return len(counts) > 1 and counts.count(width - 1) > 0.75 * len(counts)
