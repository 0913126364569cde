"""Who is compared with whom: the whole study, each pair of arms, and each subgroup."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import combinations
from typing import Any

import numpy as np
import pandas as pd

from dagster_quasi.estimation.errors import InputError
from dagster_quasi.estimation.frames import FACET, is_categorical, level_codes, level_name
from dagster_quasi.estimation.inference.arguments import treatment_values
from dagster_quasi.estimation.inference.sample import Codes, Flags, Floats
from dagster_quasi.estimation.qps.sample import StudySample, between, same_values
from dagster_quasi.estimation.qps.specification import BOUNDARY, HEADLINES, RANDOMIZED
from dagster_quasi.estimation.rules.arms import Arms
from dagster_quasi.estimation.spill import stash

POOLED_STEPS = "next-previous"
MOST_LEVELS = 50
MOST_PAIRED_ARMS = 8  # a lottery with more is compared with its first arm only


@dataclass(frozen=True, kw_only=True, eq=False)
class Comparison:
    """`members` may lack a decision. `strata` are absorbed in every fit. Only `methods` have a meaning for it."""

    members: Flags
    decision: Floats
    treatment: Floats
    probability: Floats
    contrast: str | None
    subgroup: str | None = None
    strata: tuple[Codes, ...] = ()
    methods: tuple[str, ...] = HEADLINES

    @cached_property
    def sharp(self) -> bool:
        return (
            self.treatment is self.decision
            or not ((self.treatment > self.decision) | (self.treatment < self.decision)).any()
        )

    @cached_property
    def random(self) -> bool:
        return bool(between(self.probability).any())

    @property
    def uptake(self) -> Floats | None:
        """The treatment, or None where it is known to jump by 1 at the boundary."""
        return None if self.treatment is self.decision and not self.random else self.treatment

    @cached_property
    def compared(self) -> Flags:
        return stash(self.members & ~np.isnan(self.decision))


def whole_study(sample: StudySample) -> Comparison:
    arms, decision = sample.specification.rule.arms, sample.recommended
    shared: dict[str, Any] = {"decision": decision, "probability": sample.probability}
    if arms is None:
        name = sample.specification.treatment
        treatment = treatment_values(sample.load([name]), name)
        treatment = decision if same_values(treatment, decision) else stash(treatment)
        binary = ((treatment == 0) | (treatment == 1) | np.isnan(treatment)).all()
        return Comparison(members=sample.usable, treatment=treatment, contrast="1-0" if binary else None, **shared)
    two = arms.contrast(1, 0) if len(arms.labels) == 2 else None
    if arms.chances:
        treatment = _received(sample, arms, decision, 1)
        return Comparison(
            members=sample.usable, treatment=treatment, contrast=two or f"others-{arms.names[0]}", **shared
        )
    lower, upper = sample.placed("lower"), sample.placed("upper")
    ranks = np.unique(np.concatenate([lower, upper]))
    neighbours = np.searchsorted(ranks, upper) - np.searchsorted(ranks, lower) == 1
    steps, distinct = pd.factorize(np.where(neighbours, upper, np.nan), sort=True)
    return Comparison(
        members=sample.usable & neighbours,
        treatment=_received(sample, arms, decision, upper),
        contrast=two or POOLED_STEPS,
        strata=(steps,) if len(distinct) > 1 else (),
        **shared,
    )


def _received(sample: StudySample, arms: Arms, decision: Floats, upper: Floats | int, exactly: bool = False) -> Floats:
    """Return the treatment: an amount as it is, and for a column of arms whether it is the upper one."""
    names = sample.specification
    if names.treatment == "recommended":
        return decision
    series = sample.series(names.treatment)
    if names.treatment != names.recorded and not is_categorical(series):
        return sample.column(names.treatment, "treatment")
    ranks = arms.ranks_of(series, "treatment")
    return stash(np.where(np.isnan(ranks), np.nan, ranks == upper if exactly else ranks >= upper))


def pairs_of_arms(sample: StudySample, whole: Comparison) -> Iterator[Comparison]:
    """Yield each pair of arms, with only the units that could have had either."""
    names = sample.specification
    arms = names.rule.arms
    if arms is None or len(arms.labels) == 2:
        return
    if not arms.chances:
        codes, pairs = pd.factorize(sample.placed("upper") + 1j * sample.placed("lower"), sort=True)
        for code, pair in enumerate(pairs):
            contrast = arms.contrast(pair.real, pair.imag)
            yield replace(whole, members=sample.usable & (codes == code), contrast=contrast, strata=())
        return
    chances = names.rule.chances(sample.load(names.rule.columns))
    drawn = arms.ranks_of(sample.series(str(names.recorded)), "rule.recorded")
    for lower, upper in combinations(range(len(chances)), 2):
        if lower and len(chances) > MOST_PAIRED_ARMS:
            return
        either = ((drawn == lower) | (drawn == upper)) & (chances[lower] > 0) & (chances[upper] > 0)
        decision = np.where(either, drawn == upper, np.nan)
        total = np.where(either, chances[lower] + chances[upper], np.nan)
        yield Comparison(
            members=whole.members & either,
            decision=decision,
            treatment=_received(sample, arms, decision, upper, exactly=True),
            probability=chances[upper] / total,
            contrast=arms.contrast(upper, lower),
            methods=(RANDOMIZED,),
        )


def subgroup_levels(sample: StudySample, name: str) -> tuple[Codes, list[Any]]:
    codes, levels = sample.facets if name == FACET else level_codes(sample.series(name), "subgroups")
    if len(levels) > MOST_LEVELS:
        raise InputError(
            f"subgroups: {name!r} has {len(levels):,} values, and a study can be split into {MOST_LEVELS} at most. "
            "Group them into bands first."
        )
    if not levels:
        reason = "no comparison of the rule makes a boundary" if name == FACET else "it is missing for every unit"
        raise InputError(f"subgroups: {name!r} has no values, since {reason}. Remove it.")
    return stash(codes), levels


def subgroups(whole: Comparison, name: str, codes: Codes, levels: list[Any]) -> Iterator[Comparison]:
    # A facet is chosen by the distance, and cuts a ball unevenly.
    methods = (BOUNDARY,) if name == FACET else whole.methods
    for code, level in enumerate(levels):
        members = stash(whole.members & (codes == code))
        yield replace(whole, members=members, subgroup=f"{name}={level_name(level)}", methods=methods)
