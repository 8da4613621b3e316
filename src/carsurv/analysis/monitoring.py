"""Setting a real trial's tests against their bounds at each look."""

import math
from collections.abc import Iterator, Mapping, Sequence
from itertools import takewhile
from typing import NamedTuple

import numpy as np

from carsurv.analysis import committee
from carsurv.analysis.close_calls import Attempt, under_other_seeds, until_clear
from carsurv.analysis.plan import Plan
from carsurv.analysis.prepared import Member, Members, family_of
from carsurv.analysis.ratios import why_withheld
from carsurv.analysis.records import AfterStopping, LookResult
from carsurv.analysis.tracks import TrackMaker
from carsurv.common.caller import argument
from carsurv.common.errors import listing
from carsurv.common.settings import number_text
from carsurv.common.text import joined
from carsurv.decisions.after_looks import has_intervals
from carsurv.decisions.course import Course, Outcome
from carsurv.decisions.family import Family
from carsurv.decisions.hypotheses import graph_of
from carsurv.decisions.stopping import bound_as_hazard_ratio, bound_as_pvalue
from carsurv.decisions.words import sides_text
from carsurv.inference.fits.two_groups import FURTHEST
from carsurv.inference.result import Failure, Result
from carsurv.inference.testing.looks import (
    FEWEST_AT_RISK,
    NOT_BY_EVENTS,
    run_looks,
    thin_at,
    why_no_conditional_power,
)
from carsurv.inference.testing.naming import text_of
from carsurv.inference.testing.test import Test


class Monitored(NamedTuple):
    """One test's family."""

    family: Family
    looks: list[list[LookResult]]
    """For each hypothesis, at every look of the trial."""
    tests: list[Test]
    too_close: list[bool]
    """For each hypothesis: another seed might change whether it is rejected."""
    after_stopping: Sequence[AfterStopping | None] = ()


class _AtLook(NamedTuple):
    result: Result
    patients: int
    resamples: int | None
    test: Test


def _run(member: Member, attempt: Attempt, plan: Plan) -> dict[str, list[_AtLook]]:
    found: dict[str, list[_AtLook]] = {}
    batches = member.batches.with_resamples(attempt.resamples)
    for trial, tests in batches.by_patients(member.own(attempt).tests):
        comparisons = list(member.trial.cuts[member.pair].comparisons(batches, trial))
        wanted = {name: t.with_estimates() if has_intervals(t) else t for name, t in tests.items()}
        every = [[(each, wanted)] for each in comparisons]
        by_look = run_looks(every, [plan.alternative], 1 - plan.confidence)
        for name, test in tests.items():
            resamples = attempt.resamples if test.resamples_under(batches.design) else None
            found[name] = []
            for each, [results] in zip(comparisons, by_look, strict=True):
                withheld = why_withheld(test.statistic, each, plan)
                result = results[name].without_estimates() if withheld else results[name]
                patients = int(each.trials.included.sum())
                found[name].append(_AtLook(result, patients, resamples, test))
    return found


class Monitor:
    def __init__(self, members: Members, plan: Plan) -> None:
        self._members, self._plan = members, plan
        graph = graph_of({name: each.hypothesis for name, each in members.items()})
        self._makers = [
            TrackMaker(name, each, plan, graph.weights_of(h))
            for h, (name, each) in enumerate(members.items())
        ]
        self._passes_alpha = any(each.hypothesis.passes for each in members.values())

    def _record(self, h: int, k: int, found: _AtLook, family: Family, others: Course) -> LookResult:
        (result, patients, resamples, test), side = found, self._plan.alternative
        (hypothesis, trial, *_), track = list(self._members.values())[h], family.tracks[h]
        course, ratio = family.courses(self._plan.level)[h], hypothesis.planned_hazard_ratio
        outcome = course.outcomes[0, k]
        bound = np.where(result.failure, np.nan, course.bounds[0, k])
        log = result.sequential["log_hazard_ratio"][0]
        has_looked_back = course.evidence[0] < course.last[0] == k
        return LookResult(
            look=k + 1,
            date=trial.cuts[0].calendar.texts[k],
            patients=patients,
            events=int(trial.events[k]),
            final=bool(track.shares[0, k] >= 1),
            statistic=float(result.statistic[0]),
            pvalue=float(result.pvalue(side)[0]),
            hazard_ratio=float(np.exp(log * np.inf if abs(log) >= FURTHEST else log)),
            bound=float(bound[0]),
            bound_p=float(bound_as_pvalue(bound, side)[0]),
            bound_hazard_ratio=float(
                bound_as_hazard_ratio(bound, result, track.towards(side), test.null)[0]
            ),
            crossed=bool(outcome == Outcome.CROSSED),
            futile=bool(outcome == Outcome.FUTILE),
            failure=Failure(result.failure[0]).reason or None,
            resamples=resamples,
            too_close=bool((others.outcomes[:, k] != outcome).any()),
            alpha=float(course.alphas[0, k])
            if self._passes_alpha or self._plan.hypotheses
            else None,
            crossed_by=int(course.evidence[0]) + 1 if has_looked_back else None,
            **committee.at_look(test, track, course, k, self._plan, ratio),
        )

    def _family(
        self, name: str, tests: Sequence[Test], results: Sequence[Sequence[Result]]
    ) -> Family:
        tracks = [*map(TrackMaker.track, self._makers, results, tests)]
        return family_of(name, self._members, results, self._plan, tracks)

    def _decide(self, test: str, found: Sequence[Sequence[_AtLook]]) -> Monitored:
        results, level = [[each.result for each in looks] for looks in found], self._plan.level
        tests = [looks[0].test for looks in found]
        family = other_seeds = self._family(test, tests, results)
        if any(each.resamples for looks in found for each in looks):
            extremes = [[*map(under_other_seeds, its)] for its in results]
            other_seeds = self._family(test, tests, extremes)
        records, too_close = [], []
        for h, (looks, others) in enumerate(zip(found, other_seeds.courses(level), strict=True)):
            records.append([self._record(h, k, e, family, others) for k, e in enumerate(looks)])
            endings = *family.courses(level)[h].ending, *others.ending
            too_close.append(len({each == Outcome.CROSSED for each in endings}) > 1)
        return Monitored(family, records, tests, too_close)

    def _ended(self, found: Monitored) -> Monitored:
        family, plan = found.family, self._plan
        for h, course in enumerate(family.courses(plan.level)):
            self._makers[h].check_course(family.test, family.tracks[h], course)
        ends = zip(found.tests, family.tracks, family.courses(plan.level), found.looks, strict=True)
        return found._replace(after_stopping=[committee.after_stopping(*e, plan) for e in ends])

    def follow(self, tests: Mapping[str, Test]) -> dict[str, Monitored]:
        members = self._members.values()
        for maker, member in zip(self._makers, members, strict=True):
            for name, test in tests.items():
                maker.check_test(text_of(member.test) if member.test else name, member.test or test)

        def run(attempt: Attempt, so_far: Mapping[str, Monitored]) -> dict[str, Monitored]:
            ran = [_run(each, attempt, self._plan) for each in members]
            found = {
                name: self._decide(name, [each[name] for each in ran]) for name in attempt.tests
            }
            # A look that was clear stays as it was reported, whatever the later ones need.
            for name in found.keys() & so_far.keys():
                for looks, before in zip(found[name].looks, so_far[name].looks, strict=True):
                    clear = [*takewhile(lambda look: not look.too_close, before)]
                    looks[: len(clear)] = clear
            return found

        def is_clear(found: Monitored) -> bool:
            return not any(look.too_close for looks in found.looks for look in looks)

        found = until_clear(run, is_clear, tests, [each.batches for each in members], self._plan)
        return {name: self._ended(each) for name, each in found.items()}

    def notes(self) -> Iterator[str]:
        plan, (side, alpha) = self._plan, self._plan.level
        if not plan.hypotheses:
            weight = (
                1 if self._passes_alpha else next(iter(self._members.values())).hypothesis.weight
            )
            yield (
                f"Monitoring: {sides_text(side)} at {number_text(100 * alpha * weight)}%, with "
                f"{plan.rule.spending} by the share of {plan.planned_events:,} planned events. The "
                "bounds allow for the looks; the p-values and intervals do not, unless they are "
                "repeated ones or those after stopping."
            )
        if any(each.shares.max() < 1 for each in self._makers):
            yield f"The last look is an interim one. If it is not, add {argument('final', True)}."

    def _named(self, h: int, found: Mapping[str, Monitored]) -> dict[str, Monitored]:
        """A hypothesis's own test goes by its text."""
        own = list(self._members.values())[h].test
        return {text_of(own) if own else name: each for name, each in found.items()}

    def notes_on(
        self, h: int, found: Mapping[str, Monitored], primary: str | None = None
    ) -> Iterator[str]:
        """Of one hypothesis: what was assumed, what is not given, and what to record."""
        found, maker = self._named(h, found), self._makers[h]
        for name, each in found.items():
            if (end := committee.ending(each.looks[h])) and (why := committee.why_undefined(end)):
                yield f"There is no result after stopping for {name}: {why}."
            for k in np.flatnonzero(each.family.courses(self._plan.level)[h].overruled[0]):
                yield (
                    f"On today's data {name} is past the bound of look {k + 1}. It was not at the "
                    "time, so that is no rejection."
                )
        if plugins := [name for name, each in found.items() if each.tests[h].statistic.is_plugin]:
            lacked = "repeated interval, and no estimate after stopping"
            yield f"A plug-in has no {lacked}: {listing(plugins)}."
        leading = found.get(primary or "") or next(iter(found.values()))
        if committee.ending(leading.looks[h]):
            return
        lacking = [name for name, each in found.items() if why_no_conditional_power(each.tests[h])]
        if lacking:
            yield f"There is no conditional power for {listing(lacking)}: {NOT_BY_EVENTS}."
        if len(lacking) < len(found) and list(self._members.values())[h].hypothesis.planned_events:
            events = joined((f"{each:,}" for each in maker.events_to_come[-1]), "or")
            yield f"Conditional power is that of crossing at {events} events."
            if maker.good_side(leading.tests[h]) == "two-sided":
                yield (
                    "It is for fewer events on treatment, and is left out where the trend is to "
                    f"more. To say which side is good, give {argument('planned_hazard_ratio')}."
                )
        track, side = leading.family.tracks[h], self._plan.alternative
        [bounds] = track.bounds(side, np.array([maker.lowest_alpha]), np.arange(1))
        if np.isfinite(bounds).any():
            used = ",".join(f"{each:.4f}" if np.isfinite(each) else "none" for each in bounds)
            how = (
                f"`used_bounds: [{used}]`"
                if self._plan.hypotheses
                else argument("used_bounds", used)
            )
            yield f"So that late events cannot move these bounds, give the next analysis {how}."

    def warnings_on(self, h: int, found: Mapping[str, Monitored]) -> Iterator[str]:
        member = list(self._members.values())[h]
        cuts = member.trial.cuts[member.pair]
        for name, each in self._named(h, found).items():
            time, looks = thin_at(each.tests[h]), each.looks[h]
            for k in (k for k, look in enumerate(looks) if time and math.isfinite(look.bound)):
                if (count := cuts.fewest_at_risk(k, time)) < FEWEST_AT_RISK:
                    few = f"At look {k + 1} an arm has only {count} at risk at {time:g}."
                    yield f"{few} With so few, {name} crosses its bound too often."
