"""What a monitoring committee asks of a real trial, beyond whether it has crossed a bound.

Each function takes one hypothesis's track and course, as a batch of one.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np

from carsurv.analysis.plan import Plan, good_side
from carsurv.analysis.records import AfterStopping, LookResult
from carsurv.decisions.after_looks import Scale, Stopped, has_intervals
from carsurv.decisions.course import Course, Outcome
from carsurv.decisions.stopping import Track
from carsurv.inference.estimand import HAZARD_RATIO
from carsurv.inference.result import sides_of
from carsurv.inference.testing.looks import why_no_conditional_power
from carsurv.inference.testing.test import Test


def at_look(
    test: Test, track: Track, course: Course, k: int, plan: Plan, ratio: float | None
) -> dict[str, Any]:
    """Fields of a `LookResult`. `ratio` is the planned hazard ratio."""
    side, alphas, estimates = plan.alternative, course.alphas[:, k], track.results[k].estimates
    sides, time = sides_of(side), track.times[0, : k + 1].max()
    found = {"spent": sides * track.spending.spent(time, alphas[0] / sides) if alphas[0] else 0}
    estimand = test.statistic.estimand if has_intervals(test) else None
    if estimand:
        scale = Scale.of(test, track.z[:, k], estimates, plan.confidence)
        bounds = np.where(np.isfinite(course.bounds[:, k]), course.bounds[:, k], np.nan)
        effects = np.array([estimates["estimate"][0], *scale.repeated_interval(bounds)[:, 0]])
        keys = "estimate", "repeated_lower", "repeated_upper"
        found |= zip(keys, estimand.reported(effects), strict=True)
    has_crossed = (course.outcomes[0, : k + 1] == Outcome.CROSSED).any()
    # A trend to more events is hopeless if the event is bad, and promising if it is good.
    is_unclear = good_side(side, ratio, test) == "two-sided" and track.z[0, k] > 0
    if not (has_crossed or is_unclear or why_no_conditional_power(test)):
        found["conditional_power"] = track.conditional_power(k, side, alphas)[0]
        if ratio and estimand == HAZARD_RATIO:
            mean = (np.log(ratio) - test.null) * scale.slope
            found["conditional_power_planned"] = track.conditional_power(k, side, alphas, mean)[0]
    return {key: float(each) for key, each in found.items()} | {
        "estimand": estimand and estimand.name
    }


def ending(looks: Sequence[LookResult]) -> LookResult | None:
    """The look that has crossed, or else the final one."""
    crossed = (each for each in looks if each.crossed)
    return next(crossed, None) or next((e for e in looks if e.final and not e.failure), None)


def why_undefined(look: LookResult) -> str | None:
    """Why there is no stage-wise result at the look that is the `ending`."""
    if look.crossed_by:
        return "it crossed by looking back, which the stage-wise ordering does not cover"
    if look.too_close and not look.final:
        return "whether it has crossed is too close to call"
    return "it never held any alpha" if look.alpha == 0 else None


def after_stopping(
    test: Test, track: Track, course: Course, looks: Sequence[LookResult], plan: Plan
) -> AfterStopping | None:
    if (look := ending(looks)) is None or why_undefined(look):
        return None
    last = np.array([look.look - 1])
    stopped = Stopped(test, track, course.bounds, last, plan.alternative, plan.confidence)
    pvalue = float(stopped.pvalue()[0])
    if not (has_intervals(test) and (estimand := test.statistic.estimand)):
        return AfterStopping(look.look, pvalue, None, None, None, None)
    effects = np.array([stopped.effect_at(0.5)[0], *stopped.interval()[:, 0]])
    estimate, lower, upper = estimand.reported(effects).tolist()
    failure = "the test has no estimate at that look" if np.isnan(estimate) else None
    return AfterStopping(look.look, pvalue, estimand.name, estimate, lower, upper, failure)
