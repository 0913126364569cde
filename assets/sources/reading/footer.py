"""Tell the notes and the total under a table from its last records."""

import re
from collections.abc import Sequence
from dataclasses import dataclass

from dagster_quasi.assets.sources.reading.rows import Body, Row, filled, is_blank, is_numeric, is_phrase, is_rule

MOST_ROWS = 500
_TOTAL = re.compile(r"\s*(grand )?totals?:?\s*", re.IGNORECASE)
_SUMMARY = re.compile(r"\s*((sub-?|grand )?totals?\b|(all|overall|sum|average|mean)\s*:?\s*$)", re.IGNORECASE)
_HEADING = re.compile(
    r"\s*(data )?(sources?|(foot ?)?notes?|nb|key|legend|citation|quellen?|fuentes?|fonte|notas?)( \d+)? ?(:|\.? ?$)",
    re.IGNORECASE,
)
_REFERENCE = re.compile(r"\s*([*†‡§©#¹²³]+|\(\w\)|\[\w\]|\d/) ?[^\W\d]")


def is_total(row: Row) -> bool:
    return _TOTAL.fullmatch(next(filter(None, row), "")) is not None and any(map(is_numeric, row))


@dataclass(frozen=True)
class Footer:
    body: Body
    width: int
    ends_line: bool  # the file ends with a line break, so its last row wasn't cut off

    def start(self, rows: Sequence[Row], totals: int) -> int:
        """Return where the footer starts in a table's last rows; their number, if there is none.

        Where a table has several `totals`, "Total" is one of a column's categories.
        """
        start = len(rows)
        for index in range(len(rows) - 1, -1, -1):
            row = rows[index]
            if is_blank(row):
                continue
            if (is_total(row) and totals == 1) or self._opens_notes(row, index > 0 and is_blank(rows[index - 1])):
                start = index
            elif not self._could_be_note(row):
                break
        return start

    def is_doubtful(self, row: Row, totals: int) -> bool:
        """Tell whether a last row, kept as a record, is labelled unlike the others."""
        at = filled(row)[0]
        label = row[at]
        if at != self.body.first or self.width < 2 or is_total(row):
            return False
        if _SUMMARY.match(label):
            return sum(bool(_SUMMARY.match(cell)) for cell in self.body.columns.get(at, [])) + totals < 2
        others = self.body.columns.get(at, [])
        if not _has_digit(label) and sum(map(_has_digit, others)) > 0.75 * len(others):
            return is_phrase(label) or filled(row) == [at]
        return is_phrase(label) and (filled(row) == [at] or self.body.holds_codes(at))

    def is_record(self, row: Row) -> bool:
        """Tell whether a row is a record beyond doubt: it has an id like the others', and numbers."""
        first = self.body.first
        coded = len(row) == self.width and self.body.holds_codes(first) and _has_digit(row[first])
        return coded and not is_phrase(row[first]) and bool(set(self.body.numbers(row)) - {first})

    def _could_be_note(self, row: Row) -> bool:
        at = filled(row)[0]
        if len(row) != self.width or (is_phrase(row[at]) and self.body.holds_codes(at)):
            return True
        if self.body.numeric - {self.body.first}:
            return not set(self.body.numbers(row)) - {at}
        return self.width > 1 and len(filled(row)) == 1

    def _opens_notes(self, row: Row, after_gap: bool) -> bool:
        at = filled(row)[0]
        label, others = row[at].strip(), self.body.columns.get(at, [])
        alone = len(filled(row)) == 1 and self.width > 1
        if is_rule(row) and (alone or self.width > 1 or after_gap):
            return True
        if _HEADING.match(label) and (alone or ":" in label):
            return sum(bool(_HEADING.match(cell)) for cell in others) < max(3, len(others) / 4) or alone
        if set(self.body.numbers(row)) - {at} and len(row) == self.width:
            return False
        if not self._could_be_note(row) or (self.width == 1 and not after_gap):
            return False
        if not is_phrase(label):
            if alone:
                whole = after_gap or self.ends_line or len(row) == self.width  # and so not the start of a cut-off id
                word = whole and self.body.holds_codes(at) and not _has_digit(label)
                return not is_numeric(label) and (label.endswith(":") or word)
            # A footnote's number, and its text where the table has numbers.
            return after_gap and any(len(row[each].split()) > 2 for each in self.body.words(row))
        if self.body.holds_codes(at):
            return True
        if len(row) != self.width:
            return after_gap or bool(_REFERENCE.match(label)) or (self.ends_line and len(filled(row)) == 1)
        long = len(label.split()) > 4 and len(label) > max(map(len, others), default=0)
        return alone and (at <= self.body.first) and (after_gap or long or bool(_REFERENCE.match(label)))


def _has_digit(cell: str) -> bool:
    return any(map(str.isdigit, cell))
