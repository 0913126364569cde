"""What every design hands back: tables with fixed columns, and verdicts."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import asdict, dataclass
from types import MappingProxyType
from typing import Any, Literal

import numpy as np
import pandas as pd

from dagster_quasi.estimation.headline import Summary, summarize

# Each table's promised columns, in order. A design may add columns, and tables of its own.
COLUMNS: dict[str, str] = {
    "estimates": "design method outcome population contrast delta bandwidth estimate std_error ci_low ci_high "
    "p_value n first_stage first_stage_se first_stage_f ar_low ar_high ar_shape selected subgroup p_adjusted mde note",
    "balance": "covariate delta difference std_error p_value n control_mean",
    "tests": "design test outcome contrast delta statistic p_value null",
    "checks": "check subject status value message",
    "curves": "outcome arm baseline value ci_low ci_high",
    "policies": "design policy parameter outcome delta estimate total_effect std_error ci_low ci_high n_supported "
    "net_treated n_changed_unsupported",
    "distributions": "design outcome population treatment y cdf raw_cdf band_low band_high dependence "
    "dependence_band_low dependence_band_high",
    "distribution_effects": "design outcome population contrast y estimate band_low band_high",
    "structural": "design outcome population treatment quantile estimate band_low band_high",
    "quantile_effects": "design method outcome population contrast quantile estimate std_error ci_low ci_high "
    "band_low band_high",
}
_TEXT = (
    "design method outcome population contrast ar_shape covariate test null check subject status message policy "
    "subgroup note"
)
_TYPES = {
    **dict.fromkeys(_TEXT.split(), "str"),
    **dict.fromkeys(["n", "n_supported", "n_changed_unsupported", "arm"], "Int64"),
    "selected": "bool",
}


def make_table(name: str, rows: Iterable[Mapping[str, Any]] | pd.DataFrame) -> pd.DataFrame:
    """Return `rows` with every promised column of table `name` first and typed; those left out are null."""
    frame = rows.reset_index(drop=True) if isinstance(rows, pd.DataFrame) else pd.DataFrame(list(rows))
    promised = COLUMNS[name].split()
    frame = frame.reindex(columns=promised + [column for column in frame.columns if column not in promised])
    if "selected" in promised:
        frame["selected"] = frame["selected"].astype("boolean").fillna(False)
    wanted = {column: _TYPES.get(column, "float64") for column in promised}
    return frame.assign(
        **{name: frame[name].astype(kind) for name, kind in wanted.items() if frame[name].dtype != kind}
    )


def column_types(name: str) -> dict[str, str]:
    return {column: _TYPES.get(column, "float64") for column in COLUMNS[name].split()}


def typed_table(rows: Sequence[Mapping[str, Any]], types: Mapping[str, str]) -> pd.DataFrame:
    """Return a table of just these columns, with null for what a row leaves out."""
    columns = {
        name: np.array(values, dtype=kind) if kind in ("float64", "bool") else pd.array(values, dtype=kind)
        for name, kind in types.items()
        for values in [[row.get(name) for row in rows]]
    }
    return pd.DataFrame(columns)


@dataclass(frozen=True)
class Check:
    """One verdict. `check` and `subject` identify it; a warning's message says what is wrong and what to do."""

    check: str
    subject: str
    status: Literal["pass", "warn"]
    value: float | None
    message: str

    @classmethod
    def verdict(cls, check: str, subject: str, *, warn: bool, value: float | None, message: str) -> "Check":
        return cls(check, subject, "warn" if warn else "pass", None if value is None else float(value), message)


def checks_table(checks: Iterable[Check]) -> pd.DataFrame:
    return make_table("checks", map(asdict, checks))


@dataclass(frozen=True, kw_only=True, eq=False)
class Result:
    """A design's result tables, under the names that `quasi show` uses, and its checks."""

    tables: Mapping[str, pd.DataFrame]
    checks: tuple[Check, ...] = ()

    def __post_init__(self) -> None:
        object.__setattr__(self, "tables", MappingProxyType(dict(self.tables)))

    def __reduce__(self) -> tuple[Any, ...]:
        return _rebuild, (type(self), {**vars(self), "tables": dict(self.tables)})

    def tidy(self, table: str = "estimates") -> pd.DataFrame:
        """Return a copy of one table: `estimates` unless another is named. `checks` is a table too."""
        return checks_table(self.checks) if table == "checks" else self.tables[table].copy()

    @property
    def warnings(self) -> tuple[Check, ...]:
        return tuple(check for check in self.checks if check.status == "warn")

    def summary(self) -> Summary:
        """Return the headline of each outcome, and then the warnings, as text."""
        warnings = [(each.check, each.subject, each.message) for each in self.warnings]
        return summarize(self.tables.get("estimates"), warnings, self.tables)

    def _repr_html_(self) -> str:
        return self.summary()._repr_html_()

    def _repr_pretty_(self, printer: Any, cycle: bool) -> None:
        printer.text(self.summary())


def _rebuild(kind: type[Result], fields: dict[str, Any]) -> Result:
    return kind(**fields)


class Rows:
    """Collects a design's rows by table."""

    def __init__(self, tables: Mapping[str, Mapping[str, str]], **labels: Any) -> None:
        """`tables` gives the types of each table's columns beyond the promised ones; `labels` go on every row."""
        self._columns, self._labels = tables, labels
        self._parts: dict[str, list[Mapping[str, Any]]] = {name: [] for name in tables}

    def add(self, table: str, rows: pd.DataFrame | Sequence[Mapping[str, Any]], **labels: Any) -> None:
        records = rows.to_dict("records") if isinstance(rows, pd.DataFrame) else rows
        self._parts[table] += [{**record, **self._labels, **labels} for record in records]

    def tables(self) -> dict[str, pd.DataFrame]:
        tables = {}
        for name, parts in self._parts.items():
            frame = pd.DataFrame(parts, columns=[*COLUMNS.get(name, "").split(), *self._columns[name]])
            frame = frame.astype(dict(self._columns[name]))
            tables[name] = make_table(name, frame) if name in COLUMNS else frame
        return tables


def rows_where(table: pd.DataFrame, **values: Any) -> pd.DataFrame:
    for column, value in values.items():
        table = table[table[column] == value]
    return table
