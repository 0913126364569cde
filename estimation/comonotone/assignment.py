"""Does the arm follow from the covariates, and do the arms meet? The design means nothing otherwise."""

import numpy as np
from scipy import stats
from scipy.spatial import KDTree

from dagster_quasi.estimation.comonotone.sample import HEAP_SHARE, HEAP_UNITS, ScaledUnits, Stratum
from dagster_quasi.estimation.comonotone.specification import DESIGN
from dagster_quasi.estimation.errors import InputError
from dagster_quasi.estimation.inference.sample import Floats, distinct_rows
from dagster_quasi.estimation.results import Check

SEARCHED_POINTS = 20_000
FEW_POINTS = 10
GAP_SPACINGS, GAP_SDS = 3.0, 0.25

_REMEDY = (
    "This design needs the arm to be a function of the covariates. Add the missing ones to `covariates` or "
    "`condition_on`, or give the `rule` that assigned it; for partial compliance, use `qps` or `copula`."
)


def check_assignment(sample: ScaledUnits) -> Check:
    """Refuse an arm that the covariates don't determine, and warn of one that is in doubt."""
    mixed = by_chance = by_boundary = 0.0
    points = 0
    for stratum in sample.split(sample.usable, sample.weights):
        first = _one_unit_a_point(sample, stratum)[:SEARCHED_POINTS]
        treated, x = stratum.treated[first], stratum.x[first]
        if 0 < treated.mean() < 1:
            # Ranks set a heap apart from its near neighbours, which a long tail would press against it.
            views = _standardized(x), stats.rankdata(x, axis=0)
            mixed += min(float((treated != treated[KDTree(each).query(each, k=2)[1][:, 1]]).sum()) for each in views)
            by_chance += 2 * treated.mean() * (1 - treated.mean()) * len(x)
            # Under a rule only points beside the boundary are mixed, and n points in p dimensions have about this many.
            by_boundary += len(x) ** (1 - 1 / x.shape[1])
            points += len(x)
    share = mixed / max(points, 1)
    finding = f"For {share:.1%} of the covariates' points, the nearest other point is in the other arm."
    doubted = mixed >= FEW_POINTS and not sample.specification.arm_is_known_function
    if doubted and mixed > min(3 * by_boundary, 0.7 * by_chance):
        raise InputError(
            f"covariates: {sample.specification.treatment!r} isn't determined by {', '.join(sample.names)}. {finding} "
            f"That is too many for a boundary. {_REMEDY}"
        )
    warn = doubted and mixed > 1.5 * by_boundary
    message = f"{finding} That is more than a simple boundary gives. {_REMEDY}" if warn else finding
    return Check.verdict("sharp_assignment", DESIGN, warn=warn, value=share, message=message)


def _one_unit_a_point(sample: ScaledUnits, stratum: Stratum) -> np.ndarray:
    """Return a unit at each distinct point, in a shuffled order that depends only on the points."""
    labels = distinct_rows(stratum.x.T)
    treated, units = np.bincount(labels, stratum.treated), np.bincount(labels)
    if (shared := (treated > 0) & (treated < units)).any():
        there = labels == shared.argmax()
        ids = [sample.frame.index[stratum.rows[there & (stratum.treated == arm)][0]] for arm in (True, False)]
        raise InputError(
            f"covariates: {sample.specification.treatment!r} isn't determined by {', '.join(sample.names)}. Both arms "
            f"occur at {shared.sum():,} of their points, as with units {str(ids[0])!r} and {str(ids[1])!r}. {_REMEDY}"
        )
    unit = np.empty(len(units), dtype=np.intp)
    unit[labels] = np.arange(len(labels))
    return np.random.default_rng(0).permutation(unit)


def _standardized(x: Floats) -> Floats:
    return x / np.where(x.std(axis=0) > 0, x.std(axis=0), 1.0)


def is_gap(points: list[Floats], gap: float, spread: float) -> bool:
    """Tell whether the least distance between the arms is more than the spacing of their points explains."""
    if gap <= GAP_SDS * spread:
        return False
    spacings = [KDTree(each).query(each[:: 1 + len(each) // SEARCHED_POINTS], k=2)[0][:, 1] for each in points]
    return gap > GAP_SPACINGS * float(np.quantile(np.concatenate(spacings), 0.9, method="lower"))


def is_heaped_step(x: Floats, pair: Floats) -> bool:
    """Tell whether two points differ most in a covariate whose value, at either of them, many units share."""
    column = np.abs(pair[0] - pair[1]).argmax()
    shared = max(np.count_nonzero(x[:, column] == value) for value in pair[:, column])
    return bool(shared >= max(HEAP_UNITS, HEAP_SHARE * len(x)))
