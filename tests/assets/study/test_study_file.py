import textwrap

import pytest

from dagster_quasi.assets.study.loading import load_study
from dagster_quasi.estimation.errors import InputError

GOOD = textwrap.dedent("""\
    name: s
    sources:
      units: {files: units.csv}
    rule:
      sql: x >= 0
      inputs: [x]
    outcomes: [y]
    designs:
      qps: {deltas: [0.1]}
    """)


def load(folder, text, encoding="utf-8"):
    (folder / "study.yaml").write_bytes(text.encode(encoding))
    return load_study(folder)


@pytest.mark.parametrize(
    ("old", "new", "expected"),
    [
        ("outcomes:", "outcome:", r"study.yaml:7: outcome: unknown key. Did you mean 'outcomes'\?"),
        ("inputs:", "input:", r":6: rule.input: unknown key. Did you mean 'inputs'\?"),
        ("deltas:", "delta:", r":9: designs.qps.delta: unknown key. Did you mean 'deltas'\?"),
        ("files:", "file:", r":3: sources.units.file: unknown key. Did you mean 'files'\?"),
        ("qps:", "qsp:", r":9: designs.qsp: there is no such design. Did you mean 'qps'\?"),
        ("{files:", "{format: hcirs, files:", r":3: sources.units.format: .*Did you mean 'hcris'\?"),
        ("[0.1]", "[small]", r":9: designs.qps.deltas\[0\]: got 'small'. It should be a valid number"),
        ("[0.1]", "[-1]", r":9: .*greater than 0"),
        ("name: s", "name: my study", r":1: name: .*such as 'my_study'"),
        ("name: s", "name: s\nlevel: 95", r":2: level: got 95. It should be less than 1"),
        ("name: s", "name: s\nname: t", r":2: 'name' is already set on line 1"),
        ("outcomes: [y]\n", "", r"outcomes: this key is required"),
        ("[y]", "[y, y]", r":7: outcomes: 'y' is listed twice"),
        ("[y]", "[2019]", r":7: outcomes\[0\]: .*Put it in quotes"),
        ("[y]", "[y", r"study.yaml:\d+: this isn't valid YAML"),
        ("units.csv", "../secret.csv", r":3: .*reaches outside"),
        ("units.csv", "/etc/units.csv", r":3: .*reaches outside"),
        ("{files: units.csv}", "{url: 'file:///units.csv'}", r":3: .*must start with https://"),
        ("sources:", "sources:\n  more: {files: more.csv}", r"say how they join"),
        ("x >= 0", "x >= avg(x) OVER ()", r":5: rule.sql: .*panel"),
        ("name: s", "name: s\nschedule: {cron: '0 6 * * 1', timezone: Mars}", r":2: schedule.timezone: 'Mars'"),
        ("name: s", "name: !!python/object/apply:os.getcwd []", r"isn't valid YAML"),
    ],
)
def test_a_fault_is_refused_with_its_line_and_remedy(tmp_path, old, new, expected):
    with pytest.raises(InputError, match=expected):
        load(tmp_path, GOOD.replace(old, new))


@pytest.mark.parametrize(
    "text",
    [
        GOOD + "#" * 300_000,
        "a: " + "[" * 50_000 + "]" * 50_000,
        "a: &a [*a]",
        "a0: &a0 [x, x]\n" + "".join(f"a{i}: &a{i} [{', '.join([f'*a{i - 1}'] * 9)}]\n" for i in range(1, 12)),
    ],
    ids=["size", "nesting", "cycle", "aliases"],
)
def test_an_oversized_study_file_is_refused(tmp_path, text):
    with pytest.raises(InputError, match="at most"):
        load(tmp_path, text)


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "cp1252"])
def test_a_file_saved_on_windows_reads_the_same(tmp_path, encoding):
    project = load(tmp_path, (GOOD + "data: raw\\año\n").replace("\n", "\r\n"), encoding)
    assert project.data == tmp_path / "raw" / "año"
    assert project.study.rule.sql == "x >= 0"


def test_plain_words_stay_words(tmp_path):
    study = load(
        tmp_path, GOOD.replace("[y]", "[no, on, 010]").replace("0.1", "1e-1") + "vintages: [2020.10, 2021]"
    ).study
    assert study.outcomes == ["no", "on", "010"]
    assert study.designs["qps"].deltas == [0.1]
    assert study.vintages == ["2020.10", "2021"]


def test_paths_start_from_the_study_file_and_flags_from_the_working_directory(tmp_path, monkeypatch):
    (tmp_path / "study").mkdir()
    load(tmp_path / "study", GOOD)
    monkeypatch.chdir(tmp_path)
    project = load_study("study", results="elsewhere")
    assert (project.data, project.results) == (tmp_path / "study" / "data", tmp_path / "elsewhere")
