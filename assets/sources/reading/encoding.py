"""Turn any text file into UTF-8, which is all that DuckDB reads in full."""

import codecs
import re
from collections.abc import Iterator
from pathlib import Path

from dagster_quasi.assets.sources.base import SourceFile
from dagster_quasi.assets.sources.reading.archives import CHUNK_BYTES, damaged
from dagster_quasi.assets.sources.reading.raw_table import Scratch
from dagster_quasi.estimation.errors import InputError

MIXED = "utf-8 with stray cp1252 bytes"
_STRAY_BYTES = "dagster_quasi.cp1252"
_MARKS = {
    codecs.BOM_UTF8: "utf-8",
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}


def _as_windows_1252(error: UnicodeError) -> tuple[str, int]:
    assert isinstance(error, UnicodeDecodeError)
    return error.object[error.start : error.end].decode("cp1252"), error.end


codecs.register_error(_STRAY_BYTES, _as_windows_1252)


def as_utf8(file: SourceFile, declared: str | None, scratch: Scratch) -> tuple[Path, str]:
    """Return a UTF-8 form of the file, and the encoding that it had. A byte-order mark outranks `declared`."""
    known = _evident(file) or declared
    for encoding in [known] if known else _candidates(file):
        try:
            return _transcoded(file, encoding, scratch), encoding
        except UnicodeError as error:
            failure = error
    undecoded = failure.object[failure.start : failure.end] if isinstance(failure, UnicodeDecodeError) else b""
    raise InputError(
        f"{file.name}: it is cut off, or isn't {known} text (bytes {undecoded.hex(' ')}). "
        "Download it again, or set the source's `encoding` to the right one."
    )


def doubtful_text(path: Path, encoding: str) -> str | None:
    """Return a sample of a file that was guessed to be Western European, if it looks like another script misread."""
    if encoding not in {"cp1252", "iso8859-1"}:
        return None
    with path.open(encoding="utf-8") as stream:
        found = re.search(r"[^\0-\x7f\xa0]{4,}", stream.read(CHUNK_BYTES))
    return found[0] if found else None


def _candidates(file: SourceFile) -> Iterator[str]:
    yield "utf-8"
    with file.path.open("rb") as stream:
        start = stream.read(CHUNK_BYTES).decode("utf-8", "replace")
    invalid = start.count("\ufffd")
    if len(start) - len(start.encode("ascii", "ignore")) - invalid > invalid:
        yield MIXED
    # Windows-1252 is Latin-1 with printable characters in place of control codes, so it reads both.
    yield from ["cp1252", "iso8859-1"]


def _evident(file: SourceFile) -> str | None:
    with file.path.open("rb") as stream:
        start = stream.read(2000)
    if marked := next((name for mark, name in _MARKS.items() if start.startswith(mark)), None):
        return marked
    even, odd = start[0::2].count(0), start[1::2].count(0)
    if max(even, odd) > len(start) / 4 and min(even, odd) < len(start) / 40:
        return "utf-16-be" if even > odd else "utf-16-le"
    return None


def _transcoded(file: SourceFile, encoding: str, scratch: Scratch) -> Path:
    if encoding == "utf-8":
        for _ in _decoded(file, encoding):
            pass
        return file.path
    target = scratch.new()
    with target.open("w", encoding="utf-8", newline="") as copy:
        copy.writelines(_decoded(file, encoding))
    return target


def _decoded(file: SourceFile, encoding: str) -> Iterator[str]:
    codec, errors = ("utf-8", _STRAY_BYTES) if encoding == MIXED else (encoding, "strict")
    decoder = codecs.getincrementaldecoder(codec)(errors)
    with file.path.open("rb") as stream:
        while chunk := stream.read(CHUNK_BYTES):
            text = decoder.decode(chunk)
            if "\0" in text:
                raise damaged(file.name, "it holds zero bytes, so it is unfinished or not a table that can be read")
            yield text
        yield decoder.decode(b"", final=True)
