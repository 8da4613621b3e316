"""A scenario's calendar: how fast patients arrive, and when their data are looked at."""

import math
from collections.abc import Iterable, Mapping, Sequence
from typing import NamedTuple

import numpy as np

from carsurv.cases.baseline import parameter_value
from carsurv.cases.draws import time_to_accumulate
from carsurv.cases.expressions import Expression
from carsurv.cases.scenario import Scenario
from carsurv.cases.timing import Accrual
from carsurv.numerics.arrays import Floats


class Look(NamedTuple):
    """When the data are cut: at the events or the date, whichever is first. With neither, never."""

    events: Mapping[str, int] = {}
    """By endpoint. It waits for them all."""
    date: float | None = None
    latest: float = math.inf
    """The earliest date of the later looks, which it does not pass."""
    after: "Look | None" = None
    """The look before, which it does not precede."""


def _values(scenario: Scenario, expressions: Iterable[Expression]) -> list[float]:
    return [parameter_value(scenario, each) for each in expressions]


def planned_looks(scenario: Scenario, scale: float = 1) -> list[Look]:
    """The case's `analysis`, with its events multiplied by `scale`."""

    def value(expressions: Sequence[Expression], k: int) -> float:
        """One stands for all of a cut's looks."""
        return parameter_value(scenario, expressions[k % len(expressions)])

    stated, looks = [], list[Look]()
    for cut in scenario.case.analysis or ():
        for k in range(cut.looks):
            events = {
                name or scenario.case.counted_endpoint: max(round(value(each, k) * scale), 1)
                for name, each in (cut.events or {}).items()
            }
            stated.append(Look(events, value(cut.time, k) if cut.time else None))
    for k, look in enumerate(stated):
        latest = min((each.date for each in stated[k + 1 :] if each.date), default=math.inf)
        looks.append(look._replace(latest=latest, after=looks[-1] if looks else None))
    return looks or [Look()]


def events_text(look: Look) -> str:
    """Such as "300 events", or "300 pfs events and 200 os events"."""
    return " and ".join(
        f"{n:,} {name} events".replace("  ", " ") for name, n in look.events.items()
    )


def accrual_values(scenario: Scenario, accrual: Accrual) -> tuple[list[float], list[float]]:
    """The rates and the breaks."""
    return _values(scenario, accrual.rates), _values(scenario, accrual.breaks)


def date_of_arrivals(scenario: Scenario, accrual: Accrual, patients: Floats) -> Floats:
    """The dates by which the accrual rates add up to these numbers of patients."""
    with np.errstate(divide="ignore", invalid="ignore"):  # A pause has a rate of 0.
        return time_to_accumulate(patients, *accrual_values(scenario, accrual))
