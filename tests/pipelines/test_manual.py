"""The README and the tutorial, run as they are written, and every template."""

import os
import re
import shlex
import shutil
import subprocess

import pytest

from dagster_quasi.assets.study.loading import load_study
from dagster_quasi.pipelines.report.page import Report
from dagster_quasi.pipelines.templates import template_names, write_template
from support.interface import column_lines, released
from support.pipeline import assert_report_opens, background, free_port, is_listening, revision, wait_for
from support.studies import BIN, REPOSITORY, copy_project, run_study

PAGES = [REPOSITORY / "README.md", *sorted((REPOSITORY / "docs").glob("*.md"))]


def blocks(page, language):
    return re.findall(rf"```{language}\n(.*?)```", (REPOSITORY / page).read_text(), re.DOTALL)


def follow(page, folder, **settings):
    """Run a page's commands in `folder`, which is also the home folder. Return what each line printed."""
    environment = {**os.environ, "PATH": f"{BIN}{os.pathsep}{os.environ['PATH']}", "HOME": str(folder), **settings}
    printed = {}
    for line in "".join(blocks(page, "sh")).splitlines():
        words = shlex.split(line, comments=True)
        if words[:2] == ["quasi", "ui"]:
            port = free_port()
            with background(*words, "--port", port, cwd=folder, env=environment):
                wait_for(lambda port=port: is_listening(port))
        else:
            done = subprocess.run(["bash", "-c", line], cwd=folder, env=environment, capture_output=True, text=True)
            assert done.returncode == 0, f"{line}\n{done.stdout}\n{done.stderr}"
            printed[" ".join(words)] = done.stdout
    return printed


@pytest.mark.system
def test_the_readme(tmp_path):
    """In a copy of the project. It borrows this environment's libraries, so that nothing is downloaded."""
    copy_project(tmp_path, "Makefile", "tests")
    (tmp_path / ".venv").mkdir()
    (tmp_path / ".venv" / "bin").symlink_to(BIN)
    for stamp in (".core", ".dev"):
        (tmp_path / ".venv" / stamp).touch()
    site = tmp_path / "site"
    offline = {"PIP_NO_INDEX": "1", "PIP_NO_DEPS": "1", "PIP_NO_BUILD_ISOLATION": "0", "PIP_TARGET": str(site)}
    # `make test` gets one file, since the whole suite would start this test again.
    one_file = {"PYTEST_ADDOPTS": "tests/estimation/test_summary.py"}
    printed = follow("README.md", tmp_path, **offline, **one_file, PYTHONPATH=str(site))
    assert "covers it" in printed["make demo"]
    assert " passed" in printed["make test"]
    assert (site / "dagster_quasi" / "pipelines" / "cli").is_dir()
    assert "The data are generated" in (tmp_path / "report.html").read_text()
    (study_file,) = blocks("README.md", "yaml")
    (tmp_path / "my-study" / "study.yaml").write_text(study_file)
    headline = run_study(tmp_path / "my-study")["estimates"].query("selected").iloc[0]
    assert headline["ci_low"] < 2 < headline["ci_high"]


@pytest.mark.system
def test_the_tutorial(tmp_path, reference_data):
    (tmp_path / "Downloads").mkdir()
    for file in (reference_data / "hospitals").glob("*/*"):
        shutil.copyfile(file, tmp_path / "Downloads" / file.name)
    follow("docs/tutorial.md", tmp_path)
    latest = revision(tmp_path / "cares")
    assert (latest.manifest.label, latest.study.designs["qps"].scale) == ("2022-09-30@2", "iqr")
    assert r"\toprule" in (tmp_path / "estimates.tex").read_text()


@pytest.mark.parametrize("template", [name for name in template_names() if name != "cares"])
@pytest.mark.system
def test_a_template_runs_as_written_and_its_report_opens(tmp_path, template):
    write_template(template, tmp_path)
    tables, project = run_study(tmp_path), load_study(tmp_path)
    assert tables["estimates"].query("selected")[["estimate", "ci_low"]].notna().all(axis=None)
    assert released(f"column {template}") - set(column_lines(template, tables)) == set()
    declared = {(name, check) for name, node in project.plan.nodes.items() for check in node.step.checks}
    assert set(tables["checks"].query("step != 'snapshot'")[["step", "check"]].itertuples(index=False)) <= declared
    (tmp_path / "report.html").write_text(Report(project, revision(tmp_path)).html())
    text = assert_report_opens(tmp_path / "report.html")
    assert "generated" in text
    assert "is estimated to" in text


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    targets = re.findall(r"\]\((?!https?:)([^)#]+)", page.read_text())
    assert [target for target in targets if not (page.parent / target).exists()] == []


def test_the_python_page(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    names = {}
    exec(blocks("docs/python.md", "python")[0], names)
    assert names["headline"]["ci_low"].item() < 2 < names["headline"]["ci_high"].item()
    assert (tmp_path / "effects.pdf").read_bytes().startswith(b"%PDF")
