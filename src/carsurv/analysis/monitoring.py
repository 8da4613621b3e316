"""Deciding a real trial's families of comparisons at its looks."""

import math
from collections.abc import Mapping, Sequence
from functools import cached_property
from itertools import takewhile
from typing import NamedTuple

import numpy as np

from carsurv.analysis.comparisons import ComparisonFamily, Decision, PlannedComparison, until_clear
from carsurv.analysis.contrast import Contrast
from carsurv.analysis.records import LookResult
from carsurv.analysis.sequential import (
    MonitoredComparison,
    after_stopping,
    at_look,
    ending,
    why_undefined,
)
from carsurv.analysis.testing import run_once, under_other_seeds, why_withheld
from carsurv.common.errors import argument, listing
from carsurv.common.notes import concerning, note, warn
from carsurv.common.settings import number_text
from carsurv.common.text import joined
from carsurv.decisions.after_looks import has_intervals
from carsurv.decisions.family import Family, Outcome, SequentialResult
from carsurv.decisions.hypotheses import graph_of, sides_text
from carsurv.decisions.stopping import bound_as_hazard_ratio, bound_as_pvalue, bound_rows
from carsurv.inference.fits.two_groups import FURTHEST
from carsurv.inference.result import Failure, Result
from carsurv.inference.testing.running import (
    FEWEST_AT_RISK,
    NOT_BY_EVENTS,
    run_looks,
    thin_at,
    why_no_conditional_power,
)
from carsurv.inference.testing.test import Test
from carsurv.numerics.arrays import Floats


class _AtLook(NamedTuple):
    result: Result
    patients: int
    resamples: int | None


def _run(contrast: Contrast, tests: Mapping[str, Test], count: int) -> dict[str, list[_AtLook]]:
    plan, found = contrast.plan, {name: list[_AtLook]() for name in tests}
    for rows, alike in contrast.by_patients(tests):
        comparisons = list(contrast.comparisons_at_looks(rows, count))
        wanted = {name: t.with_estimates() if has_intervals(t) else t for name, t in alike.items()}
        every = [[(comparison, wanted)] for comparison in comparisons]
        by_look = run_looks(every, [plan.alternative], 1 - plan.confidence)
        for comparison, [results] in zip(comparisons, by_look, strict=True):
            for name, test in alike.items():
                withheld = why_withheld(test.statistic, comparison, plan)
                result = results[name].without_estimates() if withheld else results[name]
                resamples = count if test.resamples_under(contrast.design) else None
                found[name].append(
                    _AtLook(result, int(comparison.trials.included.sum()), resamples)
                )
    return found


class _Monitor:
    """One family, as it stands after the resamples that it has had so far."""

    def __init__(self, planned: ComparisonFamily) -> None:
        self._planned, self._plan, graph = planned, planned.plan, graph_of(planned.hypotheses)
        self.tests = [
            MonitoredComparison(c, graph.weights_of(h)) for h, c in enumerate(planned.members)
        ]
        self.passes_alpha = any(hypothesis.passes for hypothesis in planned.hypotheses.values())
        self.looks: list[list[LookResult]] = [[] for _ in self.tests]

    def _family(self, results: Sequence[Sequence[Result]]) -> Family:
        return self._planned.with_results(
            results, [*map(MonitoredComparison.sequential_test, self.tests, results)]
        )

    def _record(self, h: int, k: int, found: _AtLook, others: SequentialResult) -> LookResult:
        (result, patients, resamples), side = found, self._plan.alternative
        comparison = self.tests[h].comparison
        sequential = self.family.sequential_tests[h]
        decided = self.decided[h]
        assert comparison.hypothesis and comparison.contrast.calendar
        test, ratio = comparison.test, comparison.hypothesis.planned_hazard_ratio
        outcome = decided.outcomes[0, k]
        bound = np.where(result.failure, np.nan, decided.bounds[0, k])
        log = result.sequential["log_hazard_ratio"][0]
        has_looked_back = decided.evidence[0] < decided.last[0] == k
        return LookResult(
            look=k + 1,
            date=comparison.contrast.calendar.texts[k],
            patients=patients,
            events=int(self.tests[h].events[k]),
            final=bool(sequential.shares[0, k] >= 1),
            statistic=float(result.statistic[0]),
            pvalue=float(result.pvalue(side)[0]),
            hazard_ratio=float(np.exp(log * np.inf if abs(log) >= FURTHEST else log)),
            bound=float(bound[0]),
            bound_p=float(bound_as_pvalue(bound, side)[0]),
            bound_hazard_ratio=float(
                bound_as_hazard_ratio(bound, result, sequential.towards(side), test.null)[0]
            ),
            crossed=bool(outcome == Outcome.CROSSED),
            futile=bool(outcome == Outcome.FUTILE),
            failure=Failure(result.failure[0]).reason or None,
            resamples=resamples,
            too_close=bool((others.outcomes[:, k] != outcome).any()),
            alpha=float(decided.alphas[0, k])
            if self.passes_alpha or comparison.is_stated
            else None,
            crossed_by=int(decided.evidence[0]) + 1 if has_looked_back else None,
            **at_look(test, sequential, decided, k, self._plan, ratio),
        )

    def judge(self, found: Sequence[Sequence[_AtLook]]) -> bool:
        """Take each member's results at every look, and say whether all its outcomes are clear."""
        results = [[look.result for look in looks] for looks in found]
        self.family = other_seeds = self._family(results)
        self.decided = self.family.decide(self._plan.level)
        if any(look.resamples for looks in found for look in looks):
            other_seeds = self._family([[*map(under_other_seeds, own)] for own in results])
        self._by_other_seeds = other_seeds.decide(self._plan.level)
        for h, (looks, others) in enumerate(zip(found, self._by_other_seeds, strict=True)):
            # A look that was clear stays as it was reported, whatever the later ones need.
            clear = [*takewhile(lambda look: not look.too_close, self.looks[h])]
            later = range(len(clear), len(looks))
            self.looks[h] = [*clear, *(self._record(h, k, looks[k], others) for k in later)]
        return not any(look.too_close for looks in self.looks for look in looks)

    def decision(self, h: int) -> Decision:
        """A hypothesis is reported at the look that decided it, and any other at the latest."""
        monitored, plan, looks = self.tests[h], self._plan, self.looks[h]
        comparison = monitored.comparison
        sequential = self.family.sequential_tests[h]
        decided = self.decided[h]
        monitored.check_decisions(sequential, decided)
        shown, adjusted, bounds = looks[-1], None, []
        rejection = next((look for look in looks if look.crossed), None)
        k = (rejection.crossed_by or rejection.look) - 1 if rejection else decided.evidence[0]
        deciding = looks[-1] if looks[k].failure else looks[k]  # Its data may be too few to read.
        if comparison.is_stated:
            shown = deciding
            adjusted = float(self._adjusted[h])
            bounds = list(
                bound_rows(sequential, monitored.weights, plan.level, comparison.test.null)
            )
        contrast = comparison.contrast.up_to_look(shown.look)
        [result] = run_once(
            contrast, {comparison.method: comparison.test}, shown.resamples
        ).values()
        endings = *decided.ending, *self._by_other_seeds[h].ending
        too_close = len({ending == Outcome.CROSSED for ending in endings}) > 1

        def nominal_alpha() -> float:
            if not (rejection and rejection.crossed_by):
                return deciding.bound_p
            held = decided.alphas[:, rejection.look - 1]
            bound = sequential.bounds(plan.alternative, held, np.arange(1))[:, k]
            return float(bound_as_pvalue(bound, plan.alternative)[0])

        return Decision(
            result,
            contrast,
            adjusted_pvalue=adjusted,
            too_close=too_close,
            looks=looks,
            after_stopping=after_stopping(comparison.test, sequential, decided, looks, plan),
            is_open=bool(decided.is_open[0]),
            bounds=bounds,
            deciding_look=deciding.look,
            nominal_alpha=nominal_alpha,
        )

    @cached_property
    def _adjusted(self) -> Floats:
        return self.family.adjusted_at_looks(self._plan.level)[0]

    def note_level(self) -> None:
        plan, (side, alpha) = self._plan, self._plan.level
        if not plan.hypotheses:
            weight = 1 if self.passes_alpha else self.family.graph.weights[0]
            note(
                "monitoring",
                f"Monitoring: {sides_text(side)} at {number_text(100 * alpha * weight)}%, with "
                f"{plan.rule.spending} by the share of {plan.planned_events:,} planned events. The "
                "bounds allow for the looks; the p-values and intervals do not, unless they are "
                "repeated ones or those after stopping.",
            )
        if any(test.shares.max() < 1 for test in self.tests):
            way = f"If it is not, add {argument('final', True)}"
            note("interim", f"The last look is an interim one. {way}.")

    def note_course(self, h: int) -> None:
        comparison, looks = self.tests[h].comparison, self.looks[h]
        name, time = comparison.method, thin_at(comparison.test)
        if (end := ending(looks)) and (why := why_undefined(end)):
            note("not given", f"There is no result after stopping for {name}: {why}.")
        for k in np.flatnonzero(self.decided[h].overruled[0]).tolist():
            note(
                "overruled",
                f"On today's data {name} is past the bound of look {k + 1}. It was not at the "
                "time, so that is no rejection.",
            )
        for k in (k for k, look in enumerate(looks) if time and math.isfinite(look.bound)):
            if (count := comparison.contrast.fewest_at_risk(k, time)) < FEWEST_AT_RISK:
                few = f"At look {k + 1} an arm has only {count} at risk at {time:g}."
                warn("few at risk", f"{few} With so few, {name} crosses its bound too often.")

    def note_outlook(self, h: int, tests: Mapping[str, Test]) -> None:
        """Say what is not given, and what to record. `h` leads the `tests` of its contrast."""
        monitored, plan = self.tests[h], self._plan
        if plugins := [name for name, test in tests.items() if test.statistic.is_plugin]:
            lacked = "repeated interval, and no estimate after stopping"
            note("not given", f"A plug-in has no {lacked}: {listing(plugins)}.")
        if ending(self.looks[h]):
            return
        if lacking := [name for name, test in tests.items() if why_no_conditional_power(test)]:
            what = f"conditional power for {listing(lacking)}"
            note("not given", f"There is no {what}: {NOT_BY_EVENTS}.")
        hypothesis = self._planned.hypotheses[monitored.comparison.node]
        if len(lacking) < len(tests) and hypothesis.planned_events:
            events = joined((f"{events:,}" for events in monitored.events_to_come[-1]), "or")
            text = f"Conditional power is that of crossing at {events} events."
            if monitored.good_side == "two-sided":
                text += (
                    " It is for fewer events on treatment, and is left out where the trend is to "
                    f"more. To say which side is good, give {argument('planned_hazard_ratio')}."
                )
            note("conditional power", text)
        alphas = np.array([monitored.lowest_alpha])
        [bounds] = self.family.sequential_tests[h].bounds(plan.alternative, alphas, np.arange(1))
        if np.isfinite(bounds).any():
            used = ",".join(f"{bound:.4f}" if np.isfinite(bound) else "none" for bound in bounds)
            how = f"`used_bounds: [{used}]`" if plan.hypotheses else argument("used_bounds", used)
            why = "So that late events cannot move these bounds"
            note("used bounds", f"{why}, give the next analysis {how}.")


def decide_at_looks(families: Sequence[ComparisonFamily]) -> dict[PlannedComparison, Decision]:
    monitors, decisions = [*map(_Monitor, families)], {}
    until_clear(families, _run, lambda k, found: monitors[k].judge(found))
    for monitor in monitors:
        monitor.note_level()
        for h, comparison in enumerate(test.comparison for test in monitor.tests):
            decisions[comparison], endpoint = monitor.decision(h), comparison.endpoint
            with concerning(comparison.scope):
                monitor.note_course(h)
                if comparison.is_stated:
                    monitor.note_outlook(h, {comparison.method: comparison.test})
                elif comparison.method == (endpoint.advice.primary or next(iter(endpoint.tests))):
                    monitor.note_outlook(h, endpoint.tests)
    return decisions
