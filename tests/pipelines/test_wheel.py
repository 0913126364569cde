"""The built wheel, used from outside the checkout."""

import os
import shlex
import subprocess
import sys
import zipfile

import pytest

from support.pipeline import KEYS, revision
from support.studies import BIN, FOLDERS, REPOSITORY, copy_project, write_study


@pytest.fixture(scope="module")
def installed(tmp_path_factory):
    """Build from a copy, as a clone without symbolic links would be, and unpack into a folder of its own."""
    folder = tmp_path_factory.mktemp("wheel")
    tree = folder / "tree"
    copy_project(tree)
    subprocess.run(
        [sys.executable, "-m", "build", "--wheel", "--no-isolation"], cwd=tree, check=True, capture_output=True
    )
    with zipfile.ZipFile(next((tree / "dist").glob("*.whl"))) as wheel:
        wheel.extractall(folder / "site")
    return folder / "site"


def run(command, installed, folder):
    paths = os.pathsep.join(map(str, [installed, folder, folder / "src"]))
    environment = {
        **os.environ,
        "PYTHONPATH": paths,
        "PATH": f"{BIN}{os.pathsep}{os.environ['PATH']}",
        "COLUMNS": "200",
    }
    environment |= {
        "DAGSTER_HOME": str(folder),
        "DAGSTER_DG_UPDATE_CHECK_ENABLED": "0",
        "VIRTUAL_ENV": str(BIN.parent),
    }
    (folder / "dagster.yaml").write_text("telemetry: {enabled: false}")
    done = subprocess.run(command, shell=True, cwd=folder, env=environment, capture_output=True, text=True)
    assert done.returncode == 0, done.stdout[-2000:] + done.stderr[-4000:]
    return done


@pytest.mark.system
def test_the_wheel_holds_every_file(installed):
    def files(root):
        found = (file for name in FOLDERS for file in (root / name).rglob("*") if file.is_file())
        return {file.relative_to(root) for file in found if "__pycache__" not in file.parts}

    assert files(installed / "dagster_quasi") == files(REPOSITORY)
    assert (installed / "dagster_quasi" / "py.typed").exists()


@pytest.mark.system
def test_the_first_tutorial_prints_what_the_manual_shows(installed, tmp_path):
    run(shlex.join([sys.executable, str(REPOSITORY / "docs" / "refresh.py"), "--check"]), installed, tmp_path)


@pytest.mark.system
def test_the_demo_finds_the_truth_beside_a_users_own_assets_module(installed, tmp_path):
    (tmp_path / "assets.py").write_text("raise ImportError('this is the user\\'s own module')")
    where = run("python -c 'import dagster_quasi.assets as found; print(found.__file__)'", installed, tmp_path).stdout
    assert where.startswith(str(installed))
    printed = run("quasi demo", installed, tmp_path).stdout
    assert "generated" in printed
    verdicts = {
        (line.split()[0], line[-9:]) for line in printed.splitlines() if line.endswith(("covers it", "misses it"))
    }
    assert verdicts == {("ols", "misses it"), ("qps_iv", "covers it"), ("boundary", "covers it")}


@pytest.mark.system
def test_a_dg_project_scaffolds_checks_and_launches_studies(installed, tmp_path):
    defs = tmp_path / "src" / "office" / "defs"
    defs.mkdir(parents=True)
    (defs.parent / "__init__.py").touch()
    (defs / "__init__.py").touch()
    (tmp_path / "pyproject.toml").write_text(
        '[project]\nname = "office"\n[tool.dg]\ndirectory_type = "project"\n[tool.dg.project]\nroot_module = "office"\n'
    )
    (defs.parent / "definitions.py").write_text(
        "from pathlib import Path\nimport dagster as dg\n"
        "own = dg.load_from_defs_folder(path_within_project=Path(__file__).parent)\n"
        "defs = dg.Definitions.merge(own, dg.Definitions(executor=dg.in_process_executor))\ndel own\n"
    )
    (defs / "warehouse.py").write_text(
        "import dagster as dg, numpy as np, pandas as pd\n\n@dg.asset\ndef applicants():\n"
        "    x, noise = np.random.default_rng(0).normal(size=(2, 4000))\n"
        "    return pd.DataFrame({'id': range(4000), 'x': x, 'y': x + 2 * (x >= 0) + noise / 10})\n"
    )
    study = write_study(
        tmp_path / "studies" / "grants", name="grants", sources={"units": {"asset": "applicants"}}, **KEYS
    )

    assert "dagster_quasi.StudyComponent" in run("dg list components", installed, tmp_path).stdout
    run("dg scaffold defs dagster_quasi.StudyComponent school --template threshold", installed, tmp_path)
    run("dg scaffold defs dagster_quasi.StudyComponent grants --study studies/grants", installed, tmp_path)
    typo = "dg scaffold defs dagster_quasi.StudyComponent other --template treshold"
    told = run(f"! {typo}", installed, tmp_path).stderr
    assert "Did you mean 'threshold'?" in told and "Traceback" not in told and not (defs / "other").exists()
    run("dg check defs", installed, tmp_path)
    run("dg launch --assets applicants,group:grants --partition current", installed, tmp_path)
    assert revision(study).tables["estimates"].query("selected")["estimate"].item() == pytest.approx(2, abs=0.1)
    assert "name: school" in (defs / "school" / "study.yaml").read_text()
