"""A monitored trial's looks, as a table and in words."""

import math
from collections.abc import Iterable, Sequence

from carsurv.analysis.records import LookResult
from carsurv.inference.result import Alternative
from carsurv.inference.stopping import bound_pvalue_text, bound_text


def _outcome(look: LookResult) -> str:
    if look.failure:
        return f"no statistic: {look.failure}"
    if look.crossed:
        return "crossed"
    if look.futile:
        return "futile"
    return "not crossed (final)" if look.final else "not crossed"


def _numbers(look: LookResult, side: Alternative) -> list[str]:
    if look.failure:
        return [""] * 6
    estimate = "infinite or 0" if math.isnan(look.hazard_ratio) else f"{look.hazard_ratio:.3f}"
    found = [f"{look.statistic:.3f}", bound_pvalue_text(look.pvalue), estimate]
    if math.isinf(look.bound):
        return [*found, "no alpha spent", "", ""]
    ratio = "" if math.isnan(look.bound_hazard_ratio) else f"{look.bound_hazard_ratio:.3f}"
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


def verdict(looks: Sequence[LookResult], side: Alternative) -> str:
    """To follow the test's name."""
    for look in looks:
        where = f"at look {look.look}, on {look.date}"
        if look.crossed:
            kind = "its bound against treatment" if look.statistic > 0 else "its efficacy bound"
            bound = bound_text(look.bound, side)
            return f"crossed {kind} ({bound}) {where}, with z = {look.statistic:.3f}."
        if look.final and not look.failure:
            return f"crossed no bound, up to and including the final analysis {where}."
    if looks[-1].futile:
        return f"has crossed no efficacy bound, and meets the futility rule {where}."
    return (
        f"has crossed no bound so far; the latest was look {looks[-1].look}, on {looks[-1].date}."
    )
