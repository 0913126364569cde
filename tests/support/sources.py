"""Read files through a source format, without a study around it."""

import io
import tempfile
import zipfile
from dataclasses import dataclass
from pathlib import Path

import pyarrow as pa
import pyarrow.parquet as pq

from dagster_quasi.assets.sources.base import Reading, SourceFile
from dagster_quasi.assets.study.plugins import FORMATS


@dataclass
class Read:
    tables: dict[str, pa.Table]
    reading: Reading

    @property
    def columns(self):
        return self.tables[""].to_pydict()

    @property
    def frame(self):
        return self.tables[""].to_pandas()

    @property
    def warnings(self):
        return {each.check: each.message for each in self.reading.checks if each.status == "warn"}

    def check(self, name, subject=None):
        [found] = [each for each in self.reading.checks if each.check == name and subject in (None, each.subject)]
        return found


def source_files(paths):
    return [SourceFile(Path(path).name, Path(path)) for path in paths]


def read_files(*paths, format="table", **options):
    source = FORMATS[format](format=format, **options)
    with tempfile.TemporaryDirectory() as scratch:
        outputs = {}
        reading = source.read(
            source.select_files([source_files(paths)]),
            lambda name: outputs.setdefault(name, Path(scratch) / f"table_{name}.parquet"),
            Path(scratch),
        )
        return Read({name: pq.read_table(path) for name, path in outputs.items()}, reading)


def read_text(content, **options):
    """Read one file, `data.csv`, that holds some text or bytes."""
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder) / "data.csv"
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        return read_files(path, **options)


def zipped(members):
    with zipfile.ZipFile(buffer := io.BytesIO(), "w", zipfile.ZIP_DEFLATED) as archive:
        for name, content in members.items():
            archive.writestr(name, content)
    return buffer.getvalue()
