"""One hypothesis of a real trial as a `Track`, by what its plan says of past and future looks."""

from collections.abc import Sequence

import numpy as np

from carsurv.analysis.plan import Plan
from carsurv.analysis.planned_events import events_to_come
from carsurv.analysis.prepared import Member
from carsurv.common.errors import InputError, argument_mistake, counted
from carsurv.common.settings import number_text
from carsurv.decisions.stopping import Track
from carsurv.inference.result import Result
from carsurv.inference.testing.looks import why_no_conditional_power
from carsurv.inference.testing.test import Test

# Late events must not make the final look of one that the trial went on from.
_NOT_YET_FINAL = 1 - 1e-9
# A bound that is copied from a table has three decimals.
_ROUNDING = 1.002


class TrackMaker:
    def __init__(self, name: str, member: Member, plan: Plan, weights: Sequence[float]) -> None:
        """`weights` are the shares of alpha that it may come to hold, rising."""
        self._name, self._plan, self._hypothesis = name, plan, member.hypothesis
        hypothesis, events = member.hypothesis, member.trial.events
        planned, used = hypothesis.planned_events or 1, hypothesis.used_bounds or ()
        of_events = events / planned
        recorded = slice(min(len(used), len(events) - 1))
        of_events[recorded] = of_events[recorded].clip(max=_NOT_YET_FINAL)
        self.shares = hypothesis.shares(of_events, bool(plan.final))
        own_looks = np.cumsum([hypothesis.is_tested_at(k) for k in range(len(events))])
        self.events_to_come = [
            events_to_come(planned, *each) for each in zip(own_looks, events, strict=True)
        ]
        self.lowest_alpha = plan.level[1] * min(weights, default=1)
        self._check(len(hypothesis.looks or ()) or int(own_looks[-1]))

    def _mistake(self, key: str, cause: str) -> InputError:
        if self._plan.hypotheses:
            return argument_mistake(cause, "hypotheses", self._name, key, place=f"{self._name}: ")
        return argument_mistake(cause, key)

    def _check(self, own_looks: int) -> None:
        hypothesis, alpha = self._hypothesis, self._plan.level[1]
        interim = np.count_nonzero(np.maximum.accumulate(self.shares) < 1)
        if hypothesis.futility and 1 < len(hypothesis.futility.values) < interim:
            cause = f"give one value for all looks, or one for each of the {interim} interim ones"
            raise self._mistake("futility", cause)
        if len(hypothesis.used_bounds or ()) > len(self.shares):
            raise self._mistake(
                "used_bounds", f"the trial has had {counted(len(self.shares), 'look')}"
            )
        assert hypothesis.spending
        levels = [alpha, self.lowest_alpha]
        if why := hypothesis.spending.why_not_for(levels, own_looks, bool(hypothesis.looks)):
            raise self._mistake("spending", why)

    def check_test(self, name: str, test: Test) -> None:
        futility = self._hypothesis.futility
        if futility and futility.conditional_power and (why := why_no_conditional_power(test)):
            raise self._mistake("futility", f"{name} {why}; give a rule by `z`")

    def track(self, results: Sequence[Result]) -> Track:
        hypothesis, trials = self._hypothesis, len(results[0].statistic)
        to_come = [np.divide(each, each[-1]).tolist() for each in self.events_to_come]
        track = hypothesis.track(results, np.tile(self.shares, (trials, 1)), to_come)
        if not hypothesis.used_bounds:
            return track
        bounds = np.array([each or np.inf for each in hypothesis.used_bounds])
        side, alpha = self._plan.alternative, self.lowest_alpha
        if (spent := track.spent_by(bounds, side)[0, -1]) > alpha * _ROUNDING:
            cause = (
                f"they spend {spent:.3g}, of {number_text(alpha)}; give each as a z, such as 2.96"
            )
            raise self._mistake("used_bounds", cause)
        return track.keeping(bounds, (side, alpha))
