"""Starter studies for `quasi init`.

A template is `NAME.yaml` in this folder. If `NAME.py` is beside it, its `generate(folder)` writes generated data
(and any model) into the new study's folder.
"""

import importlib
import shutil
import tempfile
from pathlib import Path

from dagster_quasi.estimation.errors import InputError, suggestion

_FOLDER = Path(__file__).parent


def template_names() -> list[str]:
    return sorted(file.stem for file in _FOLDER.glob("*.yaml"))


def write_template(name: str, folder: Path) -> Path:
    """Start a study in `folder`, and return its file. Nothing of the user's is overwritten."""
    if name not in template_names():
        raise InputError(f"There is no template {name!r}. {suggestion(name, template_names())}")
    file, data = folder / "study.yaml", folder / "data"
    generates = (_FOLDER / f"{name}.py").exists()
    if folder.is_file() or file.exists():
        raise InputError(f"{file if file.exists() else folder} already exists. Choose another folder.")
    if generates and data.is_dir() and any(data.iterdir()):
        raise InputError(f"{data} already holds files, and this template adds generated ones. Choose another folder.")
    data.mkdir(parents=True, exist_ok=True)
    if generates:
        _generate(name, folder)
    file.write_bytes((_FOLDER / f"{name}.yaml").read_bytes())
    return file


def _generate(name: str, folder: Path) -> None:
    with tempfile.TemporaryDirectory(prefix="quasi-") as temporary:
        staged = Path(temporary) / "study"  # not the private folder itself, whose permissions would be copied
        (staged / "data").mkdir(parents=True)
        importlib.import_module(f"{__name__}.{name}").generate(staged)
        if taken := [file.name for file in staged.iterdir() if file.is_file() and (folder / file.name).exists()]:
            raise InputError(f"{folder / taken[0]} already exists. Choose another folder.")
        shutil.copytree(staged, folder, dirs_exist_ok=True, copy_function=shutil.copyfile)
