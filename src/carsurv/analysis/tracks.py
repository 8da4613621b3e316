"""One hypothesis of a real trial as a `Track`, by what its plan says of past and future looks."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from carsurv.analysis.plan import Plan, good_side
from carsurv.analysis.planned_events import events_to_come
from carsurv.analysis.prepared import Member
from carsurv.common.caller import argument
from carsurv.common.errors import InputError, argument_mistake, counted
from carsurv.common.settings import number_text
from carsurv.decisions.course import Course, Outcome
from carsurv.decisions.stopping import Track
from carsurv.inference.result import Alternative, Result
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
        if (hypothesis.rejected_at or 0) > len(self.shares):
            cause = f"the trial has had {counted(len(self.shares), 'look')}"
            raise self._mistake("rejected_at", cause)
        if interim < len(self.shares) - 1 and not self._plan.hypotheses and not self._is_recomputed:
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

    def check_test(self, name: str, test: Test) -> None:
        futility = self._hypothesis.futility
        if futility and futility.conditional_power and (why := why_no_conditional_power(test)):
            raise self._mistake("futility", f"{name} {why}; give a rule by `z`")
        if futility and self.good_side(test) == "two-sided":
            ways = f"{argument('planned_hazard_ratio')}, or a one-sided {argument('alternative')}"
            cause = f"a two-sided test does not say which side is good; give {ways}"
            raise self._mistake("futility", cause)

    def good_side(self, test: Test) -> Alternative:
        return good_side(self._plan.alternative, self._hypothesis.planned_hazard_ratio, test)

    @property
    def _is_recomputed(self) -> bool:
        return self._plan.earlier_looks == "recomputed"

    def check_course(self, name: str, track: Track, course: Course) -> None:
        """Late events can carry an earlier look over its bound, though the trial went on."""
        k, is_rejected = int(course.last[0]), course.ending[0] == Outcome.CROSSED
        if track.rejected_at is not None and not (is_rejected and k == track.rejected_at):
            raise self._mistake("rejected_at", "it had no alpha to spend at that look")
        is_stated = self._is_recomputed or track.rejected_at is not None
        if is_rejected and k < len(self.shares) - 1 and not is_stated:
            whose = f"the hypothesis {self._name}" if self._plan.hypotheses else name
            if_it_did = "If it did, leave out the later looks"
            if self._plan.hypotheses:
                if_it_did = f"If it did, give it `rejected_at: {k + 1}`"
            raise InputError(
                f"on today's data {whose} crosses its bound at look {k + 1}, yet the trial had a "
                f"later look. If it did not cross at the time, give "
                f"{argument('earlier_looks', 'went_on')}. {if_it_did}. To judge all the looks on "
                f"today's data, give {argument('earlier_looks', 'recomputed')}"
            )

    def track(self, results: Sequence[Result], test: Test) -> Track:
        hypothesis, trials = self._hypothesis, len(results[0].statistic)
        to_come = [np.divide(each, each[-1]).tolist() for each in self.events_to_come]
        track = hypothesis.track(results, np.tile(self.shares, (trials, 1)), to_come)
        latest, rejected_at = len(self.shares) - 1, hypothesis.rejected_at
        if rejected_at or self._plan.earlier_looks == "went_on":
            # The latest look is always judged on the data.
            earlier = rejected_at - 1 if rejected_at and rejected_at <= latest else None
            track = replace(track, on_record=latest, rejected_at=earlier)
        if self.good_side(test) == "greater":
            track = replace(track, good_side="greater")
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
