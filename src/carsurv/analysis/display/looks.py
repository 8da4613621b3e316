"""A monitored trial's looks, as a table and in words."""

import math
from collections.abc import Iterable, Sequence

from carsurv.analysis.display.numbers import ratio_text
from carsurv.analysis.records import LookResult
from carsurv.decisions.stopping import bound_pvalue_text, bound_text
from carsurv.inference.result import Alternative


def _outcome(look: LookResult) -> str:
    if look.failure:
        return f"no statistic: {look.failure}"
    if look.too_close:
        return "too close to call"
    if look.crossed:
        return "crossed"
    if look.futile:
        return "futile"
    return "not crossed (final)" if look.final else "not crossed"


def _numbers(look: LookResult, side: Alternative) -> list[str]:
    if look.failure:
        return [""] * 6
    estimate = "undefined" if math.isnan(look.hazard_ratio) else ratio_text(look.hazard_ratio)
    found = [f"{look.statistic:.3f}", bound_pvalue_text(look.pvalue), estimate]
    if math.isinf(look.bound):
        return [*found, "no alpha spent", "", ""]
    ratio = "" if math.isnan(look.bound_hazard_ratio) else ratio_text(look.bound_hazard_ratio)
    return [*found, bound_text(look.bound, side), bound_pvalue_text(look.bound_p), ratio]


def look_rows(
    by_label: Iterable[tuple[str, Sequence[LookResult]]], side: Alternative
) -> list[list[str]]:
    """A table with its headings first. The first four columns are text."""
    headings = "Test", "Look", "Date", "Outcome", "Patients", "Events", "z", "p", "HR"
    rows = [[*headings, "Bound", "as p", "as HR"]]
    for label, looks in by_label:
        for look in looks:
            place = [label if look.look == 1 else "", str(look.look), look.date, _outcome(look)]
            rows.append([*place, f"{look.patients:,}", f"{look.events:,}", *_numbers(look, side)])
    return rows


def _ends_the_trial(look: LookResult) -> bool:
    return (look.crossed and not look.too_close) or (look.final and not look.failure)


def _where(look: LookResult) -> str:
    return f"at look {look.look}, on {look.date}"


def _standing(look: LookResult, side: Alternative) -> str:
    """At the look where the trial ended, or has got to."""
    if look.too_close:
        return (
            f"is too close to call {_where(look)}: after {look.resamples:,} reruns, z = "
            f"{look.statistic:.3f} is within the Monte Carlo error of a bound."
        )
    if look.crossed:
        kind = "its bound against treatment" if look.statistic > 0 else "its efficacy bound"
        bound = bound_text(look.bound, side)
        return f"crossed {kind} ({bound}) {_where(look)}, with z = {look.statistic:.3f}."
    if look.final and not look.failure:
        return f"crossed no bound, up to and including the final analysis {_where(look)}."
    if look.futile:
        return f"has crossed no efficacy bound, and meets the futility rule {_where(look)}."
    return f"has crossed no bound so far; the latest was look {look.look}, on {look.date}."


def verdict(looks: Sequence[LookResult], side: Alternative) -> str:
    """To follow the test's name."""
    last = next(filter(_ends_the_trial, looks), looks[-1])
    text, earlier = _standing(last, side), looks[: last.look - 1]
    if futile := [_where(look) for look in earlier if look.futile and not look.too_close]:
        text = text.replace("no bound", "no efficacy bound")
        text += f" It met the futility rule, which does not bind, {' and '.join(futile)}."
    if close := [_where(look) for look in earlier if look.too_close]:
        text += f" It was too close to call {' and '.join(close)}."
    return text
