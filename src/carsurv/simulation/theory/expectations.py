"""What a scenario leads one to expect, whatever the design and tests: its times and its course."""

import math
from dataclasses import dataclass
from functools import cached_property
from itertools import product
from typing import Any, NamedTuple

import numpy as np

from carsurv.inference.result import Alternative, Failure
from carsurv.inference.statistics.statistic import Statistic
from carsurv.numerics.arrays import Arms, Floats
from carsurv.randomization.design import Shares
from carsurv.simulation.cases.case import Scenario
from carsurv.simulation.cases.draws import FITTED, SURVIVAL
from carsurv.simulation.cases.evaluation import Evaluator, draw_covariates, even_uniforms
from carsurv.simulation.cases.expressions import (
    Draw,
    Expression,
    Name,
    Node,
    names_behind,
    parse,
    walk,
)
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
# Cumulative hazards, at which one patient's times in two arms show their hazard ratio.
_CUMULATIVE = np.geomspace(1e-3, 20, 20_000)
# Expected events err by about 0.2% with this many patients.
_COURSE_PATIENTS, _MOST_TRIALS = 200_000, 2000
_NO_EFFECT = {"hazard_ratio": 1.0, "delay": 0.0, "until": np.inf}
# No study has this seed, so a forecast belongs to the scenario alone.
_SEED = -1


class StatedTime(NamedTuple):
    """A time that is a `survival()` or a `fitted()` and nothing more."""

    name: str
    """Among the case's `times`; empty if it is an endpoint's own expression."""
    endpoint: str
    """The endpoint that is just this time, if any."""
    draw: Draw
    arguments: dict[str, Any]
    """With the effect's defaults, each (arms, patients) or a list of such."""

    def ratio(self, arm: int) -> Floats:
        """Each patient's hazard ratio against the control, while it acts."""
        control, own = self.arguments["hazard_ratio"][[0, arm]]
        return own if self.has_crossover(arm) else own / np.where(control > 0, control, np.nan)

    def has_crossover(self, arm: int) -> bool:
        """The control's ratio acts on some of its patients only, or at other times."""
        ratio, *timing = (self.arguments[key][[0, arm]] for key in _NO_EFFECT)
        is_changed = ratio[0] != 1
        is_partial = np.array_equal(ratio[0] == ratio[1], is_changed) and not is_changed.all()
        return bool(is_changed.any() and (is_partial or any((a != b).any() for a, b in timing)))


def fixed(values: Floats) -> float:
    """NaN unless they are all the same."""
    first = float(values.flat[0])
    return first if np.allclose(values, first, rtol=1e-9, atol=0) else math.nan


def share_by(times: Floats, time: Any) -> Any:
    """Of `times` in rising order."""
    return np.searchsorted(times, time, side="right") / max(len(times), 1)


def median_of(times: Floats) -> float:
    """Of `times` in rising order, to three digits."""
    return float(f"{times[len(times) // 2]:.3g}") if len(times) else math.inf


def _is_stated(expression: Expression) -> bool:
    return isinstance(draw := expression.tree, Draw) and draw.distribution in (SURVIVAL, FITTED)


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
        arms, shape = np.arange(self.arms)[:, None], (self.arms, self.patients)
        return self._evaluator.outcome_times(self.scenario, self.theta, arms, shape)

    def values(self, name: str) -> Floats:
        """Of a covariate, a column or one of the case's `times`, as (arms, patients)."""
        self.times  # noqa: B018 (The evaluator then knows them.)
        return np.broadcast_to(self._evaluator.value(name, Name(name)), (self.arms, self.patients))

    def _parts(self, endpoint: str) -> dict[str, Expression]:
        """Its event time and the times that it is made of, by name. A stated one is not opened."""
        case = self.scenario.case
        found = {"": case.event_time_of(endpoint)}
        for name, expression in reversed((case.times or {}).items()):
            if any(name in part.names and not _is_stated(part) for part in found.values()):
                found[name] = expression
        return dict(reversed(found.items()))

    def _stated(self, endpoint: str, name: str, draw: Draw) -> StatedTime:
        case, shape = self.scenario.case, self.times[endpoint]["event_time"].shape
        own = f"endpoints.{endpoint}.event_time" if endpoint else "event_time"
        with np.errstate(all="ignore"):
            given = self._evaluator.arguments(case.field_of(name) if name else own, draw)
        arguments = {
            key: [np.broadcast_to(x, shape) for x in value]
            if isinstance(value, list)
            else np.broadcast_to(value, shape)
            for key, value in (_NO_EFFECT | given).items()
        }
        alone = (e for e in case.endpoint_names if case.event_time_of(e).tree == Name(name))
        return StatedTime(name, next(alone, "") if name else endpoint, draw, arguments)

    def stated(self, *endpoints: str) -> list[StatedTime]:
        """Those that the event times are made of."""
        found = {
            name or (endpoint,): (endpoint, name, part.tree)
            for endpoint in endpoints
            for name, part in self._parts(endpoint).items()
            if isinstance(part.tree, Draw) and _is_stated(part)
        }
        return [self._stated(*place) for place in found.values()]

    def states_effect(self, endpoint: str) -> bool:
        """Whether all that the arm does to it is done by the ratios of its `stated` times."""
        case, nodes = self.scenario.case, list[Node]()
        for part in self._parts(endpoint).values():
            if isinstance(part.tree, Draw) and _is_stated(part):
                nodes += [x for key, xs in part.tree.arguments if key not in _NO_EFFECT for x in xs]
            else:
                nodes += [Name(name) for name in part.names if name not in (case.times or ())]
        used = {name for node in nodes for name in names_behind(node, case.definitions)}
        return used.isdisjoint({"treated", "arm"} & {*case.effect_names})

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
        # The arms may have draws of their own, with one distribution. A prior's effects may cancel.
        if has_fewer and has_more and not self.scenario.case.has_prior:
            control, treated = np.sort(control), np.sort(treated)
            both = np.concatenate([control, treated])
            gaps = (share_by(control, both) - share_by(treated, both)) * math.sqrt(len(control))
            has_fewer, has_more = gaps.max() > _SAME_CURVE, gaps.min() < -_SAME_CURVE
        sides: dict[Alternative, bool] = {"less": has_fewer, "greater": has_more}
        sides["two-sided"] = has_fewer or has_more
        return {side for side, differs in sides.items() if differs}

    def has_ratio(self, endpoint: str, arm: int) -> bool:
        """Whether exp(θ) is a patient's hazard ratio, for some of the time."""
        if self.states_effect(endpoint) and (stated := self.stated(endpoint)):
            found = np.concatenate([time.ratio(arm) for time in stated])
            acting = found[found != 1]
            return len(acting) > 0 and math.isclose(fixed(acting), math.exp(self.theta))
        case = self.scenario.case
        draws = [
            (".".join(map(str, keys)), node.position)
            for keys, expression, _ in case.expressions()
            for node in walk(expression.tree)
            if isinstance(node, Draw) and (keys[0] == "times" or keys[-1] == "event_time")
        ]
        ratios = (self._ratios(endpoint, arm, *pair) for pair in product((0.5, 0.2, 0.8), draws))
        are_close = (np.isclose(np.log(x), self.theta, rtol=0.01) for x in ratios)
        return any(close.sum() > 0.05 * len(close) for close in are_close)

    def _ratios(self, endpoint: str, arm: int, others: float, own: tuple[str, int]) -> Floats:
        """One patient's hazard ratios over time, if that is the draw of their event.

        All their other draws are held at one quantile.
        """
        every, held = -np.expm1(-_CUMULATIVE), np.full(len(_CUMULATIVE), others)
        evaluator = draw_covariates(self.scenario, lambda *draw: every if draw == own else held)
        times = evaluator.outcome_times(self.scenario, self.theta, np.c_[[0, arm]], (2, len(held)))
        control, treated = times[endpoint]["event_time"]
        with np.errstate(all="ignore"):
            # If events are seen at visits, a visit has the last cumulative hazard that leads to it.
            is_last, is_last_treated = (
                np.diff(time, append=np.inf) != 0 for time in (control, treated)
            )
            on_control = np.interp(
                treated[is_last_treated], control[is_last], _CUMULATIVE[is_last], np.nan, np.nan
            )
            ratios = np.diff(_CUMULATIVE[is_last_treated]) / np.diff(on_control)
        return np.where(ratios > 0, ratios, np.nan)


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
        # With a prior, the error goes by the number of trials.
        patients = _COURSE_PATIENTS * (10 if self.scenario.case.has_prior else 1)
        trials = min(max(patients // self.n, 1), _MOST_TRIALS)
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
