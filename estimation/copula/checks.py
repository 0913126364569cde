"""The copula design's verdicts on one outcome."""

from collections import Counter
from collections.abc import Iterator

import numpy as np

from dagster_quasi.estimation.copula.columns import SCORE
from dagster_quasi.estimation.copula.curves import Curve
from dagster_quasi.estimation.copula.identification import Identification
from dagster_quasi.estimation.copula.path import BOUNDARY, FAILED, SEPARATED, SPARSE
from dagster_quasi.estimation.copula.shape import Shape
from dagster_quasi.estimation.inference.checks import WEAK_F, few_clusters, p_words
from dagster_quasi.estimation.inference.sample import Flags, Floats
from dagster_quasi.estimation.results import Check

CHECKS = (
    "treatment_kind",
    "dropped_rows",
    "not_estimable",
    "collinear_controls",
    "few_clusters",
    "subgroup_estimates",
    "one_sided",
    "sharp_design",
    "weak_first_stage",
    "uniformity",
    "small_frontier",
    "dose_shape",
    "thin_cell",
    "separation",
    "boundary_fit",
    "sparse_tails",
    "quantile_range",
)
THIN = 100
LEAST_FRONTIER = 3500  # in docs/validation.md, intervals hold with about 4,000 units, and fall short with 1,000
CONTRARY_SHARE = 0.1  # of the units, for whom the fitted shift may go the other way
CONTRARY_T = 2.5
SHAPE_LEVEL = 0.01
DOUBTFUL_SHARE = 0.05  # of a curve's points


def outcome_checks(subject: str, fits: Identification, quantiles: Floats) -> Iterator[Check]:
    curves = _first_hand_curves(fits)
    yield _collinear(subject, fits)
    yield from few_clusters(subject, fits.sample.sampling.coarsest)
    yield _sharp(subject, fits)
    if not fits.sharp:
        yield _one_sided(subject, fits)
        yield _weak_first_stage(subject, fits)
        yield _uniformity(subject, fits)
        if SCORE in fits.sample.names and fits.fixed is None:
            yield _small_frontier(subject, len(fits.sample))
    yield _dose_shape(subject, fits.shape)
    yield _thin_cell(subject, fits)
    yield _separation(subject, fits, curves)
    yield _boundary_fit(subject, curves, quantiles)
    yield _sparse_tails(subject, fits, curves, quantiles)


def _first_hand_curves(fits: Identification) -> list[Curve]:
    """Return the headline population's curves: the others are derived from them, or only for comparison."""
    return next((list(estimand.curves.values()) for estimand in fits.estimands if estimand.curves), [])


def _collinear(subject: str, fits: Identification) -> Check:
    names = fits.sample.collinear
    message = "No covariate is explained by the others."
    if names:
        message = f"Left out, as constant or explained by earlier covariates: {', '.join(names)}. Remove them."
    return Check.verdict("collinear_controls", subject, warn=bool(names), value=len(names), message=message)


def _sharp(subject: str, fits: Identification) -> Check:
    message = "The instrument doesn't fix the treatment."
    if fits.sharp:
        message = (
            "The instrument fixes the treatment, so there is nothing to instrument. Only `exogenous` is reported, "
            "and it is causal if the instrument is as good as random given the covariates."
        )
    return Check.verdict("sharp_design", subject, warn=fits.sharp, value=None, message=message)


def _one_sided(subject: str, fits: Identification) -> Check:
    message = "Noncompliance is two-sided: the treatment varies at two or more of the instrument's values."
    if fits.fixed is not None:
        moved = fits.estimands[1]
        message = (
            f"Noncompliance is one-sided: at one value of the instrument, every unit's treatment is {fits.fixed:g}. "
            f"So the `ate` isn't identified. Read the effects on the {moved.population} (`{moved.method}`)."
        )
        if fits.treatment.kind != "binary":
            message += f" They compare the amounts received with {fits.fixed:g}, per unit of the mean difference."
    return Check.verdict("one_sided", subject, warn=fits.fixed is not None, value=None, message=message)


def _weak_first_stage(subject: str, fits: Identification) -> Check:
    statistics = {threshold.treatment: threshold.f_statistic for threshold in fits.used_thresholds}
    weak = {level: value for level, value in statistics.items() if not value >= WEAK_F}
    message = (
        f"The instrument moves P(treatment ≤ d) with F of at least {min(statistics.values()):,.1f} at each d used."
    )
    if weak:
        places = ", ".join(f"{level:g} (F = {value:.1f})" for level, value in weak.items())
        message = (
            f"The instrument barely moves P(treatment ≤ d) at d = {places}; F should be over {WEAK_F}. It says "
            "little about the outcome there, and the bands are too narrow to show it. Compare both values of "
            "`basis`, choose other `contrasts`, or find a stronger instrument."
        )
    return Check.verdict("weak_first_stage", subject, warn=bool(weak), value=min(statistics.values()), message=message)


def _uniformity(subject: str, fits: Identification) -> Check:
    """Compare the two instrument values that differ most, at each threshold and for each covariate row."""
    overall = np.sum([threshold.cdf for threshold in fits.thresholds.values()], axis=0)
    low, high = overall.argmin(), overall.argmax()
    shares = {
        each.treatment: float(fits.sample.shares @ (each.index[:, high] < each.index[:, low]))
        for each in fits.used_thresholds
    }
    faults = [f"{level:g} (for {share:.0%} of units)" for level, share in shares.items() if share > CONTRARY_SHARE]
    for level, each in fits.thresholds.items():
        error = fits.sample.groups.std_error(each.cdf_influence[:, high] - each.cdf_influence[:, low])
        if level not in shares and each.cdf[high] - each.cdf[low] < -CONTRARY_T * error - 1e-9:
            faults.append(f"{level:g} (on average)")
    message = "The instrument shifts the treatment's CDF the same way at every level."
    if faults:
        message = (
            f"The instrument shifts P(treatment ≤ d) against its usual direction at d = {', '.join(faults)}. Where "
            "the shift passes through 0, the outcome's distribution isn't identified. Merge levels, choose other "
            "`contrasts`, or use fewer covariates."
        )
    return Check.verdict("uniformity", subject, warn=bool(faults), value=max(shares.values()), message=message)


def _small_frontier(subject: str, units: int) -> Check:
    message = f"{units:,} units are on the frontier."
    if warn := units < LEAST_FRONTIER:
        message += (
            f" Each side's fit is extrapolated in the score, and with under {LEAST_FRONTIER:,} units its intervals "
            "tend to be too narrow. Use more data, or `qps` for the mean effect."
        )
    return Check.verdict("small_frontier", subject, warn=warn, value=units, message=message)


def _dose_shape(subject: str, shape: Shape | None) -> Check:
    if shape is None:
        return Check("dose_shape", subject, "pass", None, "No shape is assumed for the treatment.")
    form = "a line" if shape.dose.degree == 1 else f"a spline of degree {shape.dose.degree}"
    message = f"The treatment enters as {form}. The test that more terms fit no better has {p_words(shape.more_terms)}."
    if shape.more_terms < SHAPE_LEVEL:
        remedy = "Cut the treatment into a few levels." if shape.chosen else "Raise `degree`, or write `auto`."
        message += f" The response bends more than that, so the effects can be far off. {remedy}"
    elif shape.separate_bends < SHAPE_LEVEL:
        message += (
            f" But the response bends differently at the instrument's values ({p_words(shape.separate_bends)}), which "
            "the fit doesn't follow, so the effects can be far off. Cut the treatment into a few levels."
        )
    p_value = min(shape.more_terms, shape.separate_bends)
    return Check.verdict("dose_shape", subject, warn=p_value < SHAPE_LEVEL, value=p_value, message=message)


def _instrument_words(value: object) -> str:
    return f"{value:g}" if isinstance(value, bool | np.bool_ | float) else str(value)


def _thin_cell(subject: str, fits: Identification) -> Check:
    sample, treatment = fits.sample, fits.treatment
    if treatment.discrete and fits.fixed is None:
        cells = {f"treatment {level:g}": sample.treatment == level for level in treatment.levels}
    elif treatment.kind == "censored" or fits.fixed is not None:
        mass = treatment.least if fits.fixed is None else fits.fixed
        cells = {f"treatment {mass:g}": sample.treatment == mass, f"treatment not {mass:g}": sample.treatment != mass}
    else:
        cells = {f"treatment ≤ {level:g}": sample.treatment <= level for level in treatment.levels}
        cells |= {f"treatment > {level:g}": sample.treatment > level for level in treatment.levels}
    counts = {
        f"{words} and instrument {_instrument_words(value)}": int(count)
        for words, members in cells.items()
        for value, count in zip(
            sample.instrument_values, np.bincount(sample.instrument[members], minlength=len(fits.arms)), strict=True
        )
        if count or not (fits.sharp or fits.fixed is not None)  # these designs have empty cells by construction
    }
    thin = [f"{count} units have {words}" for words, count in counts.items() if count < THIN]
    message = f"Every cell of treatment and instrument has at least {min(counts.values()):,} units."
    if thin:
        message = (
            f"Only {'; '.join(thin[:8])}{'; ...' if len(thin) > 8 else ''}. The distribution at such a treatment "
            f"leans on those few, and with none it isn't identified. Aim for {THIN}: merge levels, or read another "
            "population's effects."
        )
    return Check.verdict("thin_cell", subject, warn=bool(thin), value=min(counts.values()), message=message)


def _separation(subject: str, fits: Identification, curves: list[Curve]) -> Check:
    faults = [
        f"the probit of treatment ≤ {each.treatment:g} is separated" + (f" by {each.culprit!r}" if each.culprit else "")
        for each in fits.used_thresholds
        if each.separated
    ]
    for curve in curves:
        if curve.culprits and (count := int((curve.status == SEPARATED).sum())):
            names = ", ".join(map(repr, sorted(curve.culprits)))
            faults.append(
                f"the outcome at treatment {curve.treatment:g} is separated by {names} at {count} grid points"
            )
    message = "No covariate predicts the treatment or the outcome perfectly."
    if faults:
        message = (
            f"Separation: {'; '.join(faults)}. Such a covariate predicts the response perfectly, or doesn't vary, "
            "within a cell of treatment and instrument, so the fit for some units is arbitrary. Drop or coarsen it."
        )
    return Check.verdict("separation", subject, warn=bool(faults), value=len(faults), message=message)


def _central(curve: Curve, quantiles: Floats) -> Flags:
    """Say which grid points lie between the least and the greatest of the quantiles."""
    cdf = np.sort(curve.ordered)
    return (cdf >= quantiles.min()) & (cdf <= quantiles.max())


def _boundary_fit(subject: str, curves: list[Curve], quantiles: Floats) -> Check:
    faults, total, warn = [], 0, False
    for curve in curves:
        counts = Counter(curve.status)
        # In a thin tail it happens by chance, and the fit is replaced. That is counted, but is no cause for alarm.
        replaced = curve.dependence is not None and np.isnan(curve.dependence) & ~_central(curve, quantiles)
        doubtful = np.isin(curve.status, [BOUNDARY, FAILED]) & np.logical_not(replaced)
        warn |= bool(doubtful.mean() > DOUBTFUL_SHARE)
        for status, words in ((BOUNDARY, "the dependence ran to ±1"), (FAILED, "the fit didn't converge")):
            if counts[status]:
                faults.append(f"at treatment {curve.treatment:g}, {words} at {counts[status]} of {len(curve.status)}")
                total += counts[status]
    message = "Every fit converged, with the dependence inside ±1."
    if faults:
        message = (
            f"Grid points with a doubtful fit: {'; '.join(faults)}. The `fit` column of `distributions` marks them, "
            "and their bands come from their neighbours. "
        ) + (
            "Many of them mean a weak instrument, too many covariates, or a failure of copula invariance: don't "
            "rely on the mean effect then."
            if warn
            else "They are few, or lie in thin tails beyond the `quantiles`."
        )
    return Check.verdict("boundary_fit", subject, warn=warn, value=total, message=message)


def _sparse_tails(subject: str, fits: Identification, curves: list[Curve], quantiles: Floats) -> Check:
    total, reached = 0, []
    for curve in curves:
        sparse = curve.status == SPARSE
        total += int(sparse.sum())
        if (sparse & _central(curve, quantiles)).any():
            reached.append(f"{curve.treatment:g}")
    message = f"{total} points of the refined grid have too few units on one side for a fit of their own"
    if reached:
        remedy = "Use fewer covariates, or read" if fits.sample.names else "Read"
        message += (
            f", and at treatment {', '.join(reached)} they reach into the `quantiles`. They keep the slopes and the "
            f"dependence of a point nearer the middle, and their bands are wide. {remedy} only the central quantiles."
        )
    else:
        message += "; all lie beyond the `quantiles`."
    return Check.verdict("sparse_tails", subject, warn=bool(reached), value=total, message=message)
