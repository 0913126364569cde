"""The CMS certification number, which identifies a hospital: six characters, often with a leading zero."""

from dagster_quasi.assets.sources.reading.codes import Code

CCN = Code(
    type="ccn",
    description="a CMS certification number of 6 characters",
    sql=r"CASE WHEN regexp_full_match(x, '\d[0-9A-Za-z]{4,5}([.,]0+)?|[A-Za-z]\d[0-9A-Za-z]{4}') "
    "THEN lpad(upper(regexp_replace(x, '[.,]0+$', '')), 6, '0') END",
    column_names=frozenset({"ccn", "provider ccn", "provider_ccn"}),
    damaged=r"\d{5}(\.0)?",
)
