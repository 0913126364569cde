import hashlib
import threading
import time
from datetime import UTC, datetime
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer

import dagster as dg
import pytest

from dagster_quasi import study_definitions
from dagster_quasi.assets.study.loading import load_study
from dagster_quasi.estimation.errors import InputError
from dagster_quasi.pipelines.automation.download import download
from dagster_quasi.pipelines.automation.fetch import fetch
from support.pipeline import small_study, units
from support.studies import quasi, run_study


class Agency(BaseHTTPRequestHandler):
    """Serves `server.files`, after first acting out each of `server.faults`."""

    def do_GET(self):
        server = self.server
        body = server.files.get(self.path)
        fault = server.faults.pop(0) if server.faults else None
        tag = f'"{hashlib.sha256(body or b"").hexdigest()}"'
        unchanged = server.sends_tags and self.headers["If-None-Match"] == tag
        status = 404 if body is None else 503 if fault == "busy" else 304 if unchanged else 200
        server.answers.append(status)
        time.sleep(0.5 * (fault == "slow"))
        self.send_response(status)
        if server.sends_tags:
            self.send_header("ETag", tag)
        body = body if status == 200 else b""
        self.send_header("Content-Length", str(len(body)))
        self.end_headers()
        self.wfile.write(body[: len(body) // 2] if fault == "cut" else body)

    def log_message(self, *_):
        pass


@pytest.fixture
def agency(monkeypatch):
    monkeypatch.setenv("NO_PROXY", "127.0.0.1")
    with ThreadingHTTPServer(("127.0.0.1", 0), Agency) as server:
        server.files, server.faults, server.answers, server.sends_tags = {"/rows.csv": content(0)}, [], [], True
        server.url = f"http://127.0.0.1:{server.server_port}"
        threading.Thread(target=server.serve_forever, args=(0.02,), daemon=True).start()
        yield server
        server.shutdown()


def content(seed):
    return units(seed=seed).to_csv(index=False).encode()


def study_of(folder, agency, paths=("/rows.csv",), **keys):
    source = {"files": "*units*", "url": [agency.url + path for path in paths]}
    return small_study(folder, {}, sources={"units": source}, **keys)


def vintages(study):
    return sorted(folder.name for folder in (study / "data").iterdir())


@pytest.mark.parametrize(("sends_tags", "second_answer"), [(True, 304), (False, 200)])
def test_a_vintage_opens_only_when_the_content_changed(tmp_path, agency, sends_tags, second_answer):
    agency.sends_tags = sends_tags
    study = study_of(tmp_path, agency)
    first = fetch(load_study(study), print)
    assert abs(datetime.fromisoformat(first).date() - datetime.now(UTC).date()).days <= 1
    assert fetch(load_study(study), print) is None
    agency.files["/rows.csv"] = content(1)
    second = quasi("fetch", study).stdout.strip()
    assert (agency.answers, vintages(study)) == ([200, second_answer, 200], [first, second])
    assert run_study(study)["panel"]["x"].tolist() == units(seed=1)["x"].tolist()


def test_one_changed_file_brings_the_sources_other_files_along(tmp_path, agency):
    agency.files["/more.csv"] = content(1)
    project = load_study(study_of(tmp_path, agency, ["/rows.csv", "/more.csv"]))
    fetch(project, print)
    agency.files["/more.csv"] = content(2)
    folder = tmp_path / "data" / fetch(project, print)
    assert {file.read_bytes() for file in folder.iterdir()} == {content(0), content(2)}


def test_busy_slow_and_cut_off_answers_are_retried(tmp_path, agency):
    agency.faults = ["busy", "slow", "cut"]
    download(f"{agency.url}/rows.csv", tmp_path / "file", {}, timeout=(5, 0.3))
    assert (tmp_path / "file").read_bytes() == content(0)


@pytest.mark.parametrize(
    ("faults", "body", "message"),
    [
        (["cut"] * 4, content(0), "cut off"),
        ([], None, "404"),
        ([], b"<!DOCTYPE html>Sorry", "web page"),
        ([], b"", "empty"),
    ],
    ids=["cut", "gone", "page", "empty"],
)
def test_a_failed_download_opens_no_vintage(tmp_path, agency, faults, body, message):
    agency.faults, agency.files = list(faults), {"/rows.csv": body}
    with pytest.raises(InputError, match=message):
        fetch(load_study(study_of(tmp_path, agency)), print)
    assert vintages(tmp_path) == []


def test_the_schedule_launches_the_download(tmp_path, agency):
    defs = study_definitions(study_of(tmp_path, agency, schedule={"cron": "0 6 * * 1"}))
    schedule = defs.resolve_schedule_def("test_schedule")
    assert len(schedule.evaluate_tick(dg.build_schedule_context()).run_requests) == 1
    assert defs.resolve_job_def(schedule.job_name).execute_in_process().success
    assert len(vintages(tmp_path)) == 1
