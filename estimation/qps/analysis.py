"""From distances and scores to every table and check of the design, holding few δ's scores at a time."""

from collections import defaultdict
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from dagster_quasi.estimation.errors import InputError
from dagster_quasi.estimation.frames import FACET
from dagster_quasi.estimation.plots import Plot
from dagster_quasi.estimation.qps import balance, checks, comparisons, frontier_checks
from dagster_quasi.estimation.qps.at_boundary import AtBoundary
from dagster_quasi.estimation.qps.comparisons import Comparison
from dagster_quasi.estimation.qps.compliers import complier_rows
from dagster_quasi.estimation.qps.estimates import Estimate, adjust_p_values, choose_headline, estimate, is_small
from dagster_quasi.estimation.qps.figures import qps_figures
from dagster_quasi.estimation.qps.frontier_figures import frontier_sample
from dagster_quasi.estimation.qps.heterogeneity import heterogeneity_test, subgroups_check
from dagster_quasi.estimation.qps.methods import REDUCED, BoundaryMethod, Method, Regression, paper_methods
from dagster_quasi.estimation.qps.policies import reduced_form, value_policy
from dagster_quasi.estimation.qps.sample import Ball, StudySample
from dagster_quasi.estimation.qps.specification import BOUNDARY, CORRECTED, PAPER, RANDOMIZED
from dagster_quasi.estimation.qps.tables import assemble
from dagster_quasi.estimation.results import Check, Result
from dagster_quasi.estimation.spill import release
from dagster_quasi.estimation.threads import meanwhile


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
    with meanwhile(work.examine_boundary, len(sample.recommended)) as pending:
        selected = work.add_paper(ball_at)
        on_inputs, frontier_test = work.examine_density(selected, ball_at(frontier_checks.MANIPULATION_DELTA))
        pictured = frontier_sample(sample, selected)
        at_boundary = pending()
    headlines = work.add_headlines(selected, at_boundary)
    work.add_parts(headlines, selected, ball_at)
    work.add_balance(headlines, at_boundary)
    work.add_manipulation(headlines, on_inputs, frontier_test, at_boundary)
    work.add_policies(headlines)
    release()
    tables = assemble(work.rows, sample.specification) | {"frontier_sample": pictured}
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
        if self.whole.random:
            self.methods[RANDOMIZED] = Regression(sample, RANDOMIZED)
        elif self.names.headline == RANDOMIZED:
            raise InputError(f"headline: {RANDOMIZED} needs a random rule, and this one is 0 or 1 for every unit.")
        self.boundary = BoundaryMethod(sample)
        self._has_boundary = bool(sample.distances.unit) or RANDOMIZED not in self.methods
        if self._has_boundary:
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

    def examine_boundary(self) -> AtBoundary | None:
        """It changes nothing here, so it can run beside `add_paper`."""
        return AtBoundary(self.boundary, self.whole) if self._has_boundary else None

    def examine_density(self, selected: Ball, ball: Ball) -> tuple[list[Check], dict[str, Any]]:
        on_inputs = frontier_checks.input_checks(self.sample, ball, selected.wide_frontier | ball.wide_frontier)
        return on_inputs, frontier_checks.manipulation_test(self.sample, ball)

    def _add_benchmarks(self) -> None:
        self._estimates([Regression(self.sample, "ols")], self.whole)
        self._estimates([everyone := Regression(self.sample, "iv")], self.whole)
        self.rows["balance"] += balance.plain_rows(everyone, self.whole)

    def add_paper(self, ball_at: Callable[[float], Ball]) -> Ball:
        """Add Narita and Yata's rows at every δ, and return the selected δ's scores."""
        selected = None
        self._add_benchmarks()
        for delta in sorted(self.names.deltas):
            selected = self._add_delta(ball_at(delta), first=selected is None) or selected
        assert selected is not None
        return selected

    def _add_delta(self, ball: Ball, *, first: bool) -> Ball | None:
        """Return the ball if it is the best so far. Only then is anything kept that has a number for each unit."""
        sample, delta = self.sample, ball.delta
        self.unscored[delta] = int(np.count_nonzero(ball.unscored))
        self.on_frontier[delta] = frontier_checks.frontier_check(sample, ball)
        chosen = first or is_small(delta, len(ball.score) - self.unscored[delta])

        def add(method: Regression, *, note: bool) -> None:
            found = self._estimates([method], self.whole)
            for each in found:
                if each.effect and note:
                    each.note("The frontier is small, so the interval may be too short.")
            self._consider(found if chosen else ())

        paper, corrected, reduced = paper_methods(sample, ball)
        small = self.on_frontier[delta].status == "warn"
        add(paper, note=small)
        rows = balance.plain_rows(Regression(sample, PAPER, ball) if paper.trim else paper, self.whole)
        add(reduced, note=small)
        reduced.forget()
        add(corrected, note=False)
        tested = balance.Balance.of(corrected, self.whole) if self.names.balance else None
        corrected.forget()
        if tested:
            tested.add_to(rows, "corrected")
            self.rows["balance"] += rows
            self.rows["tests"].append(tested.test)
        if chosen:
            self.corrected_balance = tested
            self.methods |= {PAPER: paper, CORRECTED: corrected}
        return ball if chosen else None

    def add_headlines(self, selected: Ball, at_boundary: AtBoundary | None) -> list[Estimate]:
        sample, names, headlines = self.sample, self.names, []
        if RANDOMIZED in self.methods:
            self._consider(self._estimates([self.methods[RANDOMIZED]], self.whole))
        if at_boundary:
            self._consider(at_boundary.estimates)
            self.rows["estimates"] += [each.row for each in at_boundary.estimates]
            self.rows["robustness"], self.rows["boundary_bins"] = at_boundary.robustness, at_boundary.bins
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
            if at_boundary and headline.effect and headline.method is self.boundary:
                self.checks += [*at_boundary.verdicts[outcome], at_boundary.sizes[outcome]]
                self.rows["compliers"] = self.rows["compliers"] or at_boundary.compliers
            else:
                self.checks += map(checks.as_note, at_boundary.verdicts.get(outcome, ()) if at_boundary else ())
                if headline.effect and not self.rows["compliers"]:
                    self.rows["compliers"] += complier_rows(headline, None)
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

    def _tester(self, headline: Estimate) -> Method:
        """The paper's estimator is biased wherever a variable slopes, so its tests use the corrected one."""
        return headline.method if headline.method.delta is None else self.methods[CORRECTED]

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

    def add_balance(self, headlines: Sequence[Estimate], at_boundary: AtBoundary | None) -> None:
        if not self.corrected_balance:
            return
        everyone = [row for row in self.rows["balance"] if row["delta"] is None]
        tested = {CORRECTED: self.corrected_balance}
        if at_boundary and at_boundary.balance:
            tested[BOUNDARY] = at_boundary.balance
            tested[BOUNDARY].add_to(everyone, "boundary")
        if RANDOMIZED in self.methods:
            tested[RANDOMIZED] = balance.Balance.of(self.methods[RANDOMIZED], self.whole)
            tested[RANDOMIZED].add_to(everyone, "probability")
        leading = self._tester(next((each for each in headlines if each.effect), headlines[0])).name
        shown = tested[leading] if leading != CORRECTED else tested.get(BOUNDARY) or tested[RANDOMIZED]
        self.rows["tests"].insert(0, shown.test)
        self.checks.append(tested[leading].check())

    def add_manipulation(
        self,
        headlines: Sequence[Estimate],
        on_inputs: list[Check],
        test: dict[str, Any],
        at_boundary: AtBoundary | None,
    ) -> None:
        used = {each.method.name for each in headlines}
        verdict, bears = frontier_checks.manipulation_check(test, on_inputs), bool(used & {PAPER, CORRECTED})
        self.checks += on_inputs if bears else map(checks.as_note, on_inputs)
        self.rows["tests"].append(test)
        if at_boundary and at_boundary.manipulation:
            own_test, own_verdict = at_boundary.manipulation
            self.rows["tests"].insert(0, own_test)
            # The test that goes with the headline has the plain name.
            if bears and BOUNDARY not in used:
                own_test["test"] = "boundary_manipulation"
            else:
                test["test"], verdict, bears = "frontier_manipulation", own_verdict, used != {RANDOMIZED}
        self.checks.append(verdict if bears else checks.as_note(verdict))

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
