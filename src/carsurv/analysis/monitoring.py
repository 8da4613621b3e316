"""Setting a real trial's tests against their bounds at each look."""

from collections.abc import Iterator, Mapping, Sequence
from itertools import takewhile
from typing import NamedTuple

import numpy as np

from carsurv.analysis.batches import Batches
from carsurv.analysis.close_calls import Attempt, under_other_seeds, until_clear
from carsurv.analysis.cuts import Cuts
from carsurv.analysis.plan import Plan
from carsurv.analysis.records import LookResult
from carsurv.common.caller import argument
from carsurv.common.errors import argument_mistake
from carsurv.common.settings import number_text
from carsurv.decisions.course import Course, Outcome
from carsurv.decisions.family import Family
from carsurv.decisions.multiplicity import alpha_of_each
from carsurv.decisions.stopping import bound_as_hazard_ratio, bound_as_pvalue
from carsurv.inference.fits.two_groups import FURTHEST
from carsurv.inference.result import Failure, Result
from carsurv.inference.testing.looks import run_looks
from carsurv.inference.testing.test import Test
from carsurv.randomization.design import Design
from carsurv.reading.patients.cohort import Cohort

TestLooks = list[list[LookResult]]
"""One test's looks, for each comparison."""


class _AtLook(NamedTuple):
    result: Result
    patients: int
    resamples: int | None
    null: float


def _run(cuts: Cuts, batches: Batches, attempt: Attempt, plan: Plan) -> dict[str, list[_AtLook]]:
    found, batches = {}, batches.with_resamples(attempt.resamples)
    for trial, tests in batches.by_patients(attempt.tests):
        comparisons = list(cuts.comparisons(batches, trial))
        by_look = run_looks([[(each, tests)] for each in comparisons], [plan.alternative])
        for name, test in tests.items():
            resamples = attempt.resamples if test.resamples_under(batches.design) else None
            found[name] = [
                _AtLook(results[name], int(each.trials.included.sum()), resamples, test.null)
                for each, [results] in zip(comparisons, by_look, strict=True)
            ]
    return found


class Monitor:
    def __init__(self, cohorts: Sequence[Cohort], design: Design, plan: Plan) -> None:
        """There is a cohort for each comparison, and all have the same controls."""
        self._design, self._plan = design, plan
        self.cuts = first, *_ = [Cuts(cohort, plan) for cohort in cohorts]
        self._events = first.events_among(~first.whole.treated)
        self._events += sum(each.events_among(each.whole.treated) for each in self.cuts)
        self._shares = self._events / (plan.planned_events or 1)
        if plan.final:
            self._shares[-1] = 1
        interim = np.count_nonzero(self._shares < 1)
        if plan.futility and 1 < len(plan.futility.values) < interim:
            cause = f"give one value for all looks, or one for each of the {interim} interim ones"
            raise argument_mistake(cause, "futility")

    def _record(self, k: int, found: _AtLook, course: Course) -> LookResult:
        (result, patients, resamples, null), side = found, self._plan.alternative
        outcome, *others = course.outcomes[:, k]
        bound = np.where(result.failure, np.nan, course.bounds[0, k])
        log = result.sequential["log_hazard_ratio"][0]
        return LookResult(
            look=k + 1,
            date=self.cuts[0].calendar.texts[k],
            patients=patients,
            events=int(self._events[k]),
            final=bool(self._shares[k] >= 1),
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
        )

    def _decide(self, test: str, by_arm: Sequence[Sequence[_AtLook]]) -> TestLooks:
        results = [[under_other_seeds(each.result) for each in looks] for looks in by_arm]
        shares = np.tile(self._shares, (len(results[0][0].statistic), 1))
        family = Family(test, results, self._design.shares, self._plan.rule, shares)
        return [
            [
                self._record(k, each, family.course(self._plan.level, arm))
                for k, each in enumerate(its)
            ]
            for arm, its in enumerate(by_arm, 1)
        ]

    def looks(self, pairs: Sequence[Batches], tests: Mapping[str, Test]) -> dict[str, TestLooks]:
        """The `pairs` are those of each cut's `cohort`."""

        def run(attempt: Attempt, so_far: Mapping[str, TestLooks]) -> dict[str, TestLooks]:
            ran = [_run(*each, attempt, self._plan) for each in zip(self.cuts, pairs, strict=True)]
            found = {
                name: self._decide(name, [each[name] for each in ran]) for name in attempt.tests
            }
            # A look that was clear stays as it was reported, whatever the later ones need.
            for name in found.keys() & so_far.keys():
                for looks, before in zip(found[name], so_far[name], strict=True):
                    clear = [*takewhile(lambda look: not look.too_close, before)]
                    looks[: len(clear)] = clear
            return found

        def is_clear(by_arm: TestLooks) -> bool:
            return not any(look.too_close for looks in by_arm for look in looks)

        return until_clear(run, is_clear, tests, pairs, self._plan)

    def notes(self) -> Iterator[str]:
        plan, (side, alpha) = self._plan, self._plan.level
        each = alpha_of_each(plan.rule.multiplicity, alpha, len(self.cuts))
        sides = "two-sided" if side == "two-sided" else "one-sided"
        yield (
            f"Monitoring: {sides} at {number_text(100 * each)}%, with {plan.rule.spending} by "
            f"the share of {plan.planned_events:,} planned events. The bounds allow for the "
            "looks; the p-values and intervals do not."
        )
        if self._shares.max() < 1:
            yield f"The last look is an interim one. If it is not, add {argument('final', True)}."
