"""What a scenario leads one to expect, whatever the design and tests: its times and its course."""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from carsurv.inference.result import Alternative, Failure
from carsurv.inference.statistics.statistic import Statistic
from carsurv.numerics.arrays import Arms, Floats
from carsurv.randomization.design import Shares
from carsurv.simulation.cases.case import Scenario
from carsurv.simulation.cases.draws import FITTED, FROM_HAZARD
from carsurv.simulation.cases.evaluation import Evaluator, draw_covariates, even_uniforms
from carsurv.simulation.cases.expressions import Draw, Name, parse
from carsurv.simulation.cases.patients import (
    CutData,
    FollowUp,
    Patients,
    cut,
    follow_up,
    planned_looks,
)
from carsurv.simulation.theory.effects import even_arms

_PATIENTS = 100_000
# Curves are the same if they stay within this, over the root of the patients.
_SAME_CURVE = 1.0
# For each distribution: the times at which its hazard steps, a factor of it between those, and
# what else must be the same in two arms for their hazards to be proportional.
_HAZARDS: dict[str, Any] = {
    "exponential": lambda rate=None, mean=None: ([], [1 / mean if rate is None else rate], []),
    "piecewise_exponential": lambda rates, breaks: (breaks, rates, []),
    "weibull": lambda shape, scale: ([], [scale**-shape], [shape]),
    "gompertz": lambda shape, rate: ([], [rate], [shape]),
    FITTED: lambda hazard_ratio=1, delay=0: ([delay], [1, hazard_ratio], []),
    FROM_HAZARD: lambda hazard, up_to: ([], [hazard.risk], [up_to, *hazard.parts.values()]),
}
# Expected events err by about 0.2% with this many patients.
_COURSE_PATIENTS, _MOST_TRIALS = 200_000, 2000
# No study has this seed, so a forecast belongs to the scenario alone.
_SEED = -1


class Period(NamedTuple):
    start: float
    ratio: float


def _constant(values: Floats) -> float:
    """NaN unless they are all the same. A hazard of 0 in both arms has no say."""
    known = values[~np.isnan(values)]
    if not len(known):
        return 1
    return float(known[0]) if np.allclose(known, known[0], rtol=1e-9, atol=0) else math.nan


def share_by(times: Floats, time: Any) -> Any:
    """Of `times` in rising order."""
    return np.searchsorted(times, time, side="right") / max(len(times), 1)


def median_of(times: Floats) -> float:
    """Of `times` in rising order, to three digits."""
    return float(f"{times[len(times) // 2]:.3g}") if len(times) else math.inf


@dataclass(frozen=True)
class AssumedTimes:
    """What a scenario assumes of its patients' times, whatever the trial's size and calendar.

    The draws come from a Kronecker sequence, whose even spread gives a median to about four digits.
    """

    scenario: Scenario
    theta: float
    arms: int = 2
    patients: int = _PATIENTS

    @cached_property
    def _evaluator(self) -> Evaluator:
        return draw_covariates(self.scenario, even_uniforms(self.patients))

    @cached_property
    def times(self) -> dict[str, dict[str, Floats]]:
        """As `Case.outcome_times`, each (arms, patients): were everyone in that arm."""
        case = self.scenario.case
        effect = case.effect(self.theta, np.arange(self.arms)[:, None])
        return self._evaluator.outcome_times(case, effect, (self.arms, self.patients))

    @property
    def entry_range(self) -> tuple[float, float]:
        """Of the case's `entry_time`."""
        assert self.scenario.case.entry_time
        entry = self._evaluator.evaluate("entry_time", self.scenario.case.entry_time)
        return float(np.nanmin(entry)), float(np.nanmax(entry))

    def in_order(self, endpoint: str, key: str, arm: int) -> Floats:
        """An arm's times of one kind. Of an event and a competing one, the later never comes."""
        times = {kind: by_arm[arm] for kind, by_arm in self.times[endpoint].items()}
        found = times.get(key, np.full(self.patients, np.inf))
        if "competing_time" in times and key != "censoring_time":
            is_competing = times["competing_time"] < times["event_time"]
            found = np.where(is_competing == (key == "competing_time"), found, np.inf)
        return np.sort(found[~np.isnan(found)])

    def first_difference(self, endpoint: str, arm: int) -> float:
        """The earliest time at which the arm changes anyone's event; infinite if it never does."""
        control, treated = self.times[endpoint]["event_time"][[0, arm]]
        return float(np.min(np.minimum(control, treated)[control != treated], initial=np.inf))

    def is_never_better(self, endpoint: str, arm: int, sign: int) -> bool:
        """Whether it makes no event later, or with a `sign` of −1 earlier, and changes no other."""
        times = {key: by_arm[[0, arm]] for key, by_arm in self.times[endpoint].items()}
        control, treated = sign * times.pop("event_time")
        return not (treated > control).any() and all((a == b).all() for a, b in times.values())

    def sides_with_effect(
        self, endpoint: str, arm: int, where: str, statistic: Statistic
    ) -> set[Alternative]:
        """Those on which the arm differs from the control, in what the statistic compares.

        `less` is for fewer events by some time. Censoring is no effect, whatever it depends on.
        """
        times = self.times[endpoint]
        event, competing = times["event_time"], times.get("competing_time")
        if statistic.sees_competing_events and competing is not None:
            event = np.where(competing < event, np.inf, event)
        if horizon := statistic.follow_up_needed:
            is_area = statistic.estimand is not None and statistic.estimand.is_time
            event = np.minimum(event, horizon) if is_area else (event > horizon) * 1.0
        chosen = self._evaluator.evaluate("strata", parse(where)) != 0 if where else True
        control, treated = event[[0, arm]][:, np.broadcast_to(chosen, event.shape[1:])]

        has_fewer, has_more = (treated > control).any(), (treated < control).any()
        if has_fewer and has_more:  # The arms may have draws of their own, with one distribution.
            control, treated = np.sort(control), np.sort(treated)
            both = np.concatenate([control, treated])
            gaps = (share_by(control, both) - share_by(treated, both)) * math.sqrt(len(control))
            has_fewer, has_more = gaps.max() > _SAME_CURVE, gaps.min() < -_SAME_CURVE
        sides: dict[Alternative, bool] = {"less": has_fewer, "greater": has_more}
        sides["two-sided"] = has_fewer or has_more
        return {side for side, differs in sides.items() if differs}

    def hazard_ratios(self, endpoint: str, arm: int) -> list[Period] | None:
        """Given the covariates, if they are the same for everyone and known from one draw."""
        case, shape = self.scenario.case, self.times[endpoint]["event_time"].shape
        node = case.event_time_of(endpoint).tree
        while isinstance(node, Name) and case.times and node.name in case.times:
            node = case.times[node.name].tree
        if not (isinstance(node, Draw) and node.distribution in _HAZARDS):
            return None
        with np.errstate(all="ignore"):
            arguments = self._evaluator.arguments("event_time", node)
            breaks, factors, form = _HAZARDS[node.distribution](**arguments)
            pairs = [np.broadcast_to(values, shape)[[0, arm]] for values in (*factors, *form)]
            changes = [_constant(treated / control) for control, treated in pairs]
        ratios, is_same_form = changes[: len(factors)], set(changes[len(factors) :]) <= {1}
        starts = [0.0, *(_constant(np.broadcast_to(time, shape)[[0, arm]]) for time in breaks)]
        if not is_same_form or np.isnan([*starts, *ratios]).any():
            return None
        periods: list[Period] = []
        for start, stop, ratio in zip(starts, [*starts[1:], math.inf], ratios, strict=True):
            if start < stop and not (periods and math.isclose(periods[-1].ratio, ratio)):
                periods.append(Period(start, ratio))
        return periods

    def has_ratio(self, endpoint: str, arm: int) -> bool:
        """Whether exp(θ) is the arm's hazard ratio whenever it has an effect."""
        ratios = [ratio.ratio for ratio in self.hazard_ratios(endpoint, arm) or []]
        is_stated = [math.isclose(ratio, math.exp(self.theta)) for ratio in ratios]
        return any(is_stated) and all(a or b == 1 for a, b in zip(is_stated, ratios, strict=True))


@dataclass(frozen=True)
class ExpectedCourse:
    """How a scenario's trials unfold, whatever their design and tests, from a quick sample."""

    scenario: Scenario
    n: int
    theta: float
    shares: Shares
    endpoint: str = ""
    """By default, the one whose events are the trial's."""

    @property
    def endpoint_name(self) -> str:
        return self.endpoint or self.scenario.case.counted_endpoint

    @cached_property
    def patients(self) -> Patients:
        trials = min(max(_COURSE_PATIENTS // self.n, 1), _MOST_TRIALS)
        return Patients(self.scenario, _SEED, self.n, np.arange(trials))

    @cached_property
    def arms(self) -> Arms:
        return np.broadcast_to(even_arms(self.n, self.shares), self.patients.shape)

    @cached_property
    def followed(self) -> FollowUp:
        return follow_up(self.patients, self.theta, self.arms)

    @cached_property
    def looks(self) -> list[CutData]:
        return [cut(self.followed, look, self.endpoint) for look in planned_looks(self.scenario)]

    @property
    def event_dates(self) -> Floats:
        """(trials, patients), in rising order; infinite for an event that is never seen."""
        return self.followed.event_dates(self.endpoint_name)

    @property
    def recruitment(self) -> float:
        """The mean date of the last patient's entry."""
        return float(self.patients.entry[:, -1].mean())

    def date_of(self, events: float) -> float:
        """The date by which a trial can expect so many events."""
        position = round(events * len(self.event_dates)) - 1
        return float(np.partition(self.event_dates, position, axis=None)[position])

    def _mean_at(self, look: int, values: Floats) -> float:
        """Over the trials that reach the look; NaN if none does."""
        is_reached = self.looks[look].failure == Failure.NONE
        return float(values[is_reached].mean()) if is_reached.any() else np.nan

    def mean_events(self, look: int, where: str = "") -> float:
        events = self.looks[look].event & self.patients.population(where)
        return self._mean_at(look, events.sum(axis=1))

    def share_of_events_after(self, time: float) -> float:
        """Of those at the last look, the share that come so long after entry."""
        data = self.looks[-1]
        return float((data.time[data.event] > time).mean()) if data.event.any() else 0

    def mean_date(self, look: int) -> float:
        """With no cut, that of the last event or censoring."""
        if self.scenario.case.analysis:
            return self._mean_at(look, self.looks[look].date)
        leaves = self.patients.entry + self.followed.by_endpoint[self.endpoint_name].time
        return self._mean_at(look, leaves.max(axis=1, where=np.isfinite(leaves), initial=0))
