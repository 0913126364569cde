"""`quasi prune` and `quasi erase`."""

import hashlib
import shutil
import threading
import time
from concurrent.futures import ThreadPoolExecutor
from unittest.mock import Mock

import pandas as pd
import pytest

from dagster_quasi import read_table
from dagster_quasi.assets.audit import removal
from dagster_quasi.assets.audit.history import history
from dagster_quasi.assets.audit.verify import verify
from dagster_quasi.assets.store import leases
from dagster_quasi.assets.store.leases import alone, working
from dagster_quasi.assets.study.loading import load_study, open_project
from dagster_quasi.assets.vintages.publishing import publish, start_vintage
from dagster_quasi.estimation.errors import InputError
from support.pipeline import assert_same_tables, background, edit, put, revision, small_study, units, wait_for
from support.studies import BIN, quasi, run_study

pytestmark = pytest.mark.system


def people(seed):
    return units(400, seed).assign(id=lambda frame: f"person{seed}-" + frame["id"].astype(str))


@pytest.fixture(scope="module")
def three_revisions(tmp_path_factory):
    study = small_study(tmp_path_factory.mktemp("study"), {}, designs={"qps": {"deltas": [0.1]}})
    for seed in range(3):
        put(study, "v1", people(seed))
        run_study(study)
    return study


@pytest.fixture
def study(three_revisions, tmp_path):
    return shutil.copytree(three_revisions, tmp_path / "study")


def files(study):
    return {file.relative_to(study / "results").as_posix() for file in (study / "results").rglob("*") if file.is_file()}


def prune(study, keep=None, dry_run=False):
    return removal.prune(open_project(study).store, keep, dry_run=dry_run, report=print)


def erase(study, number, dry_run=False):
    sha256 = hashlib.sha256(people(number - 1).to_csv(index=False).encode()).hexdigest()
    return removal.erase(open_project(study).store, sha256, dry_run=dry_run, report=print)


def verdicts(study, recompute=False):
    return {each.revision: each.problems for each in verify(open_project(study), recompute=recompute, report=print)}


def holders(study, text):
    def holds(file):
        content = pd.read_parquet(file).to_csv().encode() if file.suffix == ".parquet" else file.read_bytes()
        return text.encode() in content

    return [path for path in files(study) if holds(study / "results" / path)]


def test_prune_frees_what_a_failed_run_left_and_nothing_else(study):
    before = files(study)
    put(study, "v1", people(9).drop(columns="y"))
    with pytest.raises(InputError, match="no column 'y'"):
        run_study(study)
    (study / "results" / "tables" / "notes.txt").write_text("the user's own")
    left = files(study) - before - {"tables/notes.txt"}
    assert {path.split("/")[0] for path in left} == {"raw", "tables", "steps"}
    assert set(prune(study, dry_run=True).files) == left < files(study)
    prune(study)
    assert files(study) == before | {"tables/notes.txt"}


def test_keep_leaves_the_last_revisions_and_other_studies_whole(study):
    other = small_study(study.parent / "other", {"v1": people(0)}, name="other", results=str(study / "results"))
    run_study(other)
    assert [each.label for each in prune(study, keep=1).revisions] == ["v1@1", "v1@2"]
    assert (verdicts(study, recompute=True), verdicts(other)) == ({"v1@3": []}, {"v1@1": []})
    assert (holders(study, "person1-"), len(holders(study, "person0-")) > 2) == ([], True)
    assert history(open_project(study))["changed"].tolist() == ["earlier revisions were pruned"]
    edit(study, level=0.9)
    run_study(study)
    assert revision(study).manifest.revision == 4


def test_prune_spares_a_dagster_run_that_is_between_two_steps(study):
    put(study, "v1", people(9))
    project = load_study(study)
    execution = start_vintage(project, "v1")
    project.store.start_run("under-way", execution.snapshot)
    execution.manifest()
    assert prune(study).files == {}
    assert publish(project, start_vintage(project, "v1"), compute=False).revision == 4


def test_erase_leaves_no_unit_of_the_input_but_every_aggregate(study):
    before, estimates = files(study), read_table(study, "estimates", revision=2)
    assert len(holders(study, "person1-")) > 4
    assert set(erase(study, 2, dry_run=True).files) < before == files(study)
    assert [each.label for each in erase(study, 2).revisions] == ["v1@2"]
    assert holders(study, "person1-") == []
    assert read_table(study, "estimates", revision=2).equals(estimates)
    with pytest.raises(InputError, match=r"units.csv \(SHA-256 \w+\) was erased"):
        read_table(study, "panel", revision=2)
    assert history(open_project(study))["erased"].notna().tolist() == [False, True, False]
    assert verdicts(study) == {"v1@1": [], "v1@2": [], "v1@3": []}
    put(study, "v1", people(1))
    with pytest.raises(InputError, match="so it isn't stored again"):
        run_study(study)
    assert holders(study, "person1-") == []


@pytest.mark.parametrize("action", [lambda study: prune(study, keep=1), lambda study: erase(study, 1)])
def test_a_removal_that_stops_at_any_file_leaves_whole_revisions_and_can_be_finished(study, monkeypatch, action):
    def delete_one(store, paths):
        delete(store, list(paths)[:1])
        if len(paths) > 1:
            raise KeyboardInterrupt

    delete, stops = removal._delete, 0
    monkeypatch.setattr(removal, "_delete", delete_one)
    while True:
        try:
            action(study)
            break
        except KeyboardInterrupt:
            stops += 1
            assert [each for found in verdicts(study).values() for each in found if "not wholly" not in each] == []
    assert stops > 10
    assert (holders(study, "person0-"), any(verdicts(study).values())) == ([], False)


def test_runs_share_the_folder_and_a_removal_has_it_alone(study):
    store, inside, seen = open_project(study).store, [], []
    lock = threading.Lock()

    def enter(kind):
        with working(store) if kind == "run" else alone(store, print):
            with lock:
                inside.append(kind)
                seen.append(list(inside))
            time.sleep(0.05)
            with lock:
                inside.remove(kind)

    with ThreadPoolExecutor(6) as pool:
        list(pool.map(enter, ["run", "run", "run", "removal", "removal", "run"] * 2))
    assert [each for each in seen if "removal" in each] == [["removal"]] * 4


@pytest.mark.parametrize("names", ["ab", "ba"])
def test_two_removals_that_wait_for_one_run_both_finish(study, monkeypatch, names):
    store, waiting = open_project(study).store, []

    def remove():
        with alone(store, waiting.append):
            pass

    removals = [threading.Thread(target=remove, name=name, daemon=True) for name in names]
    monkeypatch.setattr(leases, "uuid", Mock(uuid4=lambda: Mock(hex=threading.current_thread().name)))
    with working(store):
        for each in removals:
            each.start()
            time.sleep(0.3)
    for each in removals:
        each.join(20)
        assert not each.is_alive()
    assert waiting


@pytest.mark.parametrize(("sha256", "message"), [("abc", "too short"), ("f" * 64, "No source file has")])
def test_an_unknown_input_is_refused(study, sha256, message):
    before = files(study)
    with pytest.raises(InputError, match=message):
        removal.erase(open_project(study).store, sha256, dry_run=False, report=print)
    assert files(study) == before


def test_the_commands_beside_a_run_and_after_a_killed_one(study, tmp_path):
    log = tmp_path / "log"
    put(study, "v1", people(8))
    with background(BIN / "quasi", "run", study, log=log):
        wait_for(lambda: "scores: computing" in log.read_text(), pause=0.01)
    put(study, "v1", people(9))
    with background(BIN / "quasi", "run", study, log=log) as run:
        wait_for(lambda: "panel: computing" in log.read_text(), pause=0.01)
        while run.poll() is None:
            prune(study, keep=1)
        assert run.returncode == 0, log.read_text()
    assert "Removed" in quasi("prune", study, "--keep", 1).stdout
    assert verdicts(study, recompute=True) == {"v1@4": []}
    assert_same_tables(revision(study).tables, run_study(study, results=tmp_path / "fresh"))

    sha256 = revision(study).manifest.snapshot.sources["units"][0].sha256
    assert "your own file" in quasi("erase", study, sha256[:12]).stderr
    assert "is up to date" in quasi("run", study).stderr
    assert "erased" in quasi("history", study).stdout
    assert "is estimated to" in revision(study).store.report_file("v1", 4).read_text()
    assert holders(study, "person9-") == []
