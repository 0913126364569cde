"""The README and the tutorial, run as they are written, and every template."""

import os
import re
import shlex
import shutil
import subprocess

import pytest

from dagster_quasi.assets.steps.plan import plan_steps
from dagster_quasi.assets.study.loading import load_study
from dagster_quasi.pipelines.report.page import Report
from dagster_quasi.pipelines.templates import template_names, write_template
from support.interface import column_lines, released
from support.pipeline import assert_report_opens, background, free_port, is_listening, revision, wait_for
from support.studies import BIN, REPOSITORY, run_study

PAGES = [REPOSITORY / "README.md", *sorted((REPOSITORY / "docs").glob("*.md"))]


def blocks(page, language):
    return re.findall(rf"```{language}\n(.*?)```", (REPOSITORY / page).read_text(), re.DOTALL)


def follow(page, folder):
    """Run a page's commands in `folder`, which is also the home folder."""
    environment = {**os.environ, "PATH": f"{BIN}{os.pathsep}{os.environ['PATH']}", "HOME": str(folder)}
    for line in "".join(blocks(page, "sh")).splitlines():
        words = shlex.split(line, comments=True)
        if words[0] == "make":  # this test is itself part of `make test`, and test_wheel runs the demo
            subprocess.run([*words, "--dry-run"], cwd=REPOSITORY, check=True, capture_output=True)
        elif words[:2] == ["quasi", "ui"]:
            port = free_port()
            with background(*words, "--port", port, cwd=folder, env=environment):
                wait_for(lambda port=port: is_listening(port))
        elif words[0] != "pip":  # a download; test_wheel builds what it installs
            done = subprocess.run(["bash", "-c", line], cwd=folder, env=environment, capture_output=True, text=True)
            assert done.returncode == 0, f"{line}\n{done.stderr}"


def test_the_readme(tmp_path):
    follow("README.md", tmp_path)
    assert "The data are generated" in (tmp_path / "report.html").read_text()
    (study_file,) = blocks("README.md", "yaml")
    (tmp_path / "my-study" / "study.yaml").write_text(study_file)
    headline = run_study(tmp_path / "my-study")["estimates"].query("selected").iloc[0]
    assert headline["ci_low"] < 2 < headline["ci_high"]


def test_the_tutorial(tmp_path, reference_data):
    (tmp_path / "Downloads").mkdir()
    for file in (reference_data / "hospitals").glob("*/*"):
        shutil.copyfile(file, tmp_path / "Downloads" / file.name)
    follow("docs/tutorial.md", tmp_path)
    latest = revision(tmp_path / "cares")
    assert (latest.manifest.label, latest.study.designs["qps"].scale) == ("2022-09-30@2", "iqr")
    assert r"\toprule" in (tmp_path / "estimates.tex").read_text()


@pytest.mark.parametrize("template", [name for name in template_names() if name != "cares"])
def test_a_template_runs_as_written_and_its_report_opens(tmp_path, template):
    write_template(template, tmp_path)
    tables, project = run_study(tmp_path), load_study(tmp_path)
    assert tables["estimates"].query("selected")[["estimate", "ci_low"]].notna().all(axis=None)
    assert released(f"column {template}") - set(column_lines(template, tables)) == set()
    declared = {(step.name, check) for step in plan_steps(project.study) for check in step.checks}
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
