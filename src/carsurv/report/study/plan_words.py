"""How a study's trials are planned, in sentences that can be pasted into a protocol."""

from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

from carsurv.cases.scenario import Scenario
from carsurv.cases.schedule import Look, accrual_values, events_text, planned_looks
from carsurv.common.settings import short_text
from carsurv.common.text import joined
from carsurv.decisions.hypotheses import Hypothesis
from carsurv.decisions.words import graph_sentences, look_back_text
from carsurv.inference.result import Alternative
from carsurv.randomization.design import Design
from carsurv.randomization.words import randomized_text
from carsurv.report.study.assumptions import (
    dropout_sentences,
    effect_sentences,
    survival_sentences,
    time_text,
)
from carsurv.report.study.results import StudyResults, level_text
from carsurv.theory.outlook import Outlook

_MOST_EFFECTS = 3


def randomized(scenario: Scenario, design: Design, n: int) -> str:
    factors = [each.text for each in scenario.case.strata]
    return f"{n:,} patients are {randomized_text(design, factors)}."


def recruited(scenario: Scenario) -> Iterator[str]:
    if (accrual := scenario.case.accrual) is not None:
        rates, breaks = ([*map(short_text, each)] for each in accrual_values(scenario, accrual))
        unit = scenario.case.unit
        changes = f", changing after {joined(breaks)} {unit}" if breaks else ""
        pace = f"{joined(rates, 'and then')} per {unit.removesuffix('s')}"
        yield f"Patients enter at {pace}{changes}."
    elif scenario.case.entry_time is not None:
        first, last = Outlook(scenario, 0).entry_range
        yield f"Patients enter over {time_text(last - first, scenario.case)}."


def drawn_from(scenario: Scenario) -> Iterator[str]:
    if population := scenario.case.population:
        chosen = f" with {joined(population.where)}" if population.where else ""
        rows = f"{len(population.pool):,} rows of {Path(population.file).name}{chosen}"
        yield f"Patients are drawn whole, with replacement, from {rows}."


def assumed(results: StudyResults, scenario: Scenario, arms: int) -> Iterator[str]:
    """The accrual, survival, effect and dropout that a rate rests on."""
    thetas = a_few([theta for theta in results.study.thetas if theta] or [0.0])
    first, *others = (Outlook(scenario, theta, arms) for theta in thetas)
    yield from (*recruited(scenario), *drawn_from(scenario), *survival_sentences(first))
    for each in (first, *others):
        start = f"At {results.effect_label(each.theta)}" if len(results.study.thetas) > 1 else ""
        yield from effect_sentences(each, start)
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
    yield from (_tested(results, each, looks) for each in results.hypotheses.values())
    if results.rule.hypotheses:
        yield from graph_sentences(results.hypotheses)
    if looks > 1 and any(each.passes for each in results.hypotheses.values()):
        yield look_back_text(results.rule.look_back)


def _when(looks: Sequence[Look], unit: str) -> str:
    """The looks by their events, or their dates, or both."""
    times = []
    if by_events := [look.events for look in looks if look.events]:
        counts = joined(dict.fromkeys(f"{each.get('', 0):,}" for each in by_events))
        times.append(f"at {counts} events" if "" in by_events[0] else f"at {events_text(looks[0])}")
    if looks[-1].date:
        dates = joined(dict.fromkeys(short_text(each.date or 0) for each in looks))
        times.append(f"after {dates} {unit}" if unit else f"at time {dates}")
    return f"{' or '.join(times)}{', whichever is first' if len(times) > 1 else ''}"


def analysed(results: StudyResults, scenario: Scenario) -> Iterator[str]:
    case, looks, level = scenario.case, planned_looks(scenario), results.levels[0]
    if case.analysis:
        groups = [[each] for each in looks] if case.endpoints or case.analysis[1:] else [looks]
        yield f"The data are analysed {'; then '.join(_when(each, case.unit) for each in groups)}."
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
