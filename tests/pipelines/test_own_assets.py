"""A study among the user's own assets: those that it reads, and those that read it."""

import time

import dagster as dg
import pandas as pd
import pytest

from dagster_quasi import study_definitions, vintage_partitions
from dagster_quasi.assets.study.loading import load_study, open_project
from dagster_quasi.estimation import InputError
from support.pipeline import KEYS, on_progress, put, revision, small_study, units
from support.studies import run_study, write_study

pytestmark = pytest.mark.system

QUIET = {"loggers": {"console": {"config": {"log_level": "CRITICAL"}}}}
DAYS = ["2024-01-01", "2024-01-02", "2024-01-03"]
DAILY = dg.DailyPartitionsDefinition(start_date=DAYS[0], end_date="2024-01-04")


class Deployment:
    """Studies and assets in one code location, with one asset that keeps whatever it loads."""

    def __init__(self, instance, studies, *assets, reads="test/panel", partitions=None):
        @dg.asset(ins={"table": dg.AssetIn(reads.split("/"))}, partitions_def=partitions)
        def memo(table) -> None:
            self.loaded = table

        self.instance = instance
        self.defs = dg.Definitions.merge(*map(study_definitions, studies), dg.Definitions(assets=[*assets, memo]))
        dg.Definitions.validate_loadable(self.defs)

    def run(self, selection, partition=None):
        keys = dg.AssetSelection.from_string(selection).resolve(self.defs.resolve_asset_graph())
        job = self.defs.resolve_implicit_global_asset_job_def()
        return job.execute_in_process(QUIET, self.instance, partition, asset_selection=list(keys))

    def panel(self, vintage="current"):
        """Return the ids in the panel, and whether the snapshot's check passed."""
        result = self.run('key:"test/snapshot" or key:"test/sources/*" or key:"test/panel"', vintage)
        self.run("key:memo")
        (check,) = (each for each in result.get_asset_check_evaluations() if each.check_name == "vintage_files")
        return self.loaded["id"].tolist(), check.passed


@pytest.fixture
def instance():
    with dg.DagsterInstance.ephemeral() as made:
        yield made


def asset_study(folder, *vintages, **source):
    for vintage in vintages:
        (folder / "data" / vintage).mkdir(parents=True)
    return write_study(folder, sources={"units": source}, **KEYS)


def with_effect(effect):
    return units().assign(y=lambda frame: frame["y"] + (effect - 1) * (frame["x"] >= 0))


def headline(estimates):
    return round(estimates.query("selected")["estimate"].item())


def test_studies_share_a_location_with_assets_before_and_after(tmp_path, instance):
    @dg.asset(key=["warehouse", "applicants"])
    def applicants() -> pd.DataFrame:
        return units().set_index("id")

    twice = {"sources": {name: {"asset": "warehouse/applicants"} for name in ("units", "again")}, "panel": "FROM again"}
    own, other = write_study(tmp_path / "own", **twice, **KEYS), small_study(tmp_path / "other", name="other")
    site = Deployment(instance, [own, other], applicants, reads="test/estimates")
    assert applicants.key in site.defs.resolve_asset_graph().get(dg.AssetKey(["test", "snapshot"])).parent_keys
    site.run("+key:memo", "current")
    pd.testing.assert_frame_equal(site.loaded, run_study(other)["estimates"])


@pytest.mark.parametrize(
    ("partitions", "choice", "vintage", "ids", "passed"),
    [
        (DAILY, "all", "current", [0, 1, 20, 21], True),
        (dg.StaticPartitionsDefinition(DAYS), "all", "current", [0, 1, 20, 21], True),
        (DAILY, "latest", "current", [20, 21], True),
        (None, "vintage", DAYS[0], [0, 1], True),
        (None, None, DAYS[0], [0, 1], False),
    ],
)
def test_a_partitioned_asset_gives_the_partitions_asked_for(
    tmp_path, instance, partitions, choice, vintage, ids, passed
):
    study = asset_study(tmp_path, *(() if partitions else DAYS), asset="arrivals", partitions=choice)

    @dg.asset(partitions_def=partitions or vintage_partitions(study))
    def arrivals(context: dg.AssetExecutionContext):
        day = DAYS.index(context.partition_key)
        return [] if day == 1 else [{"id": 10 * day + row, "x": 0.5} for row in range(2)]

    site = Deployment(instance, [study], arrivals)
    for day in DAYS:
        site.run("key:arrivals", day)
    assert site.panel(vintage) == (ids, passed)


def test_a_partitioned_asset_can_be_only_a_dependency(tmp_path, instance):
    @dg.asset(partitions_def=dg.StaticPartitionsDefinition(["north", "south"]))
    def export() -> None: ...

    study = small_study(tmp_path, sources={"units": {"asset": "export", "files": "units.*"}})
    assert Deployment(instance, [study], export).panel() == (units()["id"].tolist(), True)


def test_a_study_of_another_study_never_stays_on_an_old_vintage(tmp_path, instance):
    first = small_study(tmp_path / "first", name="first")
    run_study(first)
    instance.add_dynamic_partitions("first_vintages", ["current"])
    assert Deployment(instance, [first, asset_study(tmp_path / "a", asset="first/panel")]).panel()[0][-1] == 1500
    put(first, "v2", units().assign(id=lambda frame: frame["id"] + 5000))
    run_study(first)
    with pytest.raises(dg.Failure, match=r"first/panel has 2 partitions.*`latest` or `all`"):
        Deployment(instance, [first, tmp_path / "a"]).panel()
    for choice, ends in {"latest": (5001, 6500), "all": (1, 6500)}.items():
        second = asset_study(tmp_path / choice, asset="first/panel", partitions=choice)
        ids, _ = Deployment(instance, [first, second]).panel()
        assert (ids[0], ids[-1]) == ends


def test_a_downstream_asset_gets_what_was_published_elsewhere_since(tmp_path, instance):
    study = small_study(tmp_path, {"v1": with_effect(10)})
    site, published = (Deployment(instance, [study], reads=f"test/{name}") for name in ("estimates", "revision"))
    with pytest.raises(InputError, match="Materialize the study first"):
        site.run("key:memo")
    run_study(study)
    put(study, "v1", with_effect(20))
    site.run("+key:memo", "v1")
    published.run("key:memo")
    assert (headline(site.loaded), headline(published.loaded["estimates"])) == (20, 10)
    time.sleep(1)  # a revision's time is kept to the second
    for vintage, effect in {"v1": 30, "v2": 40}.items():
        put(study, vintage, with_effect(effect))
        run_study(study)
        site.run("key:memo")
        assert headline(site.loaded) == effect


def test_an_asset_partitioned_by_vintage_runs_in_one_job_with_the_study(tmp_path, instance):
    study = small_study(tmp_path, {"v1": units(100), "v2": units(200)})
    run_study(study)
    site = Deployment(instance, [study], partitions=vintage_partitions(study))
    job = dg.define_asset_job("both", "+key:memo")
    defs = dg.Definitions.merge(site.defs, dg.Definitions(jobs=[job]))
    defs.resolve_job_def("both").execute_in_process(QUIET, instance, "v1")
    assert len(site.loaded) == 100


def test_a_run_without_the_snapshot_does_not_publish_an_outdated_upstream_value(tmp_path, instance):
    @dg.asset
    def applicants() -> pd.DataFrame:
        return with_effect(effect)

    study = asset_study(tmp_path, asset="applicants")
    site = Deployment(instance, [study], applicants)
    effect = 10
    site.run('key:applicants or key:"test/snapshot"', "current")
    effect = 20
    site.run("key:applicants")
    with pytest.raises(dg.Failure, match="applicants was materialized after the study's last snapshot"):
        site.run('key:"test/sources/units"+', "current")
    assert open_project(study).store.vintages() == []
    site.run('key:"test/*"', "current")
    assert headline(revision(study).tables["estimates"]) == 20


@pytest.mark.parametrize("later_effect", [20, 5])
def test_a_slow_run_never_publishes_over_one_that_started_later(tmp_path, instance, later_effect):
    """With 5 the later run finds the first revision current, and publishes nothing itself."""

    @dg.asset
    def applicants() -> pd.DataFrame:
        return with_effect(effects.pop(0))

    def overtake(record):
        if record.getMessage() == "checks: computing" and effects:
            site.run('key:applicants or key:"test/*"', "current")

    effects, study = [5, 10, later_effect], asset_study(tmp_path, asset="applicants")
    site = Deployment(instance, [study], applicants)
    site.run('key:applicants or key:"test/*"', "current")
    with on_progress(overtake), pytest.raises(dg.Failure, match="applicants was materialized after"):
        site.run('key:applicants or key:"test/*"', "current")
    assert effects == []
    assert headline(revision(study).tables["estimates"]) == later_effect


@pytest.mark.parametrize(
    ("sources", "message"),
    [
        ({"units": {"files": "units.csv", "partitions": "all"}}, "partitions of an `asset`"),
        ({"units": {"asset": "a", "partitions": "all"}, "more": {"asset": "a"}}, "the same `partitions`"),
    ],
)
def test_a_choice_of_partitions_that_cannot_be_met_is_refused(tmp_path, sources, message):
    with pytest.raises(InputError, match=message):
        load_study(write_study(tmp_path, sources=sources, **KEYS))
