"""Tell what a file is from its first bytes, and unpack archives."""

import bz2
import gzip
import lzma
import re
import shutil
import tarfile
import zipfile
import zlib
from collections.abc import Callable, Iterator
from pathlib import Path, PurePosixPath
from typing import Any

from dagster_quasi.assets.sources.base import SourceFile
from dagster_quasi.assets.sources.reading import limits
from dagster_quasi.assets.sources.reading.raw_table import Scratch
from dagster_quasi.assets.store.locations import natural_order
from dagster_quasi.estimation.errors import InputError

CHUNK_BYTES = 1 << 20

_SIGNATURES = {
    "zip": rb"PK(\x03\x04|\x05\x06)",
    "gzip": rb"\x1f\x8b",
    "bzip2": rb"BZh\d1AY",
    "xz": rb"\xfd7zXZ",
    "tar": rb".{257}ustar[\0 ]",
    "parquet": rb"PAR1[\x00-\x1f]",
    "dta": rb"<stata_dta>|[\x68-\x73][\x01\x02]\x01",
    "sas7bdat": rb"\0{12}\xc2\xea\x81\x60",
    "xpt": rb"HEADER RECORD\*{7}LIB",
    "sav": rb"\$FL[23]@",
    "workbook": rb"\xd0\xcf\x11\xe0",
    "pdf": rb"%PDF-",
}
_STREAMS: dict[str, Callable[..., Any]] = {"gzip": gzip.open, "bzip2": bz2.open, "xz": lzma.open}
_DAMAGE = (zipfile.BadZipFile, gzip.BadGzipFile, tarfile.TarError, lzma.LZMAError, zlib.error, EOFError)
_WORKBOOK_PARTS = {"xl/workbook.xml", "xl/workbook.bin", "META-INF/manifest.xml"}
_NOT_DATA = re.compile(
    r"(^|/)(__MACOSX/|\.[^./]|~\$|_SUCCESS$|thumbs\.db$|desktop\.ini$)"
    r"|(^|/)(read_?me|licen[cs]e|codebook|(data[ _-]?)?dictionary)[^/]*$"
    r"|\.(part|crdownload|pdf|docx?|rtf|md|html?|xml|png|jpe?g|do|sas|r|py)$",
    re.IGNORECASE,
)


def kind_of(file: SourceFile) -> str:
    """Name the container by content: an extension is often wrong, and our copy has none."""
    with file.path.open("rb") as stream:
        start = stream.read(512)
    kind = next((kind for kind, mark in _SIGNATURES.items() if re.match(mark, start, re.DOTALL)), "text")
    if kind == "zip" and zipfile.is_zipfile(file.path):
        with zipfile.ZipFile(file.path) as archive:
            return "workbook" if _WORKBOOK_PARTS & set(archive.namelist()) else "zip"
    return kind


def damaged(name: str, reason: object) -> InputError:
    return InputError(f"{name}: the file is cut off or damaged ({reason}). Download or copy it again.")


def unpack(
    file: SourceFile, scratch: Scratch, wanted: Callable[[str], bool] = bool, depth: int = 0
) -> Iterator[SourceFile]:
    """Yield the file itself or, if it is an archive, its `wanted` data files in the order of their names."""
    try:
        kind = kind_of(file)
        if kind not in {"zip", "tar", *_STREAMS}:
            yield file
            return
        if depth >= limits.ARCHIVE_DEPTH:
            raise InputError(
                f"{file.name}: archives are nested deeper than the limit of {limits.ARCHIVE_DEPTH}. Unpack it yourself."
            )
        if kind in _STREAMS:
            members: Iterator[SourceFile] = iter([_decompress(file, kind, scratch.new())])
        else:
            members = (_unzip if kind == "zip" else _untar)(file, scratch, wanted)
        unpacked = 0
        for member in members:
            for part in unpack(member, scratch, wanted, depth + 1):
                unpacked += part.path.stat().st_size
                limits.check_expansion(file.name, file.path.stat().st_size, unpacked)
                yield part
    except _DAMAGE as error:
        raise damaged(file.name, error) from None


def check_zip(file: SourceFile, archive: zipfile.ZipFile) -> None:
    """Refuse from the directory alone; `zipfile` never returns more of a member than the directory declares."""
    members = archive.infolist()
    _check_count(file, len(members))
    limits.check_expansion(file.name, file.path.stat().st_size, sum(member.file_size for member in members))


def _check_count(file: SourceFile, count: int) -> None:
    if count > limits.ARCHIVE_MEMBERS:
        raise InputError(
            f"{file.name}: it holds more than the limit of {limits.ARCHIVE_MEMBERS:,} files. Pack only the data."
        )


def _chosen(file: SourceFile, names: list[str], wanted: Callable[[str], bool]) -> list[str]:
    data = [name for name in names if not _NOT_DATA.search(name.replace("\\", "/"))]
    if not data:
        held = ", ".join(PurePosixPath(name).name for name in names[:5]) or "nothing"
        raise InputError(f"{file.name}: the archive has no data file; it holds {held}. Download it again.")
    return sorted(filter(wanted, data), key=natural_order)


def _copied(file: SourceFile, member: str, stream: Any, target: Path) -> SourceFile:
    with stream, target.open("wb") as copy:
        shutil.copyfileobj(stream, copy, CHUNK_BYTES)
    return SourceFile(f"{file.name}/{member}", target)


def _unzip(file: SourceFile, scratch: Scratch, wanted: Callable[[str], bool]) -> Iterator[SourceFile]:
    with zipfile.ZipFile(file.path) as archive:
        check_zip(file, archive)
        for name in _chosen(file, [each.filename for each in archive.infolist() if not each.is_dir()], wanted):
            try:
                stream = archive.open(name)
            except RuntimeError:
                raise InputError(
                    f"{file.name}: {name} has a password, or a compression that can't be read here. "
                    "Unpack it yourself and use the unpacked files."
                ) from None
            yield _copied(file, name, stream, scratch.new())


def _untar(file: SourceFile, scratch: Scratch, wanted: Callable[[str], bool]) -> Iterator[SourceFile]:
    with tarfile.open(file.path, "r:") as archive:
        members = [member for member in archive if member.isfile()]
        _check_count(file, len(members))
        limits.check_expansion(file.name, file.path.stat().st_size, sum(member.size for member in members))
        for name in _chosen(file, [member.name for member in members], wanted):
            yield _copied(file, name, archive.extractfile(name), scratch.new())


def _decompress(file: SourceFile, kind: str, target: Path) -> SourceFile:
    with file.path.open("rb") as packed, _STREAMS[kind](packed) as stream, target.open("wb") as copy:
        while True:
            try:
                chunk = stream.read(CHUNK_BYTES)
            except OSError as error:  # bz2 has no error class of its own
                raise damaged(file.name, error) from None
            if not chunk:
                return SourceFile(file.name, target)
            copy.write(chunk)
            limits.check_expansion(file.name, packed.tell(), copy.tell())
