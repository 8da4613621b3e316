"""A scenario's calendar: how fast patients arrive, and when their data are looked at."""

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from carsurv.cases.baseline import parameter_value
from carsurv.cases.case import Scenario
from carsurv.cases.draws import time_to_accumulate
from carsurv.cases.expressions import Expression
from carsurv.cases.timing import Accrual
from carsurv.numerics.arrays import Floats


class Look(NamedTuple):
    """When the data are cut: at whichever comes first. With neither they are not cut."""

    events: int | None = None
    date: float | None = None


def _values(scenario: Scenario, expressions: Iterable[Expression]) -> list[float]:
    return [parameter_value(scenario, each) for each in expressions]


def planned_looks(scenario: Scenario, scale: float = 1) -> list[Look]:
    """The case's `analysis`, with its events multiplied by `scale`."""
    if (analysis := scenario.case.analysis) is None:
        return [Look()]

    def at_each_look(values: list) -> list:
        return values if len(values) > 1 else (values or [None]) * analysis.looks

    events = [max(round(each * scale), 1) for each in _values(scenario, analysis.events or ())]
    dates = _values(scenario, analysis.time or ())
    return list(map(Look, at_each_look(events), at_each_look(dates)))


def accrual_values(scenario: Scenario, accrual: Accrual) -> tuple[list[float], list[float]]:
    """The rates and the breaks."""
    return _values(scenario, accrual.rates), _values(scenario, accrual.breaks)


def date_of_arrivals(scenario: Scenario, accrual: Accrual, patients: Floats) -> Floats:
    """The dates by which the accrual rates add up to these numbers of patients."""
    with np.errstate(divide="ignore", invalid="ignore"):  # A pause has a rate of 0.
        return time_to_accumulate(patients, *accrual_values(scenario, accrual))
