"""The errors that users are meant to read."""

import copy
import difflib
import re
from collections.abc import Iterable
from typing import Any, Self

_KEY_FIRST = re.compile(r"([\w.]+(?:\[\d+\])?): (.*)", re.DOTALL)


class InputError(ValueError):
    """Bad input, on which the command line exits with 2.

    It reads `place: key: problem remedy`. The `key` is the argument or study key at fault, such as `rule.sql`, and the
    `place` its file and line. A `problem` that starts with `key: ` is the same as giving that key.
    """

    def __init__(self, problem: object = "", remedy: str = "", *, key: str | None = None, place: str = "") -> None:
        super().__init__(problem)
        self.problem, self.remedy, self.key, self.place = str(problem), remedy, key, place
        if key is None and (named := _KEY_FIRST.fullmatch(self.problem)):
            self.key, self.problem = named.groups()

    def __str__(self) -> str:
        return " ".join(filter(None, [": ".join(filter(None, [self.place, self.key, self.problem])), self.remedy]))

    def but(self, **fields: Any) -> Self:
        """Return a copy with some fields changed."""
        changed = copy.copy(self)
        vars(changed).update(fields)
        return changed


class NotEstimable(InputError):
    """One estimate can't be formed from these rows. A design reports it as a row of nulls and a warning."""


def suggestion(name: str, valid: Iterable[str]) -> str:
    """Return a sentence with the valid name nearest to `name`, or else the valid names."""
    names = [str(each) for each in valid]
    by_lower = {each.lower(): each for each in names}
    if close := difflib.get_close_matches(name.lower(), by_lower, n=1, cutoff=0.6):
        return f"Did you mean {by_lower[close[0]]!r}?"
    if not names:
        return "There are none to choose from."
    return f"Choose from: {', '.join(names[:20])}{', ...' if len(names) > 20 else ''}."


def require_columns(needed: Iterable[str], present: Iterable[str], role: str) -> None:
    """Refuse the first of `needed` that isn't `present`; `role` is the key or argument that named it."""
    columns = list(present)
    for name in needed:
        if name not in columns:
            raise InputError(f"there is no column {name!r}.", suggestion(name, columns), key=role)
