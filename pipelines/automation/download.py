"""Downloading one file over HTTP: conditionally, with time-outs and retries, and only ever whole."""

import time
from collections.abc import Mapping
from pathlib import Path

import requests

from dagster_quasi.estimation.errors import InputError

TIMEOUT = (10, 60)  # seconds to connect, and of silence once connected
ATTEMPTS = 4
FIRST_PAUSE = 0.5  # seconds; it doubles
_CONDITIONS = {"ETag": "If-None-Match", "Last-Modified": "If-Modified-Since"}


def download(
    url: str, target: Path, validators: Mapping[str, str], timeout: tuple[float, float] = TIMEOUT
) -> dict[str, str] | None:
    """Save `url` as `target` and return its validators, or None if the server says that `validators` still hold."""
    headers = {_CONDITIONS[name]: value for name, value in validators.items()}
    problem = ""
    for attempt in range(ATTEMPTS):
        time.sleep(FIRST_PAUSE * 2 ** (attempt - 1) if attempt else 0)
        try:
            with requests.get(url, headers=headers, stream=True, timeout=timeout) as response:
                if response.status_code == 304:
                    return None
                problem = f"the server answered {response.status_code} {response.reason}"
                if response.status_code == 200:
                    _save(url, response, target)
                    return {name: response.headers[name] for name in _CONDITIONS if name in response.headers}
                if response.status_code < 500 and response.status_code not in (408, 429):
                    break
        except requests.Timeout:
            problem = "the server didn't answer in time"
        except requests.exceptions.ChunkedEncodingError:
            problem = "the download was cut off"
        except requests.RequestException as error:
            problem = f"the connection failed ({type(error).__name__})"
    raise InputError(f"{url}: {problem}, so no vintage was opened. Check the `url`, or try again later.")


def _save(url: str, response: requests.Response, target: Path) -> None:
    with target.open("wb") as stream:
        for piece in response.iter_content(1 << 20):  # raises if fewer bytes come than were promised
            stream.write(piece)
    with target.open("rb") as stream:
        start = stream.read(200).lstrip(b"\xef\xbb\xbf \r\n\t").lower()
    is_error_json = start.startswith(b"{") and b'"error' in start and target.stat().st_size < 10_000
    if not start or start.startswith((b"<!doctype", b"<html", b"<?xml")) or is_error_json:
        what = "a web page or an error message" if start else "an empty file"
        raise InputError(
            f"{url}: the server sent {what}, so no vintage was opened. Give the address of the file itself."
        )
