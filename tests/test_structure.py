"""What holds across the three folders: the direction of imports, and the names that releases have promised."""

import ast
import subprocess
import sys

import pytest

from support.interface import flag_lines, key_lines, python_lines, released
from support.studies import REPOSITORY

DESIGNS = {"qps", "comonotone", "copula", "kink"}


def imports(folder):
    """Yield each file under `folder` with each module that it imports, in functions too."""
    files = sorted((REPOSITORY / folder).rglob("*.py"))
    assert files
    for file in files:
        for node in ast.walk(ast.parse(file.read_text(encoding="utf-8"))):
            if isinstance(node, ast.Import | ast.ImportFrom):
                prefix = f"{node.module}." if isinstance(node, ast.ImportFrom) else ""
                yield from ((file.relative_to(REPOSITORY).as_posix(), prefix + each.name) for each in node.names)


def importers(folder, *packages):
    return {file for file, module in imports(folder) if f"{module}.".startswith(tuple(f"{p}." for p in packages))}


def test_imports_run_one_way():
    assert importers("estimation", "dagster", "dagster_quasi.assets", "dagster_quasi.pipelines") == set()
    assert importers("assets", "dagster_quasi.pipelines") == set()
    assert {file.count("/") for file in importers("assets", "dagster")} == {1}  # no subfolder does


@pytest.mark.parametrize("folder", [*sorted(DESIGNS), "inference", "rules", "scores"])
def test_nothing_leans_on_another_design(folder):
    others = [f"dagster_quasi.estimation.{design}" for design in DESIGNS - {folder}]
    assert importers(f"estimation/{folder}", *others) == set()


def test_only_dagsters_public_modules_are_imported():
    used = {module for folder in ("assets", "pipelines") for _, module in imports(folder)}
    assert {module for module in used if module.split(".")[0] == "dagster"} == {"dagster"}


def test_the_command_starts_without_the_numerical_libraries():
    loaded = "import sys, dagster_quasi.pipelines.cli; print(*{'dagster', 'pandas', 'scipy'} & set(sys.modules))"
    assert subprocess.check_output([sys.executable, "-c", loaded], text=True).split() == []


def test_a_design_is_an_attribute_of_its_package_before_any_import():
    script = "import dagster_quasi.estimation as found; print(found.kink.kink_effects is found.kink_effects)"
    assert subprocess.check_output([sys.executable, "-c", script], text=True).split() == ["True"]


@pytest.mark.parametrize(("kind", "lines"), [("python", python_lines), ("key", key_lines), ("flag", flag_lines)])
def test_released_names_and_defaults_are_kept(kind, lines):
    assert released(kind) - set(lines()) == set()
