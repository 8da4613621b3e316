"""What a scenario assumes of survival, the effect and dropout, in a protocol's words."""

import math
from collections.abc import Iterator
from itertools import pairwise

import numpy as np

from carsurv.cases.case import Case
from carsurv.common.text import joined
from carsurv.numerics.arrays import Floats
from carsurv.theory.outlook import Outlook, Period, median_of, share_by

_YEAR = {"days": 365.25, "weeks": 365.25 / 7, "months": 12, "years": 1}
# The arms must be alike for this share of the time by which half of the events have come.
_SHORTEST_DELAY = 0.02


def time_text(time: float, case: Case) -> str:
    number = f"{float(f'{time:.3g}'):,g}"
    return f"{number} {case.unit.removesuffix('s') if number == '1' else case.unit}".strip()


def _by(time: float, case: Case) -> str:
    return f"by {'' if case.unit else 'time '}{time_text(time, case)}"


def _typical(times: Floats) -> float:
    """The time by which half of those that are finite have come."""
    return median_of(times[np.isfinite(times)])


def _course(outlook: Outlook, endpoint: str, arm: int) -> str:
    """The median, or else the share with the event by a time that is the same for all arms."""
    case, times = outlook.scenario.case, outlook.in_order(endpoint, "event_time", arm)
    if math.isfinite(median := median_of(times)) and not case.has_competing(endpoint):
        return f"the median time to the event is {time_text(median, case)}"
    if math.isinf(time := _typical(outlook.in_order(endpoint, "event_time", 0))):
        return f"{np.isfinite(times).mean():.0%} ever have the event"
    time = float(f"{time:.2g}")
    text = f"{share_by(times, time):.1%} have the event {_by(time, case)}"
    if case.has_competing(endpoint):
        competing = share_by(outlook.in_order(endpoint, "competing_time", arm), time)
        return f"{text}, and {competing:.1%} a competing one"
    return f"{text}, and {np.isfinite(times).mean():.0%} ever"


def _for(case: Case, endpoint: str) -> str:
    return f" for {case.endpoint_label(endpoint)}" if endpoint else ""


def survival_sentences(outlook: Outlook) -> list[str]:
    case = outlook.scenario.case
    return [f"On control, {_course(outlook, e, 0)}{_for(case, e)}." for e in case.endpoint_names]


def _ratios_text(periods: list[Period], case: Case) -> str:
    *early, last = periods
    if not early:
        return f"{last.ratio:.3g} from the start"
    if len(early) == 1 and early[0].ratio == 1:
        return f"{last.ratio:.3g} after a delay of {time_text(last.start, case)}"
    steps = [f"{a.ratio:.3g} up to {time_text(b.start, case)}" for a, b in pairwise(periods)]
    return joined([*steps, f"then {last.ratio:.3g}"])


def _effect(outlook: Outlook, endpoint: str, arm: int) -> str:
    case, first = outlook.scenario.case, outlook.first_difference(endpoint, arm)
    if math.isinf(first):
        return "the event times are those of the control"
    course = _course(outlook, endpoint, arm)
    if periods := outlook.hazard_ratios(endpoint, arm):
        given = " given the covariates" if case.covariates or case.population else ""
        kind = "cause-specific hazard" if case.has_competing(endpoint) else "hazard"
        return f"the {kind} ratio{given} is {_ratios_text(periods, case)}, and {course}"
    if first > _SHORTEST_DELAY * _typical(outlook.in_order(endpoint, "event_time", 0)):
        return f"{course}, with no effect in the first {time_text(float(f'{first:.2g}'), case)}"
    return course


def effect_sentences(outlook: Outlook, start: str = "") -> Iterator[str]:
    """Each may have a `start`, such as "At θ = 1"."""
    case = outlook.scenario.case
    for endpoint in case.endpoint_names:
        for arm in range(1, outlook.arms):
            who = ("in arm {}" if outlook.arms > 2 else "on treatment").format(arm)
            who = f"{start} {who}" if start else who.capitalize()
            yield f"{who}{_for(case, endpoint)}, {_effect(outlook, endpoint, arm)}."


def _dropout(outlook: Outlook, endpoint: str, arm: int) -> str:
    case, times = outlook.scenario.case, outlook.in_order(endpoint, "censoring_time", arm)
    if math.isinf(times[0]):
        return "nobody is lost to follow-up"
    events = _typical(outlook.in_order(endpoint, "event_time", 0))
    time = _YEAR.get(case.unit) or float(f"{min(events, _typical(times)):.2g}")
    if 0.001 < (early := share_by(times, time)) < 1:
        return f"{100 * early:.2g}% are lost to follow-up {_by(time, case)}"
    first, middle = time_text(times[0], case), time_text(_typical(times), case)
    if times[0] == times[-1]:
        return f"follow-up ends after {first}"
    who = "" if math.isfinite(times[-1]) else f" for {np.isfinite(times).mean():.0%}"
    return f"follow-up ends{who} after at least {first}, and a median of {middle}"


def dropout_sentences(outlook: Outlook) -> list[str]:
    case, by_endpoint = outlook.scenario.case, {}
    for endpoint in case.endpoint_names:
        control, *others = (_dropout(outlook, endpoint, arm) for arm in range(outlook.arms))
        arms = ["on treatment"] if len(others) == 1 else [f"in arm {k + 1}" for k in range(7)]
        each = [f"on control {control}", *map(" ".join, zip(arms, others, strict=False))]
        by_endpoint[endpoint] = control if {*others} == {control} else "; ".join(each)
    if len({*by_endpoint.values()}) == 1:
        by_endpoint = {"": by_endpoint[endpoint]}
    return [f"{text[0].upper()}{text[1:]}{_for(case, e)}." for e, text in by_endpoint.items()]
