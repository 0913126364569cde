import pandas as pd
import pytest

from dagster_quasi.estimation.errors import InputError
from support.pipeline import assert_same_tables, put, revision, small_study, units
from support.studies import run_study


@pytest.mark.parametrize(
    ("keys", "expected"),
    [
        ({"outcomes": ["why", "agee"]}, r"study.yaml:\d+: outcomes: the panel has no column 'why'"),
        ({"balance": ["agee"]}, r"balance: the panel has no column 'agee'. Did you mean 'age'\?"),
        ({"id": "idd"}, r"id: the panel has no column 'idd'. Did you mean 'id'\?"),
        ({"panel": "SELECT * FROM units UNION ALL SELECT * FROM units WHERE id = 7"}, r"repeated .* '7' \(2 rows\)"),
        ({"panel": "SELECT * REPLACE (nullif(id, 3) AS id) FROM units"}, r"'id' is missing in 1 of"),
        ({"panel": "SELECT * FROM units WHERE false"}, r"panel: the query returns no rows"),
        ({"panel": "SELECT id, x, yy FROM units"}, r"study.yaml:\d+: panel: .*yy"),
        ({"panel": "SELECT * FROM unit"}, r"panel: .*units"),
        ({"panel": "SELECT *, y * 100 AS Y FROM units"}, r"outcomes: the panel has two columns called 'y'"),
        ({"panel": "SELECT * REPLACE (1 / (x - x) AS y) FROM units"}, r"outcomes: column 'y' is infinite"),
        ({"panel": "SELEC 1"}, r"panel: .*syntax"),
        ({"panel": "SELECT * FROM units; SELECT 1"}, r"one SELECT query"),
        ({"panel": "SET enable_external_access = true"}, r"one SELECT query"),
        ({"panel": "SELECT *, x > 1 AS recommended FROM units", "treatment": "recommended"}, r"both the panel and"),
    ],
)
def test_a_faulty_panel_is_refused_before_any_scoring(tmp_path, keys, expected):
    with pytest.raises(InputError, match=expected):
        run_study(small_study(tmp_path, **keys))
    assert not (tmp_path / "results" / "tables" / "scores").exists()


@pytest.mark.parametrize(
    "keys",
    [
        {"panel": "SELECT * FROM read_csv('{}')"},
        {"panel": "SELECT * FROM '{}'"},
        {"panel": "SELECT *, (SELECT content FROM read_text('{}')) AS secret FROM units"},
        {"rule": {"sql": "x >= 0", "inputs": "x", "outputs": {"o": "(SELECT count(*) FROM read_csv('{}'))"}}},
    ],
)
def test_sql_cannot_read_a_file_outside_the_sources(tmp_path, keys):
    outside = tmp_path / "outside.csv"
    units().to_csv(outside, index=False)
    study = small_study(tmp_path / "study", **keys)
    (study / "study.yaml").write_text((study / "study.yaml").read_text().replace("{}", str(outside), 1))
    with pytest.raises(InputError, match=r"only its sources|[Ss]ubquer|disabled"):
        run_study(study)


@pytest.mark.parametrize(
    "panel",
    [
        None,
        "SELECT id, x, y * 2 AS y FROM units",
        "WITH t AS (SELECT id, x, y AS z FROM units) SELECT id, x, z AS y FROM t",
    ],
)
def test_text_among_numbers_is_refused_with_the_readers_message(tmp_path, panel):
    frame = units().astype({"y": object})
    frame.loc[40, "y"] = "pending"
    with pytest.raises(InputError, match=r"units.csv.*pending"):
        run_study(small_study(tmp_path, {"v1": frame}, panel=panel))


def test_a_doubtful_column_matters_only_if_the_study_uses_it(tmp_path):
    frame = units().assign(amount="1,234")
    assert len(run_study(small_study(tmp_path / "unused", {"v1": frame}))["panel"]) == len(frame)
    for keys in ({"balance": "amount"}, {"panel": "SELECT id, x, y FROM units WHERE amount > '1'"}):
        with pytest.raises(InputError, match="1,234"):
            run_study(small_study(tmp_path / "used", {"v1": frame}, **keys))


def test_nan_is_missing_and_counted_as_are_imputed_values(tmp_path):
    panel = (
        "SELECT id, y, CASE WHEN id <= 3 THEN 'nan'::DOUBLE ELSE x END AS x, id <= 5 AS imputed_y FROM units; -- end"
    )
    tables = run_study(small_study(tmp_path, panel=panel))
    assert tables["decisions"]["recommended"].isna().sum() == 3
    values = tables["checks"].set_index(["check", "subject"])["value"]
    assert (values["undefined_values", "x"], values["imputed_values", "y"]) == (3, 5)


def test_without_an_id_units_are_numbered_in_the_files_order(tmp_path):
    frame = units().iloc[::-1]
    panel = run_study(small_study(tmp_path, {"v1": frame}, id=None))["panel"]
    assert panel["row"].tolist() == list(range(1, len(frame) + 1))
    assert panel["id"].tolist() == frame["id"].tolist()


def test_row_order_letter_case_and_threads_change_nothing(tmp_path, monkeypatch):
    keys = {"rule": {"sql": "x + sin(age) / 9 >= 0", "inputs": ["x", "age"]}, "balance": ["age"]}
    plain = run_study(small_study(tmp_path / "a", {"v1": units()}, **keys))
    monkeypatch.setenv("QUASI_THREADS", "1")
    mixed = units().sample(frac=1, random_state=1).rename(columns=str.upper)
    other = run_study(small_study(tmp_path / "b", {"v1": mixed}, **keys))
    names = ("decisions", "scores", "estimates", "balance", "summary", "tests")
    assert_same_tables({name: plain[name] for name in names}, {name: other[name] for name in names})


def test_each_column_is_traced_to_its_sources(tmp_path):
    study = small_study(
        tmp_path,
        {"v1": units().drop(columns="y")},
        sources={"units": {"files": "units.csv"}, "later": {"files": "later.csv"}},
        panel='SELECT id, x, "Net Income" / age AS y FROM units LEFT JOIN later USING (id)',
    )
    put(study, "v1", pd.DataFrame({"id": units()["id"], "Net Income": units()["y"]}), "later.csv")
    run_study(study)
    origins = revision(study).manifest.steps["panel"].notes["origins"]
    assert origins["x"] == [["units", "x"]]
    assert origins["y"] == [["later", "Net Income"], ["units", "age"]]
