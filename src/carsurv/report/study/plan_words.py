"""How a study's trials are randomized and analysed, in a protocol's words."""

from collections.abc import Iterable, Iterator, Sequence
from typing import Any

from carsurv.common.text import joined
from carsurv.decisions.hypotheses import Hypothesis, graph_sentences, look_back_text
from carsurv.inference.result import Alternative
from carsurv.randomization.design import Design
from carsurv.randomization.registry import randomized_text
from carsurv.report.study.assumptions import Assumptions, titles
from carsurv.report.study.results import StudyResults, level_text
from carsurv.simulation.cases.case import Case, Scenario
from carsurv.simulation.cases.patients import Look, planned_looks
from carsurv.simulation.theory.expectations import ExpectedCourse

_MOST_EFFECTS = 3


def randomized(scenario: Scenario, design: Design, n: int) -> str:
    factors = titles(stratum.text for stratum in scenario.case.strata)
    return f"{n:,} patients are {randomized_text(design, factors)}."


def assumed(results: StudyResults, scenario: Scenario, design: Design, n: int) -> Iterator[str]:
    """The accrual, survival, effect and dropout that a rate rests on."""
    thetas = a_few([theta for theta in results.study.thetas if theta] or [0.0])
    courses = (ExpectedCourse(scenario, n, theta, design.shares) for theta in thetas)
    first, *others = (Assumptions(course, [*results.hypotheses.values()]) for course in courses)
    yield from (*first.recruitment(), *first.control())
    for assumptions in (first, *others):
        start, *rest = *assumptions.effect(), *assumptions.outcomes()
        if len(results.study.thetas) > 1:
            at = results.effect_label(assumptions.course.theta)
            start = f"At {at}, {start[0].lower()}{start[1:]}"
        yield from (start, *rest)
    yield from first.dropout()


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
    futile = futile_if(hypothesis, results.levels[0][0], hypothesis.last_look(looks))
    given_up = f"; it is given up for futility if {futile}" if futile else ""
    return f"The hypothesis {label} is tested {' '.join(parts)}{spending}{given_up}."


def futile_if(
    hypothesis: Hypothesis, side: Alternative, interim_looks: int, look: str = "look"
) -> str:
    futility = hypothesis.futility
    rules = [futility.text(k, side) for k in range(interim_looks)] if futility else []
    met = [f"{rule} at {look} {k}" for k, rule in enumerate(rules, 1) if rule]
    if len(met) > 1 and len(set(rules)) == 1:
        return f"{rules[0]} at any interim {look}"
    return joined(met, "or") if met else ""


def compared(results: StudyResults) -> Iterator[str]:
    of_any = "a rate that names none is the chance of any rejection"
    if not results.has_hypotheses:
        if results.file.arms(results.name) > 2:
            yield f"Each arm is compared with the control, with {results.procedure}; {of_any}."
        return
    looks = results.file.looks(results.name)
    yield f"The hypotheses are tested together, with {results.procedure}; {of_any}."
    yield from (_tested(results, hypothesis, looks) for hypothesis in results.hypotheses.values())
    if results.rule.hypotheses:
        yield from graph_sentences(results.hypotheses, results.levels[0][1])
    if looks > 1 and any(hypothesis.passes for hypothesis in results.hypotheses.values()):
        yield look_back_text(results.rule.look_back)


def events_words(case: Case, endpoint: str) -> str:
    """An endpoint is named only if there are several."""
    return f"{case.endpoint_label(endpoint)} events" if len(case.endpoint_names) > 1 else "events"


def when(looks: Sequence[Look], case: Case) -> str:
    """The looks by their events, their dates and their least follow-up, as far as they have any."""

    def listed(values: Iterable[float | None]) -> str:
        *first, last = dict.fromkeys(value or 0 for value in values)
        return joined([*(case.time_text(x).partition(" ")[0] for x in first), case.time_text(last)])

    times, last = [], looks[-1]
    counts = {e: joined(dict.fromkeys(f"{k.events[e]:,}" for k in looks)) for e in last.events}
    if counts:
        times.append(f"at {joined(f'{n} {events_words(case, e)}' for e, n in counts.items())}")
    if last.date:
        dates = listed(look.date for look in looks)
        times.append(f"{dates} after the start" if case.unit else f"at time {dates}")
    text = f"{' or '.join(times)}{', whichever is first' if len(times) > 1 else ''}"
    if last.min_follow_up is None:
        return text
    least = f"{listed(look.min_follow_up for look in looks)} after the last patient's entry"
    return f"{text}, and no sooner than {least}" if text else least


def analysed(results: StudyResults, scenario: Scenario) -> Iterator[str]:
    case, looks, level = scenario.case, planned_looks(scenario), results.levels[0]
    if case.analysis:
        groups = [[look] for look in looks] if case.endpoints or case.analysis[1:] else [looks]
        yield f"The data are analysed {'; then '.join(when(group, case) for group in groups)}."
    has_spending = len(looks) > 1 and not results.has_hypotheses
    yield f"Tests are {level_text(level)}{f', with {results.spending_text}' * has_spending}."
    yield from compared(results)
    first = next(iter(results.hypotheses.values()))
    futile = futile_if(first, level[0], len(looks) - 1) if has_spending else ""
    if futile:
        yield f"The trial stops for futility if {futile}."
    if futile or (results.has_hypotheses and results.has_futility and len(looks) > 1):
        yield "That rule does not bind, but the figures assume that it is followed."


def plan_sentences(results: StudyResults, scenario: Scenario, design: Design, n: int) -> list[str]:
    sentences = [randomized(scenario, design, n), *assumed(results, scenario, design, n)]
    return [*sentences, *analysed(results, scenario)]
