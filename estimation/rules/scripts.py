"""A Python model that reads other files, such as its weights. It carries their bytes, and so runs on any worker."""

import atexit
import contextlib
import runpy
import shutil
import sys
import tempfile
import threading
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import lru_cache
from pathlib import Path
from typing import Any

import pandas as pd

from dagster_quasi.estimation.errors import InputError, suggestion

_WORKING_FOLDER = threading.RLock()  # a process has only one


@dataclass(frozen=True)
class Script:
    """Calls `function` of the file `path`, in a private folder that holds only `files`, under their relative paths."""

    path: str
    function: str
    files: tuple[tuple[str, bytes], ...] = field(repr=False)

    def __call__(self, features: pd.DataFrame) -> Any:
        with _WORKING_FOLDER:
            try:
                folder, function = _load(self)
                with contextlib.chdir(folder):
                    return function(features)
            except FileNotFoundError as error:
                name = Path(error.filename).name if error.filename else error
                raise InputError(f"{self.path} can't find {name}. List it in the model's `files`.") from None
            except SystemExit:
                raise InputError(f"{self.path} exits. Put its script under `if __name__ == '__main__':`.") from None


@lru_cache(maxsize=8)
def _load(script: Script) -> tuple[Path, Callable[[pd.DataFrame], Any]]:
    top = Path(tempfile.mkdtemp(prefix="quasi-")).resolve()
    atexit.register(shutil.rmtree, top, ignore_errors=True)
    folder = top.joinpath(*["up"] * max(name.split("/").count("..") for name, _ in script.files))
    folder.mkdir(parents=True, exist_ok=True)
    for name, content in script.files:
        (folder / name).parent.mkdir(parents=True, exist_ok=True)
        (folder / name).write_bytes(content)
    file, imported = (folder / script.path).resolve(), set(sys.modules)
    sys.path.insert(0, str(file.parent))
    try:
        with contextlib.chdir(folder):
            names = runpy.run_path(str(file))
    finally:
        sys.path.remove(str(file.parent))
        # Another version of the model must import its own copies.
        for name in set(sys.modules) - imported:
            if str(vars(sys.modules[name]).get("__file__")).startswith(str(top)):
                del sys.modules[name]
    functions = {name: value for name, value in names.items() if callable(value)}
    if script.function not in functions:
        raise InputError(f"{script.path} has no function {script.function!r}.", suggestion(script.function, functions))
    return folder, functions[script.function]
