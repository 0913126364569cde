"""Write cost reports in both of CMS's layouts, and HHS weeks. The addresses are independent of the cell map."""

import zipfile

import pandas as pd

CELLS = {
    "Number of Beds": "S300001,01400,00200",
    "Total Bed Days Available": "S300001,01400,00300",
    "Total Days (V + XVIII + XIX + Unknown)": "S300001,01400,00800",
    "Total Discharges (V + XVIII + XIX + Unknown)": "S300001,01400,01500",
    "Total Discharges Title XVIII": "S300001,01400,01300",
    "FTE - Employees on Payroll": "S300001,01400,01000",
    "Allowable DSH Percentage": "E00A18A,03300,00100",
    "Cost of Uncompensated Care": "S100000,03000,00100",
    "Net Patient Revenue": "G300000,00300,00100",
    "Less Total Operating Expense": "G300000,00400,00100",
    "Net Income from Service to Patients": "G300000,00500,00100",
    "Total Other Income": "G300000,02500,00100",
    "Total Other Expenses": "G300000,02800,00100",
    "Net Income": "G300000,02900,00100",
}
LABELS = {"Hospital Name": "S200001,00300,00100", "State Code": "S200001,00200,00200"}
BEGIN, END = "Fiscal Year Begin Date", "Fiscal Year End Date"
SHORT = {
    "beds": "Number of Beds",
    "bed_days": "Total Bed Days Available",
    "dsh": "Allowable DSH Percentage",
    "care": "Cost of Uncompensated Care",
    "revenue": "Net Patient Revenue",
    "income": "Net Income",
}
HHS_SUMS = [
    "total_adult_patients_hospitalized_confirmed_and_suspected_covid_7_day_sum",
    "total_adult_patients_hospitalized_confirmed_covid_7_day_sum",
    "staffed_icu_adult_patients_confirmed_and_suspected_covid_7_day_sum",
    "staffed_icu_adult_patients_confirmed_covid_7_day_sum",
]


def report(record, ccn="010001", begin="10/1/2017", end="9/30/2018", **cells):
    """Return one row of a public-use file, as text."""
    row = {"rpt_rec_num": record, "Provider CCN": ccn, BEGIN: begin, END: end, "Type of Control": 2}
    row |= dict.fromkeys([*CELLS, *LABELS], "") | {SHORT["beds"]: 100}
    return {
        key: str(value) for key, value in (row | {SHORT.get(key, key): cell for key, cell in cells.items()}).items()
    }


def write_public(path, reports):
    path.parent.mkdir(parents=True, exist_ok=True)
    pd.DataFrame(reports).to_csv(path, index=False)
    return path


def raw_members(reports, processed="03/20/2019", more_cells=""):
    """Return the text of the RPT, NMRC and ALPHA files that hold some public-use rows."""
    members = {"RPT": [], "NMRC": [], "ALPHA": []}
    for row in reports:
        record = row["rpt_rec_num"]
        period = ",".join("/".join(part.zfill(2) for part in row[key].split("/")) for key in (BEGIN, END))
        members["RPT"].append(
            f"{record},{row['Type of Control']},{row['Provider CCN'].zfill(6)},,1,{period},{processed},N,N,M,10001,4,"
            "03/12/2019,F,,,02/27/2019\n"
        )
        members["NMRC"] += [f"{record},{address},{row[header]}\n" for header, address in CELLS.items() if row[header]]
        members["NMRC"].append(f"{record},S300001,01401,00200,77\n")  # a subscript, which must not be added
        members["ALPHA"] += [
            f'{record},{address},"{row[header]}"\n' for header, address in LABELS.items() if row[header]
        ]
        members["ALPHA"].append(f"{record},S200001,00100,00100,1 MAIN ST\n")
    members["NMRC"].append(more_cells)
    return {member: "".join(lines) for member, lines in members.items()}


def write_raw(path, members, year=2018):
    """Write raw files into the archive `path`, or loose into the folder `path`. Return the files."""
    named = {f"hosp10_{year}_{member}.CSV": text.encode("latin-1") for member, text in members.items()}
    if path.suffix != ".zip":
        path.mkdir(parents=True, exist_ok=True)
        return [path / name for name, content in named.items() if (path / name).write_bytes(content) >= 0]
    path.parent.mkdir(parents=True, exist_ok=True)
    with zipfile.ZipFile(path, "w", zipfile.ZIP_DEFLATED) as archive:
        for name, content in named.items():
            archive.writestr(name, content)
    return [path]


def write_hhs(path, rows, separator=","):
    """Write rows of (facility, week, CCN, count), with the same count in each of the four sums."""
    columns = ["hospital_pk", "collection_week", "ccn", *HHS_SUMS]
    pd.DataFrame([[*row, *[row[-1]] * 3] for row in rows], columns=columns).to_csv(path, index=False, sep=separator)
    return path
