"""Checks on a headline. What concerns only another row is a note on that row."""

from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np

from dagster_quasi.estimation.boundary.density import DensityJump
from dagster_quasi.estimation.boundary.fit import Boundary, Effect
from dagster_quasi.estimation.boundary.sides import Side
from dagster_quasi.estimation.errors import NotEstimable
from dagster_quasi.estimation.inference.checks import WEAK_F, complete_rows, few_clusters, p_words
from dagster_quasi.estimation.inference.normal import two_sided_p
from dagster_quasi.estimation.inference.sample import Codes, Floats
from dagster_quasi.estimation.qps.estimates import Estimate
from dagster_quasi.estimation.qps.methods import BoundaryMethod, disagreement
from dagster_quasi.estimation.qps.sample import StudySample
from dagster_quasi.estimation.qps.specification import DESIGN, TEST_LEVEL
from dagster_quasi.estimation.results import Check
from dagster_quasi.estimation.spill import release

CHECKS = (
    *("dropped_rows", "not_estimable", "weak_first_stage", "differential_attrition", "small_frontier"),
    *("mass_points", "input_scale", "manipulation"),
)
LEAST_IN_ARM, LEAST_EVENTS, LEAST_DISTANCES = 20, 10, 10
_LEAST_WEIGHTY = 15  # clusters: with fewer, generated studies cover under 90%
_LEAST_HEAP, _HEAP_SHARE, _HEAP_HEIGHT = 10, 0.01, 3
_DISAGREEING = 2.576  # a t-ratio: these checks come on top of the tests at 5%


def as_note(check: Check) -> Check:
    """Keep a finding that doesn't bear on the headline, without its warning."""
    passed = replace(check, status="pass", message=f"Not about the headline. {check.message}")
    return passed if check.status == "warn" else check


def losses(headline: Estimate, values: Floats) -> Check:
    sample, comparison = headline.method.sample, headline.comparison
    names = sample.specification
    reasons = {f"lack {headline.outcome!r}": np.isnan(values)}
    undecided = np.isnan(sample.placed("above") if names.rule.stepped else sample.recommended)
    if names.treatment != "recommended":
        reasons[f"lack the treatment {names.treatment!r}"] = np.isnan(comparison.treatment)
    release()
    reasons |= sample.uncontrolled | sample.unusable | {"have no decision": undecided}
    return complete_rows(headline.outcome, len(values), reasons)[1]


def distances_check(sample: StudySample, used: int) -> Check:
    release()
    distance, donut = sample.placed("distance"), sample.specification.donut
    counts = {
        "are out of its reach": np.isinf(distance).sum(),
        "have no distance (an input is missing, or the probability is ½)": np.isnan(distance).sum(),
        "are in the donut": ((distance < donut) & (distance > -donut)).sum(),
    }
    left_out = "; ".join(f"{count:,} {reason}" for reason, count in counts.items() if count)
    message = f"{used:,} of {len(distance):,} units are placed against the boundary" + (
        f"; {left_out}." if left_out else "."
    )
    return Check("dropped_rows", "distances", "pass", float(sum(counts.values())), message)


def headline_checks(headline: Estimate, wanted: Estimate | None) -> Iterator[Check]:
    """`wanted` is the row that would have been the headline, if it could be formed."""
    outcome, row = headline.outcome, headline.row
    if headline.effect is None:
        message = f"There is no headline: {headline.problem}. Check the rule, and the columns' missing values."
        yield Check("not_estimable", outcome, "warn", 1.0, message)
        return
    message = "The headline could be formed."
    if wanted:
        message = (
            f"There is no boundary estimate, because {wanted.problem}. The headline is {headline.method.label}, which "
            "is biased if the outcome slopes near the boundary. Use a finer measure of the inputs if you have one."
        )
    yield Check.verdict("not_estimable", outcome, warn=wanted is not None, value=wanted is not None, message=message)
    strength = row["first_stage_f"]
    if np.isnan(strength):
        yield Check("weak_first_stage", outcome, "pass", None, "The recommendation determines the treatment.")
    else:
        message = f"The headline's first-stage F is {strength:.1f}."
        if warn := strength < WEAK_F:
            message += (
                f" That is under {WEAK_F}: report the Anderson–Rubin set (ar_low, ar_high, ar_shape) in place of the "
                "usual interval."
            )
        yield Check.verdict("weak_first_stage", outcome, warn=warn, value=strength, message=message)
    if headline.method.sample.specification.controls:
        dropped = ", ".join(map(repr, headline.collinear))
        message = (
            f"The headline leaves out {dropped}: constant among its units, or collinear with its other terms. Remove "
            "it from `controls`."
        )
        message = message if dropped else "The headline uses every control."
        yield Check.verdict(
            "collinear_controls", outcome, warn=bool(dropped), value=len(headline.collinear), message=message
        )


def cluster_checks(sample: StudySample, effects: list[Effect]) -> Iterator[Check]:
    for name, codes in zip(sample.specification.cluster, sample.clusters.ways, strict=True):
        found = [_cluster_check(name, codes[effect.rows], effect) for effect in effects]
        yield from sorted(found, key=lambda check: (check.status != "warn", check.value or 0))[:1]


def _cluster_check(name: str, codes: Codes, effect: Effect) -> Check:
    """Many clusters are few if a handful carry the weight, as the nearest do when they are values of the input."""
    (check,) = few_clusters(name, codes)
    if check.status == "warn" or effect.fit.influence is None or not (effect.windows and effect.fit.std_error):
        return check
    shares = np.bincount(codes, weights=np.square(effect.fit.influence))
    if (worth := 1 / np.sum((shares / shares.sum()) ** 2)) >= _LEAST_WEIGHTY:
        return check
    message = (
        f"{check.message} A few carry most of the weight, so they are worth only {worth:.0f}, and the interval is too "
        "short. Cluster more finely, and never on the rule's input."
    )
    return replace(check, status="warn", message=message)


def size_check(found: Estimate, values: Floats, boundary: Boundary | None) -> Check:
    """Are there enough units on both sides, and enough events of a rare outcome, for a normal interval?"""
    assert found.effect is not None
    rows, weights = found.effect.rows, found.method.sample.weights
    if boundary and found.effect.windows:
        arms = [side.rows[: side.count(found.effect.windows.line)] for side in boundary.sides]
    else:
        arms = [rows[found.comparison.decision[rows] == arm] for arm in (1, 0)]
    sizes = [len(arm) if weights is None else weights[arm].sum() ** 2 / (weights[arm] ** 2).sum() for arm in arms]
    message = f"The estimate rests on {len(arms[0]):,} units on the recommended side and {len(arms[1]):,} on the other."
    # If most of a side's units share one value, it is the median of any spread of them.
    events = sum(np.count_nonzero(values[arm] != np.median(values[arm[:: 1 + len(arm) // 999]])) for arm in arms)
    rare = events < LEAST_EVENTS and not (found.error == 0 and found.effect.fit.estimate != 0)
    if few := min(sizes) < LEAST_IN_ARM:
        message += "" if weights is None else f" Their weights make them worth {sizes[0]:.0f} and {sizes[1]:.0f}."
        message += (
            f" With under {LEAST_IN_ARM} on a side the interval is too short. Pool more data, or don't rely on it."
        )
    elif rare:
        message += (
            f" Under {LEAST_EVENTS} of them differ from the usual value of the outcome, so the interval is too short. "
            "Use a less rare outcome, or pool more data."
        )
    return Check.verdict("small_frontier", found.outcome, warn=bool(few or rare), value=min(sizes), message=message)


def _heaped(side: Side, window: float) -> Codes:
    count = side.count(window)
    repeats = np.diff(np.flatnonzero(side.firsts[:count]), append=count)
    padded = np.pad(repeats, 1)
    towering = repeats > np.maximum(
        _HEAP_HEIGHT * np.maximum(padded[:-2], padded[2:]), max(_LEAST_HEAP, _HEAP_SHARE * count)
    )
    return side.rows[:count][np.repeat(towering, repeats)]


def heap_check(found: Estimate, values: Floats, boundary: Boundary) -> Check:
    """Heaps do no harm unless the units on them differ, and whole numbers none unless they are few."""
    assert found.effect is not None and found.effect.windows is not None
    sides, windows, subject = boundary.sides, found.effect.windows, f"distance, for {found.outcome}"
    if (fewest := min(side.distinct for side in sides)) < LEAST_DISTANCES:
        message = (
            f"One side has only {fewest} distinct distances from the boundary, so the estimate rests on the shape of "
            "the curve between them. Use a finer measure if you have one, and read the boundary plot."
        )
        return Check("mass_points", subject, "warn", float(fewest), message)
    repeated = any(side.distinct < len(side.rows) - _LEAST_HEAP + 1 for side in sides)
    on_heaps = np.concatenate([_heaped(side, 2 * windows.widest) for side in sides]) if repeated else np.empty(0, int)
    if not (heaped := len(on_heaps)):
        return Check("mass_points", subject, "pass", 0.0, "No units are heaped near the boundary.")
    message = f"{heaped:,} units near the boundary lie on heaps."
    try:
        # The windows are chosen anew, since a heap that is off the curve bends them too.
        others = boundary.where(np.bincount(on_heaps, minlength=len(values)) == 0)
        without = others.effect(values, found.comparison.uptake)
    except NotEstimable:
        return Check("mass_points", subject, "pass", float(heaped), f"{message} Too few lie between them to compare.")
    message += f" Without them the estimate is {without.fit.estimate:.4g} ({without.fit.std_error:.3g})."
    if warn := abs(disagreement(found.method.sample, found.effect, without)) > _DISAGREEING:
        message += " They differ from their neighbours. Leave out rounded or filled-in values, or set a `donut`."
    return Check.verdict("mass_points", subject, warn=warn, value=heaped, message=message)


def distance_choice(found: Estimate, values: Floats, second: BoundaryMethod) -> Check:
    """Where margin and search are a close call, compare their estimates."""
    assert found.effect is not None
    try:
        other = second.effect(found.comparison, values)
    except NotEstimable as reason:
        return Check("distance_choice", found.outcome, "pass", None, f"The other distance gives no estimate: {reason}.")
    message = (
        "The model's score is neither plainly fine nor plainly coarse, so both its margin and a search were tried. The "
        f"one not chosen gives {other.fit.estimate:.4g} ({other.fit.std_error:.3g})."
    )
    ratio = disagreement(second.sample, found.effect, other)
    if warn := abs(ratio) > _DISAGREEING:
        message += " They disagree. Report both: each weights the parts of the boundary in its own way."
    return Check.verdict("distance_choice", found.outcome, warn=warn, value=other.fit.estimate, message=message)


def density_test(density: DensityJump) -> tuple[dict[str, Any], Check]:
    p_value = two_sided_p(density.statistic)
    message = f"The test for a jump in the density of units at the boundary has {p_words(p_value)}."
    if warn := p_value < TEST_LEVEL:
        message += (
            f" Too many lie just on the {'recommended' if density.statistic > 0 else 'other'} side. Find out whether "
            "units could move their inputs, or values were rounded onto the cutoff; then see the `donut` row of "
            "`robustness`."
        )
    null = "The density of the distance has no jump at the boundary."
    test = {"design": DESIGN, "test": "manipulation", "statistic": density.statistic, "p_value": p_value, "null": null}
    return test, Check.verdict("manipulation", "inputs", warn=warn, value=p_value, message=message)
