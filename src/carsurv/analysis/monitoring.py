"""Setting a real trial's tests against their bounds at each look."""

from collections.abc import Iterator, Mapping, Sequence
from itertools import takewhile
from typing import NamedTuple

import numpy as np

from carsurv.analysis.close_calls import Attempt, under_other_seeds, until_clear
from carsurv.analysis.plan import Plan
from carsurv.analysis.prepared import Member, Members, family_of
from carsurv.analysis.records import LookResult
from carsurv.common.caller import argument
from carsurv.common.errors import argument_mistake
from carsurv.common.settings import number_text
from carsurv.decisions.course import Course, Outcome
from carsurv.decisions.family import Family
from carsurv.decisions.stopping import bound_as_hazard_ratio, bound_as_pvalue
from carsurv.decisions.words import sides_text
from carsurv.inference.fits.two_groups import FURTHEST
from carsurv.inference.result import Failure, Result
from carsurv.inference.testing.looks import run_looks
from carsurv.inference.testing.test import Test
from carsurv.numerics.arrays import Floats


class Monitored(NamedTuple):
    """One test's family."""

    family: Family
    """Its first trial is the real one."""
    looks: list[list[LookResult]]
    """For each hypothesis, at every look of the trial."""


class _AtLook(NamedTuple):
    result: Result
    patients: int
    resamples: int | None
    null: float


def _run(member: Member, attempt: Attempt, plan: Plan) -> dict[str, list[_AtLook]]:
    found, batches = {}, member.batches.with_resamples(attempt.resamples)
    for trial, tests in batches.by_patients(member.own(attempt).tests):
        comparisons = list(member.trial.cuts[member.pair].comparisons(batches, trial))
        by_look = run_looks([[(each, tests)] for each in comparisons], [plan.alternative])
        for name, test in tests.items():
            resamples = attempt.resamples if test.resamples_under(batches.design) else None
            found[name] = [
                _AtLook(results[name], int(each.trials.included.sum()), resamples, test.null)
                for each, [results] in zip(comparisons, by_look, strict=True)
            ]
    return found


def _shares(name: str, member: Member, plan: Plan) -> Floats:
    hypothesis = member.hypothesis
    of_events = member.trial.events / (hypothesis.planned_events or 1)
    shares = hypothesis.shares(of_events, bool(plan.final))
    interim = np.count_nonzero(np.maximum.accumulate(shares) < 1)
    if hypothesis.futility and 1 < len(hypothesis.futility.values) < interim:
        cause = f"give one value for all looks, or one for each of the {interim} interim ones"
        keys = ("hypotheses", name, "futility") if plan.hypotheses else ("futility",)
        raise argument_mistake(cause, *keys)
    return shares


class Monitor:
    def __init__(self, members: Members, plan: Plan) -> None:
        self._members, self._plan = members, plan
        self._shares = [_shares(name, each, plan) for name, each in members.items()]
        self._passes_alpha = any(each.hypothesis.passes for each in members.values())

    def _record(self, h: int, k: int, found: _AtLook, course: Course) -> LookResult:
        (result, patients, resamples, null), side = found, self._plan.alternative
        trial, (outcome, *others) = list(self._members.values())[h].trial, course.outcomes[:, k]
        bound = np.where(result.failure, np.nan, course.bounds[0, k])
        log = result.sequential["log_hazard_ratio"][0]
        has_looked_back = course.evidence[0] < course.last[0] == k
        return LookResult(
            look=k + 1,
            date=trial.cuts[0].calendar.texts[k],
            patients=patients,
            events=int(trial.events[k]),
            final=bool(self._shares[h][k] >= 1),
            statistic=float(result.statistic[0]),
            pvalue=float(result.pvalue(side)[0]),
            hazard_ratio=float(np.exp(log * np.inf if abs(log) >= FURTHEST else log)),
            bound=float(bound[0]),
            bound_p=float(bound_as_pvalue(bound, side)[0]),
            bound_hazard_ratio=float(bound_as_hazard_ratio(bound, result, side, null)[0]),
            crossed=bool(outcome == Outcome.CROSSED),
            futile=bool(outcome == Outcome.FUTILE),
            failure=Failure(result.failure[0]).reason or None,
            resamples=resamples,
            too_close=any(each != outcome for each in others),
            alpha=float(course.alphas[0, k])
            if self._passes_alpha or self._plan.hypotheses
            else None,
            crossed_by=int(course.evidence[0]) + 1 if has_looked_back else None,
        )

    def _decide(self, test: str, found: Sequence[Sequence[_AtLook]]) -> Monitored:
        results = [[under_other_seeds(each.result) for each in looks] for looks in found]
        shares = [np.tile(each, (len(results[0][0].statistic), 1)) for each in self._shares]
        family = family_of(test, self._members, results, self._plan, shares)
        records = [
            [self._record(h, k, each, course) for k, each in enumerate(found[h])]
            for h, course in enumerate(family.courses(self._plan.level))
        ]
        return Monitored(family, records)

    def follow(self, tests: Mapping[str, Test]) -> dict[str, Monitored]:
        members = self._members.values()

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

        return until_clear(run, is_clear, tests, [each.batches for each in members], self._plan)

    def notes(self) -> Iterator[str]:
        plan, (side, alpha) = self._plan, self._plan.level
        if not plan.hypotheses:
            weight = (
                1 if self._passes_alpha else next(iter(self._members.values())).hypothesis.weight
            )
            yield (
                f"Monitoring: {sides_text(side)} at {number_text(100 * alpha * weight)}%, with "
                f"{plan.rule.spending} by the share of {plan.planned_events:,} planned events. The "
                "bounds allow for the looks; the p-values and intervals do not."
            )
        if any(each.max() < 1 for each in self._shares):
            yield f"The last look is an interim one. If it is not, add {argument('final', True)}."
