"""From distances and scores to every table and check of the design, holding few δ's scores at a time."""

from collections import defaultdict
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from dagster_quasi.estimation.boundary.density import density_jump
from dagster_quasi.estimation.boundary.fit import Boundary
from dagster_quasi.estimation.errors import InputError, NotEstimable
from dagster_quasi.estimation.plots import Plot
from dagster_quasi.estimation.qps import balance, bins, checks, comparisons, frontier_checks
from dagster_quasi.estimation.qps.comparisons import Comparison
from dagster_quasi.estimation.qps.compliers import complier_rows
from dagster_quasi.estimation.qps.estimates import Estimate, adjust_p_values, choose_headline, estimate, is_small
from dagster_quasi.estimation.qps.figures import qps_figures
from dagster_quasi.estimation.qps.frontier_figures import frontier_sample
from dagster_quasi.estimation.qps.heterogeneity import heterogeneity_test, subgroups_check
from dagster_quasi.estimation.qps.methods import REDUCED, BoundaryMethod, Method, Regression, paper_methods
from dagster_quasi.estimation.qps.policies import reduced_form, value_policy
from dagster_quasi.estimation.qps.robustness import robustness_rows
from dagster_quasi.estimation.qps.sample import Ball, StudySample, between
from dagster_quasi.estimation.qps.specification import BOUNDARY, CORRECTED, FACET, PAPER, RANDOMIZED
from dagster_quasi.estimation.qps.tables import assemble
from dagster_quasi.estimation.results import Check, Result


@dataclass(frozen=True, kw_only=True, eq=False)
class QPSResult(Result):
    """Tables `estimates`, `tests`, `robustness`, `compliers`, `boundary_bins` and `frontier_sample`.

    If asked for, it has `balance` and `policies`; from `qps_effects`, also `distances`, `scores` and `decisions`.
    """

    selected_delta: float
    scales: Mapping[str, float]

    def figures(self) -> list[Plot]:
        return list(qps_figures(self.tables))


def analyse(sample: StudySample, ball_at: Callable[[float], Ball]) -> QPSResult:
    """Estimate and test. `ball_at` must give the scores at each δ, and at `MANIPULATION_DELTA`."""
    work = _Analysis(sample)
    selected = work.add_paper(ball_at)
    headlines = work.add_headlines(selected)
    work.add_parts(headlines, selected, ball_at)
    work.add_balance(headlines)
    work.add_manipulation(headlines, selected, ball_at(frontier_checks.MANIPULATION_DELTA))
    work.add_policies(headlines)
    tables: dict[str, pd.DataFrame] = assemble(work.rows, sample.specification)
    tables["frontier_sample"] = frontier_sample(sample, selected)
    scales = dict(sample.specification.scales)
    return QPSResult(tables=tables, checks=tuple(work.checks), selected_delta=selected.delta, scales=scales)


class _Analysis:
    """The rows and checks so far."""

    def __init__(self, sample: StudySample) -> None:
        self.sample, self.names = sample, sample.specification
        self.whole = comparisons.whole_study(sample)
        self.splits = {name: comparisons.subgroup_levels(sample, name) for name in self.names.subgroups}
        self.rows: dict[str, list[dict[str, Any]]] = defaultdict(list)
        self.checks: list[Check] = []
        self.methods: dict[str, Method] = {}  # those that could be a headline
        if between(sample.probability).any():
            self.methods[RANDOMIZED] = Regression(sample, RANDOMIZED)
        elif self.names.headline == RANDOMIZED:
            raise InputError(f"headline: {RANDOMIZED} needs a random rule, and this one is 0 or 1 for every unit.")
        self.boundary = BoundaryMethod(sample)
        if sample.distances.unit or RANDOMIZED not in self.methods:
            self.methods[BOUNDARY] = self.boundary
        self.candidates: dict[str, dict[str, Estimate]] = defaultdict(dict)  # by outcome and method
        self.on_frontier: dict[float, Check] = {}
        self.unscored: dict[float, int] = {}
        self.corrected_balance: balance.Balance | None = None

    def _estimates(self, methods: Iterable[Method], comparison: Comparison) -> list[Estimate]:
        found = [estimate(method, comparison, outcome) for method in methods for outcome in self.names.outcomes]
        self.rows["estimates"] += [each.row for each in found]
        return found

    def _consider(self, found: Iterable[Estimate]) -> None:
        for each in found:
            self.candidates[each.outcome][each.method.name] = each

    def add_paper(self, ball_at: Callable[[float], Ball]) -> Ball:
        """Add Narita and Yata's rows at every δ, and return the selected δ's scores."""
        sample, selected = self.sample, None
        self._estimates([Regression(sample, "ols"), everyone := Regression(sample, "iv")], self.whole)
        self.rows["balance"] += balance.plain_rows(everyone, self.whole)
        for delta in sorted(self.names.deltas):
            ball = ball_at(delta)
            self.unscored[delta] = int(np.isnan(ball.score).sum())
            self.on_frontier[delta] = frontier_checks.frontier_check(sample, ball)
            paper, corrected, _ = methods = paper_methods(sample, ball)
            found = self._estimates(methods, self.whole)
            for each in found if self.on_frontier[delta].status == "warn" else ():
                if each.effect and each.method is not corrected:
                    each.note("The frontier is small, so the interval may be too short.")
            tested = None
            if self.names.balance:
                rows = balance.plain_rows(replace(paper, trim=0.0) if paper.trim else paper, self.whole)
                tested = balance.Balance.of(corrected, self.whole)
                tested.add_to(rows, "corrected")
                self.rows["balance"] += rows
                self.rows["tests"].append(tested.test)
            if selected is None or is_small(delta, len(ball.score) - self.unscored[delta]):
                selected, self.corrected_balance = ball, tested
                self.methods |= {PAPER: paper, CORRECTED: corrected}
                self._consider(found)
        assert selected is not None
        return selected

    def add_headlines(self, selected: Ball) -> list[Estimate]:
        sample, names, headlines = self.sample, self.names, []
        self._consider(self._estimates([each for each in self.methods.values() if each.delta is None], self.whole))
        for outcome, candidates in self.candidates.items():
            headline, values = choose_headline(names.headline, candidates), sample.column(outcome, "outcomes")
            headline.row["selected"] = True
            headlines.append(headline)
            fell_back = names.headline == BOUNDARY and headline.method.name == PAPER
            self.checks.append(checks.losses(headline, values))
            self.checks += checks.headline_checks(headline, candidates.get(BOUNDARY) if fell_back else None)
            self.checks.append(balance.attrition_check(self._tester(headline), self.whole, outcome, np.isnan(values)))
            if headline.effect and headline.method.name == RANDOMIZED:
                self.checks.append(checks.size_check(headline, values, None))
            if (at_boundary := candidates.get(BOUNDARY)) and at_boundary.effect:
                self._describe_boundary(at_boundary, values, is_headline=at_boundary is headline)
            if headline.effect and not self.rows["compliers"]:
                self.rows["compliers"] += complier_rows(headline, self._fit_of(headline, values))
        adjust_p_values(sample, headlines)
        self.checks += checks.cluster_checks(sample, [each.effect for each in headlines if each.effect])
        by_paper = any(each.method.delta is not None for each in headlines)
        for delta, check in self.on_frontier.items():
            self.checks.append(check if by_paper and delta == selected.delta else checks.as_note(check))
        unscored = frontier_checks.unscored_check(self.unscored, len(selected.score))
        self.checks.append(unscored if by_paper else checks.as_note(unscored))
        if sample.distances.unit:
            self.checks.append(checks.distances_check(sample, sum(len(side.rows) for side in self.boundary.sides)))
        return headlines

    def _fit_of(self, found: Estimate, values: np.ndarray) -> Boundary | None:
        return self.boundary.fit(found.comparison, values, controlled=True) if found.method is self.boundary else None

    def _tester(self, headline: Estimate) -> Method:
        """The paper's estimator is biased wherever a variable slopes, so its tests use the corrected one."""
        return headline.method if headline.method.delta is None else self.methods[CORRECTED]

    def _describe_boundary(self, found: Estimate, values: np.ndarray, *, is_headline: bool) -> None:
        boundary, effect = self._fit_of(found, values), found.effect
        assert boundary is not None and effect is not None and effect.windows is not None
        verdicts = [checks.heap_check(found, values, boundary)]
        if is_headline:
            verdicts.append(checks.size_check(found, values, boundary))
        if "second_distance" in self.sample.distances.table.column_names:
            verdicts.append(checks.distance_choice(found, values, BoundaryMethod(self.sample, "second_distance")))
        self.checks += verdicts if is_headline else map(checks.as_note, verdicts)
        self.rows["robustness"] += robustness_rows(found, values, boundary)
        first = not self.rows["boundary_bins"]
        self._add_bins(bins.mean_bins(boundary, effect.windows, values), found.outcome, "outcome")
        if first:
            treated = bins.mean_bins(boundary, effect.windows, self.whole.treatment)
            self._add_bins(treated, self.names.treatment, "treatment")

    def _add_bins(self, rows: Iterable[dict[str, Any]], variable: str, role: str) -> None:
        taken = [*self.names.outcomes, *([self.names.treatment] if role == bins.DENSITY else [])]
        name = f"{variable} ({role})" if role != "outcome" and variable in taken else variable
        labels = {"variable": name, "role": role, "unit": self.sample.distances.unit}
        self.rows["boundary_bins"] += [row | labels for row in rows]

    def add_parts(self, headlines: Sequence[Estimate], selected: Ball, ball_at: Callable[[float], Ball]) -> None:
        """Add each pair of arms and each subgroup, with the tests of their equality."""
        sample = self.sample
        splits = {name: list(comparisons.subgroups(self.whole, name, *split)) for name, split in self.splits.items()}
        parts: list[Comparison] = []
        for name, members in [(None, comparisons.pairs_of_arms(sample, self.whole)), *splits.items()]:
            groups: dict[str, list[Estimate]] = defaultdict(list)
            for part in members:
                methods = [method for each, method in self.methods.items() if each in part.methods]
                found = self._estimates(methods, part)
                parts += [part] if PAPER in part.methods else []
                for headline in headlines:
                    own = {each.method.name: each for each in found if each.outcome == headline.outcome}
                    if like := own.get(headline.method.name) or own.get(part.methods[0]):
                        self._note_size(like)
                        groups[headline.outcome].append(like)
            if name or self.whole.strata:
                self.rows["tests"] += [heterogeneity_test(name or "arm", each) for each in groups.values()]
            if name:
                formed = [each for headline in headlines if headline.effect for each in groups[headline.outcome]]
                unplaced = 0 if name == FACET else int((self.splits[name][0] < 0).sum())
                self.checks.append(subgroups_check(name, formed, unplaced))
        for delta in self.names.deltas if parts else ():
            if delta != selected.delta:
                methods = list(paper_methods(sample, ball_at(delta))[:2])
                for part in parts:
                    self._estimates(methods, part)

    def _note_size(self, found: Estimate) -> None:
        if found.effect and found.row["n"] < 3 * checks.LEAST_IN_ARM:
            found.note("It rests on few units, so the interval may be too short.")

    def add_balance(self, headlines: Sequence[Estimate]) -> None:
        if not self.corrected_balance:
            return
        everyone = [row for row in self.rows["balance"] if row["delta"] is None]
        tested = {CORRECTED: self.corrected_balance}
        for name, prefix in ((BOUNDARY, "boundary"), (RANDOMIZED, "probability")):
            if name in self.methods:
                tested[name] = balance.Balance.of(self.methods[name], self.whole)
                tested[name].add_to(everyone, prefix)
        leading = self._tester(next((each for each in headlines if each.effect), headlines[0])).name
        shown = tested[leading] if leading != CORRECTED else tested.get(BOUNDARY) or tested[RANDOMIZED]
        self.rows["tests"].insert(0, shown.test)
        self.checks.append(tested[leading].check())

    def add_manipulation(self, headlines: Sequence[Estimate], selected: Ball, ball: Ball) -> None:
        used = {each.method.name for each in headlines}
        on_inputs = frontier_checks.input_checks(self.sample, ball, selected.wide_frontier | ball.wide_frontier)
        self.rows["tests"].append(test := frontier_checks.manipulation_test(self.sample, ball))
        verdict, bears = frontier_checks.manipulation_check(test, on_inputs), bool(used & {PAPER, CORRECTED})
        self.checks += on_inputs if bears else map(checks.as_note, on_inputs)
        try:
            sides = self.boundary.sides.where(self.whole.members)
            density = density_jump(sides)
        except NotEstimable:
            self.checks.append(verdict if bears else checks.as_note(verdict))
            return
        at_boundary, own_verdict = checks.density_test(density)
        self._add_bins(bins.density_bins(sides, density), bins.DENSITY, bins.DENSITY)
        # The test that goes with the headline has the plain name.
        if bears and BOUNDARY not in used:
            at_boundary["test"] = "boundary_manipulation"
            self.checks.append(verdict)
        else:
            test["test"] = "frontier_manipulation"
            self.checks.append(own_verdict if used != {RANDOMIZED} else checks.as_note(own_verdict))
        self.rows["tests"].insert(0, at_boundary)

    def add_policies(self, headlines: Sequence[Estimate]) -> None:
        reduced_forms = []
        for headline in headlines if self.names.policies else ():
            own = headline if headline.method.delta is None else self.candidates[headline.outcome].get(BOUNDARY)
            reduced_forms += [reduced_form(own)] if own and own.effect else []
            rows = self.rows["estimates"]
            reduced_forms += [row for row in rows if row["method"] == REDUCED and row["outcome"] == headline.outcome]
        for name in self.names.policies:
            rows, check = value_policy(self.sample, name, reduced_forms)
            self.rows["policies"] += rows
            self.checks.append(check)
