"""Addresses and headers can hold tokens. They may come from the environment, and are never shown or stored whole."""

import os
import re
from pathlib import PurePosixPath
from urllib.parse import unquote, urlsplit

from dagster_quasi.estimation.errors import InputError

FROM_ENVIRONMENT = "env:"
HIDDEN = "..."


def is_address(written: str) -> bool:
    return written.startswith(("http://", "https://", FROM_ENVIRONMENT))


def revealed(written: str, key: str) -> str:
    """Return a setting's value, which for `env:NAME` is that variable's."""
    if not written.startswith(FROM_ENVIRONMENT):
        return written
    name = written.removeprefix(FROM_ENVIRONMENT).strip()
    if value := os.environ.get(name, "").strip():
        return value
    raise InputError(f"the environment variable {name} isn't set.", "Set it where this study runs.", key=key)


def url_file_name(url: str) -> str:
    path = re.sub(r";\w+=[^/]*", "", urlsplit(url).path)  # such as a session's id
    return PurePosixPath(unquote(path).replace("\\", "/")).name.lstrip(".") or "download"


def shown_url(url: str, *, with_name: bool = True) -> str:
    """Keep the server and the file's name. A token can be in the user, the folders or the query."""
    if url.startswith(FROM_ENVIRONMENT):
        return url
    found = re.fullmatch(r"([\w+]+://)(?:[^/]*@)?([^/?#@]*)([^?#]*)(.*)", url, re.DOTALL)
    if not found:
        return HIDDEN
    scheme, server, path, query = found.groups()
    if not with_name:
        return f"{scheme}{HIDDEN}"
    folders = f"/{HIDDEN}" if path.count("/") > 1 else ""
    name = re.sub(r";\w+=.*", "", path.rstrip("/").rpartition("/")[2])
    return f"{scheme}{server}{folders}/{name}{f'?{HIDDEN}' if query else ''}"
