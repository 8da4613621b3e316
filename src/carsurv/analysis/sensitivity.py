"""A primary result in other analysis sets, by other tests, and if leaving early was harmful."""

import bisect
import math
from collections.abc import Callable, Iterator
from dataclasses import asdict, replace
from functools import cache

import numpy as np

from carsurv.analysis.comparisons import Decisions, PlannedComparison
from carsurv.analysis.contrast import Contrast
from carsurv.analysis.plan import good_side, of_set
from carsurv.analysis.records import MAIN_SET, Imputed, Record, Sensitivity, TippingPoint
from carsurv.analysis.testing import reported_estimate, run_once
from carsurv.analysis.validity import Advice
from carsurv.common.errors import InputError, argument_mistake
from carsurv.common.notes import concerning
from carsurv.data.patients.calendar import read_entry
from carsurv.inference.imputation import IMPUTATIONS, Imputations, why_not_imputed
from carsurv.inference.result import normal_pvalue
from carsurv.inference.testing.test import Test
from carsurv.numerics.arrays import Floats
from carsurv.numerics.streams import Stream

_SHOWN = 1, 1.25, 1.5, 2, 3, 5, 10, 20, 100
# Between two of those, the tipping point is sought among these.
_SOUGHT = [k / 100 for k in (*range(100, 200, 5), *range(200, 1000, 10), *range(1000, 10_001, 100))]


def _analysis_sets(planned: PlannedComparison) -> Iterator[tuple[str, Contrast]]:
    contrast = planned.contrast
    for name, conditions in contrast.plan.sets.items():
        with of_set(name), concerning(planned.scope):
            table = contrast.table.meeting(conditions)
            if not len((within := replace(contrast, table=table)).rows()):
                raise InputError("none of the patients who are compared is in it")
        yield name, within


def _other_tests(planned: PlannedComparison) -> Iterator[tuple[Contrast, str, Test]]:
    """Those that a saved plan would name, on the same patients."""
    endpoint, arm = planned.endpoint, planned.contrast.arm
    listed = endpoint.plan.listed(endpoint.tests, endpoint.advice.primary)
    others = {name: test for name, test in listed.items() if name != planned.method}
    contrast = endpoint.contrasts[arm - 1]
    if others and planned.hypothesis and planned.hypothesis.where:
        contrast = replace(contrast, table=contrast.table.meeting(planned.hypothesis.where))
    return ((contrast, name, test) for name, test in others.items())


def _rows(planned: PlannedComparison, decisions: Decisions) -> Iterator[Sensitivity]:
    own, look = (planned.method, planned.test), decisions[planned].deciding_look
    # A test that took more resamples near a decision has the same p-value here.
    resamples = {(c.contrast, c.method): d.result.resamples for c, d in decisions.items()}
    analyses = [(MAIN_SET, planned.contrast, *own)]
    analyses += [(name, contrast, *own) for name, contrast in _analysis_sets(planned)]
    analyses += [(MAIN_SET, *other) for other in _other_tests(planned)]
    for name, whole, method, test in analyses:
        contrast, tests = whole.up_to_look(look), {method: test}
        [result] = run_once(contrast, tests, resamples.get((whole, method))).values()
        result = Advice([contrast], tests).judged(contrast, method, result)
        result = planned.with_estimate(result, contrast) if method == planned.method else result
        events = contrast.events_of(contrast.rows_of(test))
        yield Sensitivity(**asdict(result), set=name, test=method, events=events, look=look)


def _ends_of_follow_up(contrast: Contrast) -> Floats:
    """Each patient's time at the cut of the data; NaN if their entry is not known."""
    if calendar := contrast.calendar:
        return calendar.looks[-1] - calendar.origin
    entry = read_entry(contrast.table)
    return np.fmax.reduce(entry + contrast.table.time) - entry


def _least_not_rejected(rejects: Callable[[float], bool]) -> float | None:
    if (above := next((delta for delta in _SHOWN if not rejects(delta)), None)) is None:
        return None
    below = max((delta for delta in _SHOWN if delta < above), default=0)
    between = [delta for delta in _SOUGHT if below < delta <= above]
    return between[bisect.bisect_left(between, True, key=lambda delta: not rejects(delta))]


def _tipping_point(planned: PlannedComparison, primary: Sensitivity, alpha: float) -> TippingPoint:
    """A p-value rejects if it is at most `alpha`."""
    contrast, test = planned.contrast.up_to_look(primary.look), planned.test
    plan, rows, side = contrast.plan, contrast.rows_of(test), contrast.plan.alternative
    comparison, left = contrast.comparison(rows), contrast.left_early[rows]
    ends, stream = _ends_of_follow_up(contrast)[rows], Stream.named(plan.seed, "imputations")
    imputations = Imputations(comparison, test, left, ends, stream)
    estimator = planned.estimator or test
    estimand = None if primary.estimate_failure else estimator.statistic.estimand
    # A result for more events on treatment is put at risk by a lower hazard, not a higher.
    is_for_more = good_side(side, plan.planned_hazard_ratio, test) == "greater"
    if side == "two-sided" and primary.pvalue <= alpha:
        is_for_more = primary.statistic > 0

    @cache
    def imputed(strength: float) -> Imputed:
        delta = 1 / strength if is_for_more else float(strength)
        found = imputations.combined(delta, estimator if estimand else None, 1 - plan.confidence)
        pvalue = float(normal_pvalue(np.array(found.statistic), side))
        rejects = pvalue <= alpha and (found.statistic > 0) == is_for_more
        estimate, lower, upper = reported_estimate(estimand, np.array(found[1:4]))
        is_lacking = estimand and math.isnan(found.estimate)
        why = "some imputation has no finite estimate or limit" if is_lacking else None
        name = estimand.name if estimand else None
        return Imputed(
            delta, found.statistic, pvalue, rejects, name, estimate, lower, upper, why, found.failed
        )

    tipping = _least_not_rejected(lambda strength: imputed(strength).rejects)
    strengths = sorted({*_SHOWN, tipping or 1})
    treated = int((left & comparison.treated[0]).sum())
    return TippingPoint(
        delta=tipping and imputed(tipping).delta,
        alpha=alpha,
        look=primary.look,
        imputations=IMPUTATIONS,
        control_dropouts=int(left.sum()) - treated,
        treated_dropouts=treated,
        rows=[*map(imputed, strengths)],
    )


def require_imputable(planned: PlannedComparison) -> None:
    is_asked = planned.contrast.plan.tipping_point and planned.is_primary
    if is_asked and (why := why_not_imputed(planned.test)):
        advice = "name another primary test, such as logrank(flexible=true) or logrank_design"
        raise argument_mistake(f"{planned.method} {why}; {advice}", "tipping_point")


def sensitivity_records(planned: PlannedComparison, decisions: Decisions) -> Iterator[Record]:
    """At the look that decided it, or else at its latest."""
    plan = planned.contrast.plan
    if not (planned.is_primary and (plan.sets or plan.tipping_point)):
        return
    primary, *others = _rows(planned, decisions)
    for row in (primary, *others):
        where = "" if row.set == MAIN_SET else row.set
        yield Record("sensitivity", row, where=where, method=row.test, look=row.look)
    if plan.tipping_point and not primary.failure:
        nominal_alpha = decisions[planned].nominal_alpha
        assert nominal_alpha  # A primary comparison is in a family.
        try:
            found = _tipping_point(planned, primary, nominal_alpha())
        except InputError as error:
            raise argument_mistake(str(error), "tipping_point") from None
        yield Record("tipping_point", found, look=found.look)
