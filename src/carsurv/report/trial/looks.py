"""A monitored trial's looks, as a table and in words."""

import math
from collections.abc import Callable, Iterable, Sequence

import numpy as np

from carsurv.analysis.records import LookResult
from carsurv.analysis.results import Results
from carsurv.decisions.course import Outcome, last_look
from carsurv.decisions.stopping import bound_pvalue_text, bound_text
from carsurv.decisions.words import percent_text
from carsurv.inference.result import Alternative
from carsurv.reading.patients.calendar import when
from carsurv.report.trial.numbers import ratio_text

_OUTCOMES = {
    Outcome.NOT_CROSSED: "not crossed",
    Outcome.CROSSED: "crossed",
    Outcome.FUTILE: "futile",
    Outcome.NO_STATISTIC: "no statistic: {look.failure}",
    Outcome.TOO_CLOSE: "too close to call",
}


def _outcome(look: LookResult) -> str:
    if look.crossed_by and look.outcome is Outcome.CROSSED:
        return f"crossed by look {look.crossed_by}"
    is_the_end = look.final and look.outcome is Outcome.NOT_CROSSED
    return _OUTCOMES[look.outcome].format(look=look) + (" (final)" if is_the_end else "")


def _numbers(look: LookResult, side: Alternative, pvalue: Callable[..., str]) -> list[str]:
    if look.failure:
        return [""] * 6
    estimate = "undefined" if math.isnan(look.hazard_ratio) else ratio_text(look.hazard_ratio)
    found = [f"{look.statistic:.3f}", pvalue(look.pvalue, look.bound_p), estimate]
    if math.isinf(look.bound):
        return [*found, "no alpha spent", "", ""]
    ratio = "" if math.isnan(look.bound_hazard_ratio) else ratio_text(look.bound_hazard_ratio)
    return [*found, bound_text(look.bound, side), pvalue(look.bound_p, look.pvalue), ratio]


def look_rows(
    part: Results,
    by_label: Iterable[tuple[str, Sequence[LookResult]]],
    pvalue: Callable[..., str] | None = None,
    heading: str = "Test",
) -> list[list[str]]:
    """A table with its headings first. The first four columns are text."""
    pvalue = pvalue or (lambda value, _: bound_pvalue_text(value))
    side, unit = part.settings.alternative, part.about.date_unit
    headings = (
        heading,
        "Look",
        unit.capitalize() or "Date",
        "Outcome",
        "Patients",
        "Events",
        "z",
        "p",
        "HR",
    )
    rows = [[*headings, "Bound", "as p", "as HR", "Alpha held"]]
    for label, looks in by_label:
        for look in looks:
            place = [label if look is looks[0] else "", str(look.look), look.date, _outcome(look)]
            counts = f"{look.patients:,}", f"{look.events:,}"
            held = "" if look.alpha is None else percent_text(look.alpha)
            rows.append([*place, *counts, *_numbers(look, side, pvalue), held])
    return rows if any(row[-1] for row in rows[1:]) else [row[:-1] for row in rows]


def _place(part: Results, look: LookResult) -> str:
    return f"look {look.look}, {when(look.date, part.about.date_unit)}"


def _bound_kind(look: LookResult, aim: str, good: Alternative) -> str:
    """Which of its bounds a look has crossed."""
    if good == "two-sided":
        return f"its bound for {'more' if look.statistic > 0 else 'fewer'} events on treatment"
    is_good = (look.statistic > 0) == (good == "greater")
    return f"its {aim} bound" if is_good else "its bound against treatment"


def _standing(part: Results, look: LookResult, aim: str, good: Alternative, bounds: str) -> str:
    """At the look where the trial ended, or has got to."""
    side, where = part.settings.alternative, f"at {_place(part, look)}"
    match look.outcome:
        case Outcome.TOO_CLOSE:
            return (
                f"is too close to call {where}: after {look.resamples:,} reruns, z = "
                f"{look.statistic:.3f} is within the Monte Carlo error of a bound."
            )
        case Outcome.CROSSED if look.crossed_by:
            return (
                f"crossed the bound of look {look.crossed_by}, with the alpha that was passed to "
                f"it {where}."
            )
        case Outcome.CROSSED:
            kind, bound = _bound_kind(look, aim, good), bound_text(look.bound, side)
            return f"crossed {kind} ({bound}) {where}, with z = {look.statistic:.3f}."
        case Outcome.FUTILE:
            return f"has crossed no {aim} bound, and meets the futility rule {where}."
        case Outcome.NOT_CROSSED if look.final:
            return f"crossed no {bounds}, up to and including the final analysis {where}."
    return f"has crossed no {bounds} so far; the latest was {_place(part, look)}."


def verdict(part: Results, looks: Sequence[LookResult], aim: str, good: Alternative) -> str:
    """To follow the test's name. `aim` is what crossing a bound on the `good` side shows."""
    outcomes, is_final = np.array([e.outcome for e in looks]), np.array([e.final for e in looks])
    last = last_look(outcomes, is_final)

    def earlier(outcome: Outcome) -> str:
        return " and ".join(
            f"at {_place(part, look)}" for look in looks[:last] if look.outcome is outcome
        )

    futile = earlier(Outcome.FUTILE)
    text = _standing(part, looks[last], aim, good, f"{aim} bound" if futile else "bound")
    planned = part.settings.planned_events or 0
    if part.settings.final and last == len(looks) - 1 and looks[last].events < planned:
        text += (
            f" That look is final by request, with {looks[last].events:,} of the {planned:,} "
            "planned events."
        )
    if futile:
        text += f" It met the futility rule, which does not bind, {futile}."
    if close := earlier(Outcome.TOO_CLOSE):
        text += f" It was too close to call {close}."
    return text
