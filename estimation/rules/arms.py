"""Rules that choose among several arms: tiers in order, numbered steps, or a lottery with a probability for each."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from dagster_quasi.estimation.database import literal
from dagster_quasi.estimation.errors import InputError, suggestion
from dagster_quasi.estimation.frames import level_name
from dagster_quasi.estimation.inference.sample import Floats
from dagster_quasi.estimation.rules.expression import Expression, parse, template

ROLE = "rule.arms"
UNLISTED = -1
MAX_ARMS = 1000
_ROUNDING = 1e-4  # for each arm: logs often keep four decimals


@dataclass(frozen=True)
class Arms:
    """`labels` is empty for `ordered`, whose arms are whole numbers. Only a lottery has `chances`."""

    labels: tuple[Any, ...] = ()
    chances: tuple[Expression, ...] = ()

    @classmethod
    def of(cls, arms: Any) -> "Arms":
        if isinstance(arms, str) and arms == "ordered":
            return cls()
        if isinstance(arms, str | set) or not isinstance(arms, Iterable):
            raise InputError(
                f"{ROLE}: list the rule's values in order, or write `ordered` for whole numbers, or give each arm's "
                "probability as SQL."
            )
        labels = tuple(label.item() if isinstance(label, np.generic) else label for label in arms)
        names = list(map(level_name, labels))
        if not 2 <= len(labels) <= MAX_ARMS or len(set(names)) < len(names):
            raise InputError(f"{ROLE}: give from 2 to {MAX_ARMS:,} arms, each once.")
        if not isinstance(arms, Mapping):
            return cls(labels)
        return cls(labels, tuple(parse(str(sql), f"{ROLE}.{label}") for label, sql in arms.items()))

    @property
    def names(self) -> list[str]:
        return list(map(level_name, self.labels))

    def name(self, rank: float) -> str:
        return self.names[int(rank)] if self.labels else str(int(rank))

    def contrast(self, upper: float, lower: float) -> str:
        return f"{self.name(upper)}-{self.name(lower)}"

    def rank(self, value: Expression) -> Expression:
        """Return SQL for the position of the arm. It goes inside a CASE's branches, which keeps its tests plain."""
        if not self.labels:
            return value
        if value.op == "case":
            last = len(value.args) - 1
            return value.with_args(
                *[self.rank(arg) if at % 2 or at == last else arg for at, arg in enumerate(value.args)]
            )
        numbers = all(isinstance(label, Real) and not isinstance(label, bool) for label in self.labels)
        subject = "TRY_CAST($1 AS DOUBLE)" if numbers else "CAST($1 AS VARCHAR)"
        written = [f"{float(label):.17e}" if numbers else literal(_as_sql_text(label)) for label in self.labels]
        place = f"coalesce(list_position([{', '.join(written)}], {subject}) - 1, {UNLISTED})"
        return template(f"CASE WHEN $1 IS NOT NULL THEN {place} END", value)

    def not_first(self) -> Expression:
        """Return a lottery's probability of any arm but the first."""
        return template("CASE WHEN $1 IS NOT NULL THEN greatest(0, least(1, 1 - $1::DOUBLE)) END", self.chances[0])

    def ranks_of(self, values: pd.Series, role: str) -> Floats:
        """Read a column that names each unit's arm."""
        codes, found = pd.factorize(values)
        if self.labels:
            places = {name: place for place, name in enumerate(self.names)}
            ranks = [places.get(level_name(label), np.nan) for label in found]
        else:
            ranks = [float(label) if isinstance(label, Real) and label % 1 == 0 else np.nan for label in found]
        if (unknown := np.isnan(np.array(ranks, dtype=float))).any():
            self.refuse(found[int(unknown.argmax())], int((codes == unknown.argmax()).sum()), role)
        return np.append(np.array(ranks, dtype=np.float64), np.nan)[codes]

    def refuse(self, value: Any, count: int, role: str) -> None:
        if not self.labels:
            raise InputError(
                f"{role}: with `arms: ordered` it must give whole numbers, but {count:,} units have {value!r}. Round "
                "it with floor(), or list the arms."
            )
        raise InputError(
            f"{role}: {count:,} units have the arm {level_name(value)!r}, which `{ROLE}` doesn't list. "
            f"{suggestion(level_name(value), self.names)}"
        )

    def check_chances(self, chances: Floats) -> None:
        """Refuse a lottery (arms × units) that isn't one."""
        for name, each in zip(self.names, chances, strict=True):
            if (outside := (each < 0) | (each > 1)).any():
                raise InputError(
                    f"{ROLE}.{name}: it lies outside 0..1 for {outside.sum():,} units, such as {each[outside][0]:g}. "
                    "Give a probability."
                )
        totals = chances.sum(axis=0)
        if (off := np.abs(totals - 1) > max(_ROUNDING * len(chances), 2e-3)).any():
            raise InputError(
                f"{ROLE}: the probabilities don't add up to 1 for {off.sum():,} units; for one they sum to "
                f"{totals[off][0]:g}. List every arm, with the probability that it had in the draw."
            )


def _as_sql_text(label: Any) -> str:
    return str(label).lower() if isinstance(label, bool) else level_name(label)
