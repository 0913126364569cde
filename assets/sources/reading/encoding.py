"""Turn any text file into UTF-8, which is all that DuckDB reads in full."""

import codecs
import re
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path

from dagster_quasi.assets.sources.reading.archives import CHUNK_BYTES, damaged
from dagster_quasi.assets.sources.reading.raw_table import Doubt, Scratch, SourceFile
from dagster_quasi.estimation.errors import InputError

MIXED = "utf-8 with stray cp1252 bytes"
UNDECODED = "\ufffd"  # stands for bytes that are no text
OTHER_SCRIPT = "[\u0080-\u009f\u00a1-\u00ff\u0152-\u0153\u0160-\u0161]{4,}"  # accents in a row, as no Western word has
DOUBTFUL_SCRIPT = Doubt(
    "text_encoding", None, "it was read as Western European text, but looks like another script. If so, set `encoding`."
)
ZERO_RUN = 256  # more zero bytes in a row than pad any value
_STRAY_BYTES = "dagster_quasi.cp1252"
_MARKS = {
    codecs.BOM_UTF8: "utf-8",
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}


@dataclass
class Decoded:
    path: Path  # the text, in UTF-8
    encoding: str  # what it was in
    has_undecoded_text: bool = False

    def looks_like_other_script(self) -> bool:
        if self.encoding not in {"cp1252", "iso8859-1"}:
            return False
        with self.path.open(encoding="utf-8") as stream:
            return re.search(r"[^\0-\x7f\xa0]{4,}", stream.read(CHUNK_BYTES)) is not None


def western(content: bytes) -> str:
    try:
        return content.decode("cp1252")
    except UnicodeDecodeError:
        return content.decode("iso8859-1")


def _as_western(error: UnicodeError) -> tuple[str, int]:
    assert isinstance(error, UnicodeDecodeError)
    return western(error.object[error.start : error.end]), error.end


codecs.register_error(_STRAY_BYTES, _as_western)


def undecoded(place: str, column: str) -> str:
    return (
        f"{place}: column {column!r} holds bytes that aren't text in the file's encoding. "
        "Set the source's `encoding` to the right one, or correct the value."
    )


def as_utf8(file: SourceFile, declared: str | None, scratch: Scratch) -> Decoded:
    """A byte-order mark outranks `declared`. Bytes that are no text become `UNDECODED`, and spoil only their column."""
    known = _evident(file) or declared
    for encoding in [known] if known else _candidates(file):
        try:
            return _transcoded(file, encoding, scratch)
        except UnicodeError:
            continue
    try:
        return _transcoded(file, str(known), scratch, "replace")
    except UnicodeError:
        raise damaged(file.name, f"it ends inside a character of {known}") from None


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


def _transcoded(file: SourceFile, encoding: str, scratch: Scratch, errors: str = "strict") -> Decoded:
    if (encoding, errors) == ("utf-8", "strict") and not any("\0" in text for text in _decoded(file, encoding, errors)):
        return Decoded(file.path, encoding)
    result = Decoded(scratch.new(), encoding, has_undecoded_text=errors == "replace")
    with result.path.open("w", encoding="utf-8", newline="") as copy:
        for text in _decoded(file, encoding, errors):
            result.has_undecoded_text |= "\0" in text
            copy.write(text.replace("\0", UNDECODED))
    return result


def _decoded(file: SourceFile, encoding: str, errors: str) -> Iterator[str]:
    codec, errors = ("utf-8", _STRAY_BYTES) if encoding == MIXED else (encoding, errors)
    decoder = codecs.getincrementaldecoder(codec)(errors)
    text = ""
    with file.path.open("rb") as stream:
        while chunk := stream.read(CHUNK_BYTES):
            is_first, text = not text, decoder.decode(chunk)
            if "\0" in text:
                _refuse_unless_text(file, text, is_first)
            yield text
    if text.endswith("\0"):
        raise damaged(file.name, "it ends in zero bytes")
    decoder.errors = "strict" if errors == "replace" else errors
    yield decoder.decode(b"", final=True)


def _refuse_unless_text(file: SourceFile, text: str, is_first: bool) -> None:
    if is_first and len(re.findall(r"[\x01-\x08\x0e-\x19]", text[:2000])) > len(text[:2000]) / 100:
        raise InputError(f"{file.name}: this isn't text, or a kind of table that can be read. Save it as CSV.")
    if "\0" * ZERO_RUN in text:
        raise damaged(file.name, "it holds a stretch of zero bytes, as an unfinished download does")
