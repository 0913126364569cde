"""Stata, SAS and SPSS store a date as a number. Only its display format tells what that counts, and from when."""

import re
from dataclasses import dataclass

_DAY = 86_400


@dataclass(frozen=True)
class Clock:
    type: str  # DuckDB's
    sql: str  # from the number {x}
    low: float  # the numbers for which it holds
    high: float


def _days(epoch: str, unit: int = 1) -> Clock:
    sql = f"DATE '{epoch}' + floor({{x}}::DOUBLE / {unit})::INTEGER"
    return Clock("DATE", sql, -570_000 * unit, 3_075_000 * unit)


def _moments(epoch: str, each_second: int = 1, value: str = "{x}") -> Clock:
    whole = f"floor(({value})::DOUBLE / {each_second})"
    part = f"round((({value})::DOUBLE - {whole} * {each_second}) * {10**6 // each_second})"
    sql = f"TIMESTAMP '{epoch}' + to_microseconds({whole}::BIGINT * 1000000 + {part}::BIGINT)"
    return Clock("TIMESTAMP", sql, -570_000 * _DAY * each_second, 3_075_000 * _DAY * each_second)


def _time_of_day(each_second: int = 1) -> Clock:
    sql = f"TIME '00:00' + to_microseconds(round({{x}}::DOUBLE * {10**6 // each_second})::BIGINT)"
    return Clock("TIME", sql, 0, (_DAY - 1e-6) * each_second)


def _periods(each_year: int) -> Clock:
    """The first day of a week, month, quarter or half. Stata's year has 52 weeks, which start on 1 January."""
    years = f"floor({{x}}::DOUBLE / {each_year})::INTEGER"
    rest = f"(floor({{x}}::DOUBLE)::INTEGER - {years} * {each_year})"
    within = f"1, 1) + 7 * {rest}" if each_year == 52 else f"1 + {12 // each_year} * {rest}, 1)"
    return Clock("DATE", f"make_date(1960 + {years}, {within}", -1860 * each_year, 8040 * each_year - 1)


# The months at whose start a leap second had just been added.
_LEAPS = (
    "1972-07 1973-01 1974-01 1975-01 1976-01 1977-01 1978-01 1979-01 1980-01 1981-07 1982-07 1983-07 1985-07 1988-01 "
    "1990-01 1991-01 1992-07 1993-07 1994-07 1996-01 1997-07 1999-01 2006-01 2009-01 2012-07 2015-07 2017-01"
)
_WITHOUT_LEAPS = "{x} - 1000 * ({})".replace(
    "{}",
    " + ".join(
        f"({{x}} >= (DATE '{month}-01' - DATE '1960-01-01') * {_DAY}000::BIGINT + {1000 * earlier})::INTEGER"
        for earlier, month in enumerate(_LEAPS.split())
    ),
)
_1960, _1582 = "1960-01-01", "1582-10-14"
_LANGUAGE = "(?:EUR|AFR|CAT|CRO|CSY|DAN|DES|DEU|ENG|ESP|FIN|FRA|FRS|HUN|ITA|MAC|NLD|NOR|POL|PTG|RUS|SLO|SVE)DF"
_ISO = "(?:[BE]8601|IS8601|ND8601)"

# For each package: patterns of formats, and the readings to try in turn. A duration over a day stays in seconds.
_STATA = {
    r"%-?tc[HhMmSsAaPp:._!]+": [_time_of_day(1000), _moments(_1960, 1000)],
    r"%-?tc.*": [_moments(_1960, 1000)],
    r"%-?tC.*": [_moments(_1960, 1000, _WITHOUT_LEAPS)],
    r"%-?t?d.*": [_days(_1960)],
    **{f"%-?t{unit}.*": [_periods(each_year)] for unit, each_year in {"w": 52, "m": 12, "q": 4, "h": 2}.items()},
}
_SAS = {
    rf"DT(DATE|MONYY|WKDATX|YEAR|YYQC|WEEKV)|{_ISO}DN": [_days(_1960, _DAY)],
    rf"DATETIME|DATEAMPM|MDYAMPM|{_ISO}(D[TXZ]|LX)|NLDATM.*|{_LANGUAGE}DT": [_moments(_1960)],
    rf"TOD|TIMEAMPM|NLTIM(E|AP)|{_ISO}(T[MXZ]|LZ)": [_time_of_day(), _moments(_1960)],
    r"TIME|HHMM|HOUR|MMSS": [_time_of_day()],
    r"DATE|DAY|DOWNAME|(DDMMYY|MMDDYY|YYMMDD|MMYY|YYMM|YYQR?)[BCDNPS]?|JUL(DAY|IAN)|PDJUL[GI]|MON(NAME|TH|YY)|YYMON"
    rf"|QTRR?|WEEK(DAT[EX]|DAY|[UVW])|YYWEEK[UVW]|WORDDAT[EX]|YEAR|NENGO|MINGUO|H(EB)?DATE|NLDATE.*|{_ISO}DA"
    rf"|{_LANGUAGE}(DD|DE|DN|DWN|MN|MY|WDX|WKX)": [_days(_1960)],
}
_SPSS = {
    r"[AEJS]?DATE|QYR|MOYR|WKYR": [_days(_1582, _DAY)],
    r"DATETIME|YMDHMS": [_moments(_1582)],
    r"[DM]?TIME": [_time_of_day()],
}
YEAR = Clock("DATE", "make_date({x}::INTEGER, 1, 1)", 100, 9999)


def clocks(kind: str, display: str) -> list[Clock]:
    """Return the readings of a number shown in the format `display`; none if it is just a number."""
    if kind != "dta":
        display = re.sub(r"\d*\.?\d*$", "", display.strip().upper())
    formats = {"dta": _STATA, "sav": _SPSS}.get(kind, _SAS)
    return next((found for pattern, found in formats.items() if re.fullmatch(pattern, display)), [])
