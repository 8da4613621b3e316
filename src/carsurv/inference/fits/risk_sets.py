"""The one sort that every statistic of a trial shares, and the tables of competing events on it."""

from typing import NamedTuple

import numpy as np

from carsurv.numerics.arrays import Codes, Flags, Floats, Integers
from carsurv.numerics.compiler import helper, kernel
from carsurv.numerics.rows import count_in_rows, sort_rows, take_in_rows

# R's survival package takes times this close, relative to the mean time, for one time.
TIE_TOLERANCE = float(np.sqrt(np.finfo(float).eps))


class RiskSets(NamedTuple):
    """Patients as rows from the latest time to the earliest. All arrays are (trials, rows).

    The risk set at a time is then every row of the stratum up to the last row with that time.
    Patients outside the analysis come last in their stratum, and so are in no risk set.
    """

    order: Codes
    """The patient in each row."""
    event: Flags
    at_risk: Integers
    """The rows of its stratum so far, itself included."""
    closes: Flags
    """The row is the last with its time."""
    deaths: Floats
    """On a closing row, the events at its time; 0 elsewhere."""

    @property
    def opens(self) -> Flags:
        """The row is the first of its stratum."""
        return self.at_risk == 1

    @property
    def has_ties(self) -> Flags:
        """(trials,): some events share their time."""
        return self.deaths.max(axis=1) > 1

    def of_trials(self, trials: Flags) -> "RiskSets":
        return RiskSets._make(array[trials] for array in self)


@helper
def _tie_gap(time: Floats, size: int) -> float:
    """The largest gap that is rounding error. A few huge times must not make it large."""
    total, distinct, previous, median = 0.0, 0, np.inf, np.inf
    for row in range(size):
        if time[row] < previous:
            previous = time[row]
            total, distinct = total + previous, distinct + 1
            if previous > 0 and (2 * row <= size or median == np.inf):
                median = previous
    return TIE_TOLERANCE * min(total / max(distinct, 1), 100 * median)


@helper
def _close_beyond(gap: float, time: Floats, closes: Flags) -> bool:
    """Give whether that ties any times which differ."""
    has_near_ties = False
    for row in range(len(time) - 1):
        step = time[row] - time[np.uint64(row + 1)]
        closes[row] = step > gap
        has_near_ties |= (step > 0) & (step <= gap)
    return has_near_ties


@kernel
def _close_times(time: Floats, sizes: Integers, closes: Flags) -> None:
    """Mark each row of the falling times that is more than rounding error above the next."""
    for r in range(len(time)):
        # The gap is slow to find, and less than this one, which seldom ties anything.
        if _close_beyond(TIE_TOLERANCE * time[r, 0], time[r], closes[r]):
            _close_beyond(_tie_gap(time[r], sizes[r]), time[r], closes[r])


@kernel
def _count_deaths(
    order: Codes, event: Flags, closes: Flags, event_in_row: Flags, deaths: Floats
) -> None:
    for r in range(len(event)):
        tied = 0
        for row in range(event.shape[1]):
            event_in_row[r, row] = has_event = event[r, order[r, row]]
            tied += has_event
            counted = tied * closes[r, row]
            deaths[r, row], tied = counted, tied - counted


def _with_deaths(order: Codes, event: Flags, at_risk: Integers, closes: Flags) -> RiskSets:
    """`event` is by patient."""
    sets = RiskSets(order, np.empty(order.shape, np.bool_), at_risk, closes, np.empty(order.shape))
    _count_deaths(order, np.ascontiguousarray(event), closes, sets.event, sets.deaths)
    return sets


def sort_risk_sets(time: Floats, event: Flags, included: Flags) -> RiskSets:
    """Sort trials given as (trials, patients) arrays."""
    sizes, n = count_in_rows(included), time.shape[1]
    if sizes.min() < n:
        time = np.where(included, time, -np.inf)
    order, falling = sort_rows(time, descending=True)
    closes, at_risk = np.ones(time.shape, np.bool_), np.empty(time.shape, np.int32)
    _close_times(falling, sizes, closes)
    at_risk[:] = np.arange(1, n + 1)
    return _with_deaths(order, event, at_risk, closes)


def within_strata(pooled: RiskSets, event: Flags, strata: Codes) -> RiskSets:
    """The same rows, gathered by the (trials, patients) strata. Times are tied as they were."""
    rows = np.arange(strata.shape[1], dtype=np.int32)
    source, stratum = sort_rows(take_in_rows(strata, pooled.order))
    later_times = take_in_rows(pooled.closes.cumsum(axis=1, dtype=np.int32) - pooled.closes, source)
    opens, closes = np.ones((2, *strata.shape), np.bool_)
    opens[:, 1:] = stratum[:, 1:] != stratum[:, :-1]
    closes[:, :-1] = opens[:, 1:] | (later_times[:, 1:] != later_times[:, :-1])
    at_risk = rows + 1 - np.maximum.accumulate(rows * opens, axis=1)
    return _with_deaths(take_in_rows(pooled.order, source), event, at_risk, closes)


def with_near_ties_merged(time: Floats) -> Floats:
    """One trial's times, with those that count as one all set to the earliest of them."""
    everyone = np.ones((1, len(time)), np.bool_)
    sets, merged = sort_risk_sets(time[None], everyone, everyone), np.empty(len(time))
    order, last_rows = sets.order[0], np.flatnonzero(sets.closes[0])
    merged[order] = np.repeat(time[order[last_rows]], np.diff(last_rows, prepend=-1))
    return merged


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
