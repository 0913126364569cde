"""Load each release into two tables that look alike for raw and public-use files: `filed` and `cells`."""

from collections import Counter
from collections.abc import Mapping
from dataclasses import dataclass, field, replace

from dagster_quasi.assets.sources.hcris.cells import Cell
from dagster_quasi.assets.sources.hcris.releases import FILE_YEAR, PUBLIC_REPORT, RAW_REPORT, Release, main_years
from dagster_quasi.assets.sources.reading.conversion import select_known
from dagster_quasi.assets.sources.reading.raw_table import RawTable, shown
from dagster_quasi.assets.sources.reading.reader import Reader
from dagster_quasi.assets.sources.reading.spellings import sql_list
from dagster_quasi.estimation.database import identifier, literal
from dagster_quasi.estimation.errors import InputError

ADDRESS = ["RPT_REC_NUM", "WKSHT_CD", "LINE_NUM", "CLMN_NUM"]
VALUE_COLUMNS = {"nmrc": "ITM_VAL_NUM", "alpha": "ALPHNMRC_ITM_TXT"}

_TABLES = """
CREATE TABLE filed (release INTEGER, file VARCHAR, is_raw BOOLEAN, position BIGINT, record BIGINT, ccn VARCHAR,
    period_start DATE, period_end DATE, processed DATE, control_type VARCHAR);
CREATE TABLE cells (release INTEGER, position BIGINT, cell VARCHAR, address VARCHAR, value DOUBLE, text VARCHAR);
CREATE TABLE cell_map (cell VARCHAR, worksheet VARCHAR, line VARCHAR, "column" VARCHAR, is_label BOOLEAN, rank INTEGER)
"""


@dataclass
class Loader:
    reader: Reader
    cells: Mapping[str, Cell]
    years: set[int] = field(default_factory=set)
    unavailable: dict[str, str] = field(default_factory=dict)  # cell: why a study can't use it
    orphans: Counter[str] = field(default_factory=Counter)  # cells of reports that RPT lacks, by file

    def __post_init__(self) -> None:
        self.reader.run(_TABLES)
        rows = [
            f"({literal(name)}, '{sheet}', '{cell.line}', '{cell.column}', {cell.kind == 'label'}, {rank})"
            for name, cell in self.cells.items()
            for rank, sheet in enumerate(cell.worksheet)
        ]
        self.reader.run(f"INSERT INTO cell_map VALUES {', '.join(rows)}")

    def load(self, number: int, release: Release) -> None:
        table = release.open_reports(self.reader)
        if release.is_raw:
            self._load_raw(number, release, table)
        else:
            self._load_public(number, table)
        by_year = f"SELECT {FILE_YEAR}, count(*) FROM filed WHERE release = {number} GROUP BY 1"
        self.years |= main_years(self.reader.run(by_year))

    def _load_public(self, number: int, table: RawTable) -> None:
        present = {}
        for name, cell in self.cells.items():
            if cell.header and (table.named(cell.header) or not cell.optional):
                present[name] = cell
            elif cell.header:
                self.unavailable[name] = (
                    f"{table.name}: there is no column {cell.header!r}, which {name} is read from. "
                    "If it was renamed, map it under the source's `columns` (new name: old name)."
                )
        wanted = {
            f"cell {name}": (str(cell.header), "text" if cell.kind == "label" else "number")
            for name, cell in present.items()
        }
        rows = self._file_reports(number, table, PUBLIC_REPORT | wanted, raw=False)
        for name, cell in present.items():
            column = identifier(f"cell {name}")
            values = f"NULL, {column}" if cell.kind == "label" else f"{column}, NULL"
            self.reader.run(
                f"INSERT INTO cells SELECT {number}, position, {literal(name)}, {literal(str(cell.header))}, {values} "
                f"FROM {rows} WHERE {column} IS NOT NULL"
            )

    def _load_raw(self, number: int, release: Release, table: RawTable) -> None:
        extra = {"processed": ("PROC_DT", "date"), "control_type": ("PRVDR_CTRL_TYPE_CD", "text")}
        self._file_reports(number, table, RAW_REPORT | extra, raw=True)
        # ALPHA holds only labels, which no number depends on.
        for role, file in {"nmrc": release.require("nmrc"), **release.parts}.items():
            if role == "nmrc" or (role == "alpha" and file.path.stat().st_size):
                self._load_cells(number, self.reader.open(file, [*ADDRESS, VALUE_COLUMNS[role]]), role)

    def _file_reports(self, number: int, table: RawTable, wanted: dict[str, tuple[str, str]], *, raw: bool) -> str:
        rows = self.reader.new_name()
        self.reader.run(f"CREATE TABLE {rows} AS {select_known(self.reader, table, wanted)}")
        for key in ["record", "ccn"]:
            for (position,) in self.reader.run(f"SELECT position FROM {rows} WHERE {key} IS NULL ORDER BY 1 LIMIT 1"):
                raise InputError(
                    f"{table.place(position)}: {wanted[key][0]!r} is empty. Fill it in, or remove the row."
                )
        self.reader.run(
            f"INSERT INTO filed SELECT {number}, {literal(table.name)}, {raw}, position, record, ccn, period_start, "
            f"period_end, {'processed, control_type' if raw else 'NULL, NULL'} FROM {rows}"
        )
        return rows

    def _load_cells(self, number: int, table: RawTable, role: str) -> None:
        matched = self._matching_rows(table, role)
        value = (VALUE_COLUMNS[role], "number" if role == "nmrc" else "text")
        wanted = {"record": (ADDRESS[0], "integer"), "value": value}
        wanted |= {key: (name, "text") for key, name in zip(["sheet", "line", "col"], ADDRESS[1:], strict=True)}
        found = self.reader.new_name()
        self.reader.run(
            f"""CREATE TABLE {found} AS
            SELECT record, cell, concat_ws('/', worksheet, map.line, "column") AS address, value, is_label, rank
            FROM ({select_known(self.reader, matched, wanted)}) AS rows JOIN cell_map AS map
                ON worksheet = upper(sheet) AND map.line = {_padded("rows.line")} AND "column" = {_padded("col")}
            WHERE value IS NOT NULL"""
        )
        self._check_cells(number, table, found, required=role == "nmrc")
        text = r"regexp_replace(value::VARCHAR, '\.0$', '')" if role == "nmrc" else "value"
        self.reader.run(
            f"""INSERT INTO cells SELECT release, position, cell, address,
                CASE WHEN NOT is_label THEN {"value" if role == "nmrc" else "NULL"} END,
                CASE WHEN is_label THEN {text} END
            FROM {found} JOIN filed USING (record) ANTI JOIN cells USING (release, position, cell)
            WHERE release = {number} AND (is_label OR {role == "nmrc"})
            QUALIFY row_number() OVER (PARTITION BY position, cell ORDER BY rank) = 1"""
        )

    def _matching_rows(self, table: RawTable, role: str) -> RawTable:
        """Keep, in one scan, the few rows in a thousand that are wanted."""
        cells = [cell for cell in self.cells.values() if cell.worksheet and (role == "nmrc" or cell.kind == "label")]
        first_sheet = min(sheet for cell in cells for sheet in cell.worksheet)
        lines = sql_list({str(cell.line) for cell in cells})
        addresses = sql_list({f"{sheet}{cell.line}{cell.column}" for cell in cells for sheet in cell.worksheet})
        address = f"upper(trim(c1)) || {_padded('trim(c2)')} || {_padded('trim(c3)')}"
        # Cheap tests on codes in their usual form settle most rows. IN would become a join, computed for every row.
        where = f"""CASE WHEN c1 >= 'A' AND c1 < '{first_sheet}' THEN false
            WHEN strlen(c2) = 5 AND c2 >= '0' AND NOT suffix(c2, ' ') AND NOT list_contains([{lines}], c2) THEN false
            ELSE list_contains([{addresses}], {address}) END"""
        if [column.type for column in table.columns] != [table.columns[0].type] * 5:
            raise InputError(f"{table.name}: expected the 5 text columns of a raw {role.upper()} file. Use CMS's CSV.")
        matched = self.reader.stage(table, table.columns, where)

        def locate(row: int) -> str:
            [address] = self.reader.run(f"SELECT c0, c1, c2, c3 FROM {matched.view} WHERE rowid = {row - 1}")
            return "report {}, worksheet {}, line {}, column {}".format(*address)

        return replace(matched, locate=locate)

    def _check_cells(self, number: int, table: RawTable, found: str, *, required: bool) -> None:
        if self.reader.run(
            rf"SELECT 1 FROM (FROM {table.view} LIMIT 100) WHERE regexp_full_match(c3, '0\d{{3}}')", table
        ):
            raise InputError(
                f"{table.name}: its column codes have 4 characters, as on the older form 2552-96, whose cells differ. "
                "Use the HOSP10 files of form 2552-10."
            )
        conflicts = (
            f"SELECT record, address, min(value), max(value) FROM {found} GROUP BY 1, 2 HAVING min(value) <> max(value)"
        )
        for record, address, low, high in self.reader.run(f"{conflicts} ORDER BY 1, 2 LIMIT 1"):
            raise InputError(
                f"{table.name}: report {record} has both {shown(low)} and {shown(high)} in cell {address}. "
                "Two releases may have been joined into one file: keep only the newer."
            )
        records = f"SELECT record FROM filed WHERE release = {number}"
        [(total, orphans)] = self.reader.run(
            f"SELECT count(*), count(*) - count(*) FILTER (record IN ({records})) FROM {found}"
        )
        if required and not total:
            raise InputError(
                f"{table.name}: it has none of the cells of form 2552-10. Download the HOSP10 archive again."
            )
        if orphans > total / 2:
            raise InputError(
                f"{table.name}: only {total - orphans:,} of its {total:,} wanted cells belong to a report in the RPT "
                "file. The files may be cut off or from different releases: download the whole archive again."
            )
        self.orphans[table.name] += orphans


def _padded(code: str) -> str:
    """A spreadsheet drops a code's leading zeros."""
    return f"CASE WHEN strlen({code}) < 5 THEN lpad(upper({code}), 5, '0') ELSE upper({code}) END"
