import pytest
from hypothesis import given
from hypothesis import strategies as st

from dagster_quasi.assets.study.loading import load_study
from dagster_quasi.assets.vintages.folders import in_order, list_vintages
from dagster_quasi.assets.vintages.snapshot import plan_snapshot
from dagster_quasi.estimation.errors import InputError
from support.pipeline import edit, put, small_study, units

FEW = units(5)


def chosen(study, vintage):
    return [(file.vintage, file.name) for file in plan_snapshot(load_study(study), vintage).sources["units"]]


@given(st.lists(st.integers(0, 10**6), unique=True))
def test_numbers_in_names_sort_as_numbers(numbers):
    assert in_order(f"v{number}" for number in numbers) == [f"v{number}" for number in sorted(numbers)]


def test_a_list_gives_the_order_and_later_folders_follow_it(tmp_path):
    study = small_study(tmp_path, dict.fromkeys(["spring", "autumn", "2027-01-01"], FEW), vintages=["spring", "autumn"])
    assert list_vintages(load_study(study)) == ["spring", "autumn", "2027-01-01"]
    edit(study, vintages=["sprng", "autumn"])
    with pytest.raises(InputError, match="Did you mean 'spring'"):
        list_vintages(load_study(study))


def test_a_source_comes_from_the_nearest_earlier_vintage_or_else_the_loose_files(tmp_path):
    study = small_study(tmp_path)
    for vintage in ("v1", "v3", "v10"):
        (study / "data" / vintage).mkdir()
    put(study, "v2", FEW)
    put(study, "v11", FEW)
    assert chosen(study, "v1") == [(None, "units.parquet")]
    assert chosen(study, "v10") == [("v2", "units.csv")]


def test_strays_are_never_data_and_letter_case_is_ignored(tmp_path):
    study = small_study(tmp_path, {}, sources={"units": {"files": "*units*"}})
    for name in (
        "UNITS.CSV",
        "~$units.xlsx",
        "._units.csv",
        "units.csv.part",
        "units.crdownload",
        "__MACOSX/units.csv",
    ):
        put(study, "v1", FEW, name)
    (study / "data" / "__MACOSX").mkdir()
    assert list_vintages(load_study(study)) == ["v1"]
    assert chosen(study, "v1") == [("v1", "UNITS.CSV")]


def test_a_name_with_brackets_matches_itself(tmp_path):
    study = small_study(tmp_path, {}, sources={"units": {"files": "año [1].csv"}})
    put(study, "v1", FEW, "an\u0303o [1].csv")
    assert len(chosen(study, "v1")) == 1


def test_fewer_files_and_a_misnamed_file_warn(tmp_path):
    study = small_study(tmp_path, {"v1": FEW, "v2": FEW})
    put(study, "v1", FEW, "units.more.csv")
    put(study, "v3", FEW, "unit.csv")
    first, fewer, misnamed = (plan_snapshot(load_study(study), each).checks[0] for each in ("v1", "v2", "v3"))
    (study / "data" / "v4").mkdir()
    assert "no data of its own" in plan_snapshot(load_study(study), "v4").checks[0].message
    assert first.status == "pass"
    assert (fewer.status, "fewer than the 2 before" in fewer.message) == ("warn", True)
    assert (misnamed.status, "unit.csv" in misnamed.message) == ("warn", True)


def test_a_name_that_dagster_cannot_hold_is_refused(tmp_path):
    with pytest.raises(InputError, match="Rename the folder"):
        chosen(small_study(tmp_path, {"a...b": FEW}), "a...b")


def test_a_displaced_loose_file_and_one_table_in_two_containers_warn(tmp_path):
    study = small_study(tmp_path)
    FEW.to_csv(study / "data" / "units.csv")
    assert "2 files are called units.*" in plan_snapshot(load_study(study), "current").checks[0].message
    put(study, "archive", FEW)
    assert "No vintage reads units.csv" in plan_snapshot(load_study(study), "archive").checks[0].message
