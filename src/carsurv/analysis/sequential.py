"""One comparison of a real trial at its looks, and what a monitoring committee asks of it.

A sequential test and its result here are one hypothesis's, as a batch of one.
"""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from carsurv.analysis.comparisons import PlannedComparison
from carsurv.analysis.plan import Plan, events_to_come, good_side
from carsurv.analysis.records import AfterStopping, LookResult
from carsurv.common.errors import InputError, argument, argument_mistake, counted
from carsurv.common.settings import number_text
from carsurv.decisions.after_looks import EffectScale, StoppedTrial, has_intervals
from carsurv.decisions.family import Outcome, SequentialResult
from carsurv.decisions.stopping import SequentialTest
from carsurv.inference.result import HAZARD_RATIO, Alternative, Result, sides_of
from carsurv.inference.testing.running import why_no_conditional_power
from carsurv.inference.testing.test import Test

# Late events must not make the final look of one that the trial went on from.
_NOT_YET_FINAL = 1 - 1e-9
# A bound that is copied from a table has three decimals.
_ROUNDING = 1.002


class MonitoredComparison:
    """One comparison at its looks, by what its plan says of those past and those to come."""

    def __init__(self, comparison: PlannedComparison, weights: Sequence[float]) -> None:
        """`weights` are the shares of alpha that it may come to hold, rising."""
        assert comparison.hypothesis
        self.comparison, self.test, self.weights = comparison, comparison.test, weights
        self._plan = plan = comparison.contrast.plan
        self._hypothesis = hypothesis = comparison.hypothesis
        self.events = events = np.array([look.event.sum() for look in comparison.contrast.at_looks])
        planned, used = hypothesis.planned_events or 1, hypothesis.used_bounds or ()
        of_events = events / planned
        recorded = slice(min(len(used), len(events) - 1))
        of_events[recorded] = of_events[recorded].clip(max=_NOT_YET_FINAL)
        self.shares = hypothesis.shares(of_events, bool(plan.final))
        own_looks = np.cumsum([hypothesis.is_tested_at(k) for k in range(len(events))])
        self.events_to_come = [
            events_to_come(planned, *look) for look in zip(own_looks, events, strict=True)
        ]
        self.lowest_alpha = plan.level[1] * min(weights, default=1)
        self._check(len(hypothesis.looks or ()) or int(own_looks[-1]))
        self._check_futility()

    def _mistake(self, key: str, cause: str) -> InputError:
        if name := self.comparison.scope.hypothesis:
            return argument_mistake(cause, "hypotheses", name, key, place=f"{name}: ")
        return argument_mistake(cause, key)

    def _check(self, own_looks: int) -> None:
        hypothesis, alpha = self._hypothesis, self._plan.level[1]
        interim = np.count_nonzero(np.maximum.accumulate(self.shares) < 1)
        if hypothesis.futility and 1 < len(hypothesis.futility.values) < interim:
            cause = f"give one value for all looks, or one for each of the {interim} interim ones"
            raise self._mistake("futility", cause)
        named = {
            "used_bounds": len(hypothesis.used_bounds or ()),
            "rejected_at": hypothesis.rejected_at,
        }
        for key, looks in named.items():
            if (looks or 0) > len(self.shares):
                raise self._mistake(key, f"the trial has had {counted(len(self.shares), 'look')}")
        if interim < len(self.shares) - 1 and not (
            self.comparison.is_stated or self._is_recomputed
        ):
            raise InputError(
                f"look {interim + 1} has all the planned events on today's data, which would make "
                "it the final one. If it was, leave out the later looks; if not, give the bounds "
                f"that the earlier ones used as {argument('used_bounds')}. To judge all the looks "
                f"on today's data, give {argument('earlier_looks', 'recomputed')}"
            )
        assert hypothesis.spending
        levels = [alpha, self.lowest_alpha]
        if why := hypothesis.spending.why_not_for(levels, own_looks, bool(hypothesis.looks)):
            raise self._mistake("spending", why)

    def _check_futility(self) -> None:
        futility, name, test = self._hypothesis.futility, self.comparison.method, self.test
        if futility and futility.conditional_power and (why := why_no_conditional_power(test)):
            raise self._mistake("futility", f"{name} {why}; give a rule by `z`")
        if futility and self.good_side == "two-sided":
            ways = f"{argument('planned_hazard_ratio')}, or a one-sided {argument('alternative')}"
            cause = f"a two-sided test does not say which side is good; give {ways}"
            raise self._mistake("futility", cause)

    @property
    def good_side(self) -> Alternative:
        return good_side(self._plan.alternative, self._hypothesis.planned_hazard_ratio, self.test)

    @property
    def _is_recomputed(self) -> bool:
        return self._plan.earlier_looks == "recomputed"

    def check_decisions(self, sequential: SequentialTest, decided: SequentialResult) -> None:
        """Late events can carry an earlier look over its bound, though the trial went on."""
        k, is_rejected = int(decided.last[0]), decided.ending[0] == Outcome.CROSSED
        if sequential.rejected_at is not None and not (is_rejected and k == sequential.rejected_at):
            raise self._mistake("rejected_at", "it had no alpha to spend at that look")
        is_stated = self._is_recomputed or sequential.rejected_at is not None
        if is_rejected and k < len(self.shares) - 1 and not is_stated:
            whose, if_it_did = self.comparison.method, "If it did, leave out the later looks"
            if self.comparison.is_stated:
                whose = f"the hypothesis {self.comparison.node}"
                if_it_did = f"If it did, give it `rejected_at: {k + 1}`"
            raise InputError(
                f"on today's data {whose} crosses its bound at look {k + 1}, yet the trial had a "
                f"later look. If it did not cross at the time, give "
                f"{argument('earlier_looks', 'went_on')}. {if_it_did}. To judge all the looks on "
                f"today's data, give {argument('earlier_looks', 'recomputed')}"
            )

    def sequential_test(self, results: Sequence[Result]) -> SequentialTest:
        hypothesis, trials = self._hypothesis, len(results[0].statistic)
        to_come = [np.divide(events, events[-1]).tolist() for events in self.events_to_come]
        sequential = hypothesis.sequential_test(results, np.tile(self.shares, (trials, 1)), to_come)
        latest, rejected_at = len(self.shares) - 1, hypothesis.rejected_at
        if rejected_at or self._plan.earlier_looks == "went_on":
            # The latest look is always judged on the data.
            earlier = rejected_at - 1 if rejected_at and rejected_at <= latest else None
            sequential = replace(sequential, on_record=latest, rejected_at=earlier)
        if self.good_side == "greater":
            sequential = replace(sequential, good_side="greater")
        if not hypothesis.used_bounds:
            return sequential
        bounds = np.array([bound or np.inf for bound in hypothesis.used_bounds])
        side, alpha = self._plan.alternative, self.lowest_alpha
        if (spent := sequential.spent_by(bounds, side)[0, -1]) > alpha * _ROUNDING:
            cause = (
                f"they spend {spent:.3g}, of {number_text(alpha)}; give each as a z, such as 2.96"
            )
            raise self._mistake("used_bounds", cause)
        return sequential.keeping(bounds, (side, alpha))


def at_look(
    test: Test,
    sequential: SequentialTest,
    decided: SequentialResult,
    k: int,
    plan: Plan,
    ratio: float | None,
) -> dict[str, Any]:
    """Fields of a `LookResult`. `ratio` is the planned hazard ratio."""
    side = plan.alternative
    alphas = decided.alphas[:, k]
    estimates = sequential.results[k].estimates
    sides, time = sides_of(side), sequential.times[0, : k + 1].max()
    found = {
        "spent": sides * sequential.spending.spent(time, alphas[0] / sides) if alphas[0] else 0
    }
    estimand = test.statistic.estimand if has_intervals(test) else None
    if estimand:
        scale = EffectScale.of(test, sequential.z[:, k], estimates, plan.confidence)
        bounds = np.where(np.isfinite(decided.bounds[:, k]), decided.bounds[:, k], np.nan)
        effects = np.array([estimates["estimate"][0], *scale.repeated_interval(bounds)[:, 0]])
        keys = "estimate", "repeated_lower", "repeated_upper"
        found |= zip(keys, estimand.reported(effects), strict=True)
    has_crossed = (decided.outcomes[0, : k + 1] == Outcome.CROSSED).any()
    # A trend to more events is hopeless if the event is bad, and promising if it is good.
    is_unclear = good_side(side, ratio, test) == "two-sided" and sequential.z[0, k] > 0
    if not (has_crossed or is_unclear or why_no_conditional_power(test)):
        found["conditional_power"] = sequential.conditional_power(k, side, alphas)[0]
        if ratio and estimand == HAZARD_RATIO:
            mean = (np.log(ratio) - test.null) * scale.slope
            found["conditional_power_planned"] = sequential.conditional_power(
                k, side, alphas, mean
            )[0]
    return {key: float(value) for key, value in found.items()} | {
        "estimand": estimand and estimand.name
    }


def ending(looks: Sequence[LookResult]) -> LookResult | None:
    """The look that has crossed, or else the final one."""
    crossed = (look for look in looks if look.crossed)
    return next(crossed, None) or next((e for e in looks if e.final and not e.failure), None)


def why_undefined(look: LookResult) -> str | None:
    """Why there is no stage-wise result at the look that is the `ending`."""
    if look.crossed_by:
        return "it crossed by looking back, which the stage-wise ordering does not cover"
    if look.too_close and not look.final:
        return "whether it has crossed is too close to call"
    return "it never held any alpha" if look.alpha == 0 else None


def after_stopping(
    test: Test,
    sequential: SequentialTest,
    decided: SequentialResult,
    looks: Sequence[LookResult],
    plan: Plan,
) -> AfterStopping | None:
    if (look := ending(looks)) is None or why_undefined(look):
        return None
    last = np.array([look.look - 1])
    stopped = StoppedTrial(
        test, sequential, decided.bounds, last, plan.alternative, plan.confidence
    )
    pvalue = float(stopped.pvalue()[0])
    if not (has_intervals(test) and (estimand := test.statistic.estimand)):
        return AfterStopping(look.look, pvalue, None, None, None, None)
    effects = np.array([stopped.effect_at(0.5)[0], *stopped.interval()[:, 0]])
    estimate, lower, upper = estimand.reported(effects).tolist()
    failure = "the test has no estimate at that look" if np.isnan(estimate) else None
    return AfterStopping(look.look, pvalue, estimand.name, estimate, lower, upper, failure)
