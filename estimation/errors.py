"""The errors that users are meant to read."""

import difflib
from collections.abc import Iterable


class InputError(ValueError):
    """Bad input. The message names the place, the value and the remedy; the command line exits with 2."""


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
            raise InputError(f"{role}: there is no column {name!r}. {suggestion(name, columns)}")
