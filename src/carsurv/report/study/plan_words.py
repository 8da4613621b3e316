"""What a study's trials assume and how they are planned, in a protocol's words."""

import math
from collections.abc import Iterator, Sequence
from itertools import pairwise
from pathlib import Path
from typing import Any

import numpy as np

from carsurv.common.settings import short_text
from carsurv.common.text import joined
from carsurv.decisions.hypotheses import Hypothesis, graph_sentences, look_back_text
from carsurv.inference.result import Alternative
from carsurv.numerics.arrays import Floats
from carsurv.randomization.design import Design
from carsurv.randomization.registry import randomized_text
from carsurv.report.study.results import StudyResults, level_text
from carsurv.simulation.cases.case import Case, Scenario
from carsurv.simulation.cases.patients import Look, accrual_values, events_text, planned_looks
from carsurv.simulation.theory.expectations import AssumedTimes, Period, median_of, share_by

_YEAR = {"days": 365.25, "weeks": 365.25 / 7, "months": 12, "years": 1}
# The arms must be alike for this share of the time by which half of the events have come.
_SHORTEST_DELAY = 0.02
_MOST_EFFECTS = 3


def time_text(time: float, case: Case) -> str:
    number = f"{float(f'{time:.3g}'):,g}"
    return f"{number} {case.unit.removesuffix('s') if number == '1' else case.unit}".strip()


def _by(time: float, case: Case) -> str:
    return f"by {'' if case.unit else 'time '}{time_text(time, case)}"


def _typical(times: Floats) -> float:
    """The time by which half of those that are finite have come."""
    return median_of(times[np.isfinite(times)])


def _course(assumed_times: AssumedTimes, endpoint: str, arm: int) -> str:
    """The median, or else the share with the event by a time that is the same for all arms."""
    case, times = assumed_times.scenario.case, assumed_times.in_order(endpoint, "event_time", arm)
    if math.isfinite(median := median_of(times)) and not case.has_competing(endpoint):
        return f"the median time to the event is {time_text(median, case)}"
    if math.isinf(time := _typical(assumed_times.in_order(endpoint, "event_time", 0))):
        return f"{np.isfinite(times).mean():.0%} ever have the event"
    time = float(f"{time:.2g}")
    text = f"{share_by(times, time):.1%} have the event {_by(time, case)}"
    if case.has_competing(endpoint):
        competing = share_by(assumed_times.in_order(endpoint, "competing_time", arm), time)
        return f"{text}, and {competing:.1%} a competing one"
    return f"{text}, and {np.isfinite(times).mean():.0%} ever"


def _for(case: Case, endpoint: str) -> str:
    return f" for {case.endpoint_label(endpoint)}" if endpoint else ""


def survival_sentences(assumed_times: AssumedTimes) -> list[str]:
    case = assumed_times.scenario.case
    return [
        f"On control, {_course(assumed_times, e, 0)}{_for(case, e)}." for e in case.endpoint_names
    ]


def _ratios_text(periods: list[Period], case: Case) -> str:
    *early, last = periods
    if not early:
        return f"{last.ratio:.3g} from the start"
    if len(early) == 1 and early[0].ratio == 1:
        return f"{last.ratio:.3g} after a delay of {time_text(last.start, case)}"
    steps = [f"{a.ratio:.3g} up to {time_text(b.start, case)}" for a, b in pairwise(periods)]
    return joined([*steps, f"then {last.ratio:.3g}"])


def _effect(assumed_times: AssumedTimes, endpoint: str, arm: int) -> str:
    case, first = assumed_times.scenario.case, assumed_times.first_difference(endpoint, arm)
    if math.isinf(first):
        return "the event times are those of the control"
    course = _course(assumed_times, endpoint, arm)
    if periods := assumed_times.hazard_ratios(endpoint, arm):
        given = " given the covariates" if case.covariates or case.population else ""
        kind = "cause-specific hazard" if case.has_competing(endpoint) else "hazard"
        return f"the {kind} ratio{given} is {_ratios_text(periods, case)}, and {course}"
    if first > _SHORTEST_DELAY * _typical(assumed_times.in_order(endpoint, "event_time", 0)):
        return f"{course}, with no effect in the first {time_text(float(f'{first:.2g}'), case)}"
    return course


def effect_sentences(assumed_times: AssumedTimes, start: str = "") -> Iterator[str]:
    """Each may have a `start`, such as "At θ = 1"."""
    case = assumed_times.scenario.case
    for endpoint in case.endpoint_names:
        for arm in range(1, assumed_times.arms):
            who = ("in arm {}" if assumed_times.arms > 2 else "on treatment").format(arm)
            who = f"{start} {who}" if start else who.capitalize()
            yield f"{who}{_for(case, endpoint)}, {_effect(assumed_times, endpoint, arm)}."


def _dropout(assumed_times: AssumedTimes, endpoint: str, arm: int) -> str:
    case, times = (
        assumed_times.scenario.case,
        assumed_times.in_order(endpoint, "censoring_time", arm),
    )
    if math.isinf(times[0]):
        return "nobody is lost to follow-up"
    events = _typical(assumed_times.in_order(endpoint, "event_time", 0))
    time = _YEAR.get(case.unit) or float(f"{min(events, _typical(times)):.2g}")
    if 0.001 < (early := share_by(times, time)) < 1:
        return f"{100 * early:.2g}% are lost to follow-up {_by(time, case)}"
    first, middle = time_text(times[0], case), time_text(_typical(times), case)
    if times[0] == times[-1]:
        return f"follow-up ends after {first}"
    who = "" if math.isfinite(times[-1]) else f" for {np.isfinite(times).mean():.0%}"
    return f"follow-up ends{who} after at least {first}, and a median of {middle}"


def dropout_sentences(assumed_times: AssumedTimes) -> list[str]:
    case, by_endpoint = assumed_times.scenario.case, {}
    for endpoint in case.endpoint_names:
        control, *others = (
            _dropout(assumed_times, endpoint, arm) for arm in range(assumed_times.arms)
        )
        arms = ["on treatment"] if len(others) == 1 else [f"in arm {k + 1}" for k in range(7)]
        by_arm = [f"on control {control}", *map(" ".join, zip(arms, others, strict=False))]
        by_endpoint[endpoint] = control if {*others} == {control} else "; ".join(by_arm)
    if len({*by_endpoint.values()}) == 1:
        by_endpoint = {"": by_endpoint[endpoint]}
    return [f"{text[0].upper()}{text[1:]}{_for(case, e)}." for e, text in by_endpoint.items()]


def randomized(scenario: Scenario, design: Design, n: int) -> str:
    factors = [stratum.text for stratum in scenario.case.strata]
    return f"{n:,} patients are {randomized_text(design, factors)}."


def recruited(scenario: Scenario) -> Iterator[str]:
    if (accrual := scenario.case.accrual) is not None:
        rates, breaks = ([*map(short_text, value)] for value in accrual_values(scenario, accrual))
        unit = scenario.case.unit
        changes = f", changing after {joined(breaks)} {unit}" if breaks else ""
        pace = f"{joined(rates, 'and then')} per {unit.removesuffix('s')}"
        yield f"Patients enter at {pace}{changes}."
    elif scenario.case.entry_time is not None:
        first, last = AssumedTimes(scenario, 0).entry_range
        yield f"Patients enter over {time_text(last - first, scenario.case)}."


def drawn_from(scenario: Scenario) -> Iterator[str]:
    if population := scenario.case.population:
        chosen = f" with {joined(population.where)}" if population.where else ""
        rows = f"{len(population.pool):,} rows of {Path(population.file).name}{chosen}"
        yield f"Patients are drawn whole, with replacement, from {rows}."


def assumed(results: StudyResults, scenario: Scenario, arms: int) -> Iterator[str]:
    """The accrual, survival, effect and dropout that a rate rests on."""
    thetas = a_few([theta for theta in results.study.thetas if theta] or [0.0])
    first, *others = (AssumedTimes(scenario, theta, arms) for theta in thetas)
    yield from (*recruited(scenario), *drawn_from(scenario), *survival_sentences(first))
    for times in (first, *others):
        start = f"At {results.effect_label(times.theta)}" if len(results.study.thetas) > 1 else ""
        yield from effect_sentences(times, start)
    yield from dropout_sentences(first)


def a_few(effects: list[Any]) -> list[Any]:
    """All, or if they are many, the first, the middle and the last."""
    if len(effects) <= _MOST_EFFECTS:
        return effects
    return [effects[0], effects[len(effects) // 2], effects[-1]]


def _tested(results: StudyResults, hypothesis: Hypothesis, looks: int) -> str:
    case, *_ = results.file.cases_of(results.name).values()
    label, endpoint = hypothesis.label, case.endpoint_label(hypothesis.endpoint or "")
    parts = [f"on {endpoint}"] if endpoint not in ("", label) else []
    if results.file.arms(results.name) > 2:
        parts.append(f"for arm {hypothesis.arm}")
    parts.append(f"where {hypothesis.where}" if hypothesis.where else "in all patients")
    if hypothesis.test:
        parts.append(f"by the {results.test_label(hypothesis.test)} test")
    numbers = [str(look) for look in hypothesis.looks or range(1, looks + 1)]
    if looks > 1:
        parts.append(f"at look{'s' * (len(numbers) > 1)} {joined(numbers)}")
    spending = f", with {hypothesis.spending}" if len(numbers) > 1 else ""
    if hypothesis.planned_events and spending:
        spending += f" over {hypothesis.planned_events:,} events"
    futile = _futile_if(hypothesis, results.levels[0][0], hypothesis.last_look(looks))
    given_up = f"; it is given up for futility if {futile}" if futile else ""
    return f"The hypothesis {label} is tested {' '.join(parts)}{spending}{given_up}."


def _futile_if(hypothesis: Hypothesis, side: Alternative, interim_looks: int) -> str:
    futility = hypothesis.futility
    rules = [futility.text(k, side) for k in range(interim_looks)] if futility else []
    met = [f"{rule} at look {look}" for look, rule in enumerate(rules, 1) if rule]
    if len(met) > 1 and len(set(rules)) == 1:
        return f"{rules[0]} at any interim look"
    return joined(met, "or") if met else ""


def compared(results: StudyResults) -> Iterator[str]:
    of_any = "power and type I error are the chance of any rejection"
    if not results.has_hypotheses:
        if results.file.arms(results.name) > 2:
            yield f"Each arm is compared with the control, with {results.procedure}; {of_any}."
        return
    looks = results.file.looks(results.name)
    yield f"The hypotheses are tested together, with {results.procedure}; {of_any}."
    yield from (_tested(results, hypothesis, looks) for hypothesis in results.hypotheses.values())
    if results.rule.hypotheses:
        yield from graph_sentences(results.hypotheses)
    if looks > 1 and any(hypothesis.passes for hypothesis in results.hypotheses.values()):
        yield look_back_text(results.rule.look_back)


def _when(looks: Sequence[Look], unit: str) -> str:
    """The looks by their events, or their dates, or both."""
    times = []
    if by_events := [look.events for look in looks if look.events]:
        counts = joined(dict.fromkeys(f"{event.get('', 0):,}" for event in by_events))
        times.append(f"at {counts} events" if "" in by_events[0] else f"at {events_text(looks[0])}")
    if looks[-1].date:
        dates = joined(dict.fromkeys(short_text(look.date or 0) for look in looks))
        times.append(f"after {dates} {unit}" if unit else f"at time {dates}")
    return f"{' or '.join(times)}{', whichever is first' if len(times) > 1 else ''}"


def analysed(results: StudyResults, scenario: Scenario) -> Iterator[str]:
    case, looks, level = scenario.case, planned_looks(scenario), results.levels[0]
    if case.analysis:
        groups = [[look] for look in looks] if case.endpoints or case.analysis[1:] else [looks]
        when = "; then ".join(_when(group, case.unit) for group in groups)
        yield f"The data are analysed {when}."
    has_spending = len(looks) > 1 and not results.has_hypotheses
    yield f"Tests are {level_text(level)}{f', with {results.spending_text}' * has_spending}."
    yield from compared(results)
    futile = (
        _futile_if(next(iter(results.hypotheses.values())), level[0], len(looks) - 1)
        if has_spending
        else ""
    )
    if futile:
        yield f"The trial stops for futility if {futile}."
    if futile or (results.has_hypotheses and results.has_futility and len(looks) > 1):
        yield "That rule does not bind, but the figures assume that it is followed."


def plan_sentences(results: StudyResults, scenario: Scenario, design: Design, n: int) -> list[str]:
    sentences = [randomized(scenario, design, n), *assumed(results, scenario, design.arms)]
    return [*sentences, *analysed(results, scenario)]
