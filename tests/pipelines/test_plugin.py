"""The design on the architecture page and a source format, in a package that is built outside the tree."""

import io
import os
import re
import subprocess
import sys

import pandas as pd
import pytest

from dagster_quasi import read_table
from support.pipeline import edit, put, revision, small_study, units
from support.studies import REPOSITORY, quasi, show

FORMAT = """
from dagster_quasi.plugin import Reading, Source


class Doubled(Source):
    version = "1"
    column: str

    def read(self, files, output, scratch):
        frame = pd.read_csv(files[0].path)
        frame.assign(**{self.column: 2 * frame[self.column]}).to_parquet(output(""))
        return Reading()
"""


def install(folder):
    page = (REPOSITORY / "docs" / "architecture.md").read_text(encoding="utf-8")
    entry_point, module = (re.search(rf"```{kind}\n(.*?)```", page, re.DOTALL)[1] for kind in ("toml", "python"))
    (source := folder / "source").mkdir()
    (source / "quasi_gap.py").write_text(module + FORMAT)
    (source / "pyproject.toml").write_text(
        f'[project]\nname = "quasi-gap"\nversion = "1"\n{entry_point}'
        '[project.entry-points."dagster_quasi.formats"]\ndoubled = "quasi_gap:Doubled"\n'
    )
    offline = ["--no-index", "--no-deps", "--no-build-isolation", "--target", folder / "site"]
    subprocess.run([sys.executable, "-m", "pip", "install", "--quiet", *offline, source], check=True)
    return {"PYTHONPATH": os.pathsep.join(filter(None, [str(folder / "site"), os.environ.get("PYTHONPATH")]))}


def gap(frame):
    return 2 * frame.groupby(frame["x"] >= 0)["y"].mean().diff().iloc[-1]


@pytest.mark.system
def test_another_packages_design_gets_all_that_ours_do(tmp_path):
    env = install(tmp_path)
    designs = {"gap": {"least": 1000}, "old": {"type": "gap", "where": "age > 40"}}
    sources = {"units": {"files": "units.csv", "format": "doubled", "column": "y"}}
    study = small_study(tmp_path / "study", {"v1": units()}, designs=designs, sources=sources)
    ran = quasi("run", study, env=env)
    assert "y (gap)" in ran.stdout
    assert "Warning: small_arm" in ran.stderr
    assert show(study, "estimates")["estimate"].tolist() == pytest.approx(
        [gap(units()), gap(units().query("age > 40"))]
    )
    page = revision(study).store.report_file("v1", 1).read_text()
    assert "<h2>Gap in means</h2>" in page
    assert "<h2>Gap in means: old</h2>" in page

    edit(study, designs={**designs, "gap": {"least": 5}})
    computed = re.findall(r"(\S+): computing", quasi("run", study, env=env).stderr)
    assert computed == ["designs/gap", "checks", "estimates"]

    put(study, "v2", moved := units().assign(y=lambda frame: frame["y"] + (frame["x"] >= 0)))
    quasi("run", study, env=env)
    changes = pd.read_json(io.StringIO(quasi("diff", study, "v1", "v2", "--format", "json", env=env).stdout))
    assert changes["outcomes"].tolist() == pytest.approx([2, 2])
    assert quasi("verify", study, env=env).stdout.count("tables recomputed") == 3

    # Without the package, its results still open.
    assert read_table(study, "estimates")["estimate"][0] == pytest.approx(gap(moved))
    assert "y (old)" in quasi("show", study, "estimates").stdout
    assert "there is no format 'doubled'" in quasi("run", study, status=2).stderr
