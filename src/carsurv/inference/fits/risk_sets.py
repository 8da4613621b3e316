"""The one sort that every statistic of a trial shares."""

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
        return RiskSets._make(each[trials] for each in self)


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
