"""Each arm's Aalen–Johansen estimates, as kernels need them where another event competes."""

from typing import NamedTuple

import numpy as np

from carsurv.inference.fits.risk_sets import RiskSets
from carsurv.numerics.arrays import Flags, Floats, Integers
from carsurv.numerics.compiler import helper


class ByTime(NamedTuple):
    """Space for one stratum of one trial, at each time with an event of either kind.

    The arrays are (times, arms), from the latest time to the earliest. One more row stands for
    the start, so row k + 1 has the estimates just before time k.
    """

    at_risk: Floats
    events: Floats
    competing: Floats
    survival: Floats
    """Free of both events."""
    incidence: Floats
    event_weight: Floats
    competing_weight: Floats
    """A statistic sets these two, for `fill_contributions`."""
    expected: Floats
    latest: Integers
    """(rows,): the latest time at which each row of the risk sets is at risk."""
    closing: Integers
    """(times,): a patient who has that time."""

    @classmethod
    def for_patients(cls, n: int) -> "ByTime":
        return cls._make([*np.empty((8, n + 1, 2)), *np.empty((2, n + 1), np.int64)])


@helper
def tabulate(
    sets: RiskSets, competing: Flags, treated: Flags, r: int, first: int, table: ByTime
) -> tuple[int, int]:
    """For trial r's stratum that opens at row `first`. Gives the row after it, and its times."""
    at_risk, events, others, survival, incidence = table[:5]
    row, count = first, 0
    for arm in range(2):
        at_risk[0, arm] = events[0, arm] = others[0, arm] = 0.0
    while row < competing.shape[1] and (row == first or sets.at_risk[r, row] > 1):
        patient = sets.order[r, row]
        arm = 1 * treated[r, patient]
        at_risk[count, arm] += 1
        events[count, arm] += sets.event[r, row]
        others[count, arm] += competing[r, patient]
        table.latest[row], table.closing[count] = count, patient
        leaving = events[count, 0] + events[count, 1] + others[count, 0] + others[count, 1]
        if sets.closes[r, row] and leaving > 0:
            count += 1
            for arm in range(2):
                at_risk[count, arm] = at_risk[count - 1, arm]
                events[count, arm] = others[count, arm] = 0.0
        row += 1
    for arm in range(2):
        survival[count, arm], incidence[count, arm] = 1.0, 0.0
        for k in range(count - 1, -1, -1):
            y, before = max(at_risk[k, arm], 1.0), survival[k + 1, arm]
            incidence[k, arm] = incidence[k + 1, arm] + before * events[k, arm] / y
            survival[k, arm] = before * (1 - (events[k, arm] + others[k, arm]) / y)
    return row, count


@helper
def fill_contributions(
    sets: RiskSets,
    competing: Flags,
    treated: Flags,
    r: int,
    rows: tuple[int, int],
    count: int,
    table: ByTime,
    contributions: Floats,
) -> None:
    """φ_i = Σ w (dN_i − Y_i d / Y), over the times and both kinds of event, within i's arm."""
    of_event, of_other, expected = table.event_weight, table.competing_weight, table.expected
    for arm in range(2):
        expected[count, arm] = 0.0
        for k in range(count - 1, -1, -1):
            seen = of_event[k, arm] * table.events[k, arm]
            seen += of_other[k, arm] * table.competing[k, arm]
            expected[k, arm] = expected[k + 1, arm] + seen / max(table.at_risk[k, arm], 1.0)
    for row in range(rows[0], rows[1]):
        patient, k = sets.order[r, row], table.latest[row]
        arm = 1 * treated[r, patient]
        contributions[r, patient] = -expected[k, arm]
        if sets.event[r, row]:
            contributions[r, patient] += of_event[k, arm]
        elif competing[r, patient]:
            contributions[r, patient] += of_other[k, arm]
