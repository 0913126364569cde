"""Folders on disk or in object storage, and writes that are whole or absent on both."""

import hashlib
import os
import re
import shutil
import time
import uuid
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import lru_cache
from pathlib import Path
from typing import IO, Any

from upath import UPath

from dagster_quasi.estimation.errors import InputError

Location = Path | UPath
CONFLICT_PAUSES = (0.1, 0.2, 0.5, 1, 2, 4)  # seconds


def location(text: str | Location, base: Path) -> Location:
    """Return a URL such as `s3://bucket/folder` as it is, and a path as absolute, from `base`."""
    if re.match(r"(s3|gs|gcs|az|abfs):/[^/]", str(text)):  # also what `pathlib` makes of a URL
        raise InputError(f"{text}: a URL has two slashes, as in s3://bucket/folder. In Python, give it as a string.")
    if "://" not in str(text) or str(text).startswith("file://"):
        return Path(os.path.normpath(base / Path(str(text).removeprefix("file://")).expanduser()))
    try:
        # Another process may publish at any moment, so a remembered listing would be wrong.
        remote = UPath(str(text).rstrip("/"), use_listings_cache=False)
        remote.fs  # noqa: B018 - loads the storage library
    except (ImportError, ValueError) as error:
        raise InputError(f"{text}: {error}. For s3:// paths, install dagster-quasi's `s3` extra.") from None
    return remote


def children(folder: Location) -> list[Any]:
    """List a folder by name; one that doesn't exist is empty."""
    try:
        return sorted(folder.iterdir(), key=lambda child: child.name)
    except (FileNotFoundError, NotADirectoryError):
        if not isinstance(folder, Path):
            _require_bucket(folder)
        return []


def _require_bucket(folder: UPath) -> None:
    """Ask about the folder, and not the bucket, on which the keys may have no rights."""
    try:
        folder.fs.ls(folder.path)
    except FileNotFoundError as error:
        if "NoSuchBucket" in str(error.__cause__):
            raise InputError(f"{folder}: its bucket doesn't exist. Correct the name, or create the bucket.") from None


def natural_order(name: str) -> list[Any]:
    """Return the key that sorts v2 before v10."""
    return [int(piece) if index % 2 else piece for index, piece in enumerate(re.split(r"([0-9]+)", name.casefold()))]


def signature(file: Location) -> str:
    """Return a cheap token that changes whenever the content may have. Unlike the date, a copy can't preserve it."""
    if isinstance(file, Path):
        status = file.stat()
        return f"{status.st_size}-{status.st_mtime_ns}-{status.st_ctime_ns}-{status.st_ino}"
    info = file.fs.info(file.path)
    return f"{info['size']}-{info.get('ETag') or file.fs.ukey(file.path)}"


def sha256_of(file: Path) -> str:
    """Hash a file, once for each signature: every step of a run checks the files that it reads."""
    # A file changed within one tick of its file system's clock could change again with the same signature.
    status = file.stat()
    tick = 0.05 if status.st_ctime_ns % 10**7 and status.st_mtime_ns % 10**7 else 2
    settled = time.time() - status.st_ctime > tick
    return (_hash if settled else _hash.__wrapped__)(file.resolve(), signature(file))


@lru_cache(maxsize=10_000)
def _hash(file: Path, _signature: str) -> str:
    with file.open("rb") as stream:
        return hashlib.file_digest(stream, "sha256").hexdigest()


def bring(file: Location, target: Path) -> Path:
    """Make `file` readable at the local path `target`. A plain name matters: DuckDB reads `[` and `k=v` in paths."""
    target.parent.mkdir(parents=True, exist_ok=True)
    if not isinstance(file, Path):
        file.fs.get_file(file.path, str(target))
        return target
    try:
        target.symlink_to(file.resolve(strict=True))
    except OSError:  # Windows restricts links
        shutil.copyfile(file, target)
    return target


def write_new(target: Location, content: bytes) -> bool:
    """Create `target` whole, unless it exists. Of several writers at once, exactly one gets True."""
    try:
        if isinstance(target, Path):
            with _staged(target, os.link) as stream:
                stream.write(content)
        else:
            _create_object(target, content)
    except FileExistsError:
        return False
    return True


def _create_object(target: UPath, content: bytes) -> None:
    """412 says that it exists, though s3fs knows only one wording. 409 says that a rival is writing: ask again."""
    for pause in (*CONFLICT_PAUSES, None):
        try:
            target.fs.pipe_file(target.path, content, mode="create")
            return
        except OSError as error:
            status = getattr(error.__cause__, "response", {}).get("ResponseMetadata", {}).get("HTTPStatusCode")
            if status == 412:
                raise FileExistsError(target) from None
            if status != 409 or pause is None:
                raise
            time.sleep(pause)


def write_bytes(target: Location, content: bytes) -> None:
    """Create or replace `target`, whole."""
    if isinstance(target, Path):
        with _staged(target, os.replace) as stream:
            stream.write(content)
    else:
        target.fs.pipe_file(target.path, content)


def put_file(file: Path, target: Location) -> None:
    """Create or replace `target`, whole, with a copy of a local file."""
    if isinstance(target, Path):
        with file.open("rb") as source, _staged(target, os.replace) as stream:
            shutil.copyfileobj(source, stream, 1 << 20)
    else:
        target.fs.put_file(str(file), target.path)


@contextmanager
def _staged(target: Path, commit: Callable[[Path, Path], None]) -> Iterator[IO[bytes]]:
    """Write beside `target` under a hidden name, and give it its name only once it is on the disk."""
    target.parent.mkdir(parents=True, exist_ok=True)
    staged = target.with_name(f".{uuid.uuid4().hex}.part")
    try:
        with staged.open("wb") as stream:
            yield stream
            stream.flush()
            os.fsync(stream.fileno())
        commit(staged, target)
    finally:
        staged.unlink(missing_ok=True)
