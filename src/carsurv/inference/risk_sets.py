"""The one sort that every statistic of a trial shares."""

from typing import NamedTuple

import numpy as np

from carsurv.numerics.arrays import Codes, Flags, Floats, Integers
from carsurv.numerics.compiler import helper, kernel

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
    opens: Flags
    """The row is the first of its stratum."""
    closes: Flags
    """The row is the last with its time."""
    deaths: Floats
    """On a closing row, the events at its time; 0 elsewhere."""


@helper
def _tie_gap(time: Floats, order: Integers) -> float:
    """The largest gap that is rounding error. A few huge times must not make it large."""
    total, distinct, previous, median = 0.0, 0, np.inf, np.inf
    for row, patient in enumerate(order):
        if time[patient] < previous:
            previous = time[patient]
            total, distinct = total + previous, distinct + 1
            if previous > 0 and (2 * row <= len(order) or median == np.inf):
                median = previous
    return TIE_TOLERANCE * min(total / max(distinct, 1), 100 * median)


@kernel
def _rank_times(time: Floats, order: Integers, sizes: Integers) -> Codes:
    """Number each patient's time from the latest, giving near ties one number."""
    ranks = np.empty(time.shape, np.uint32)
    for r in range(len(time)):
        gap, rank, previous = _tie_gap(time[r], order[r, : sizes[r]]), 0, np.inf
        for patient in order[r]:
            rank += previous - time[r, patient] > gap
            ranks[r, patient], previous = rank, time[r, patient]
    return ranks


@kernel
def _mark_rows(ranks: Codes, event: Flags, strata: Codes, rows: RiskSets) -> None:
    trials, n = ranks.shape
    for r in range(trials):
        tied_events, opens = 0.0, True
        for row in range(n):
            patient, following = rows.order[r, row], rows.order[r, min(row + 1, n - 1)]
            ends_stratum = row == n - 1 or strata[r, following] != strata[r, patient]
            closes = ends_stratum | (ranks[r, following] != ranks[r, patient])
            tied_events += event[r, patient]
            rows.event[r, row], rows.opens[r, row] = event[r, patient], opens
            rows.closes[r, row], rows.deaths[r, row] = closes, tied_events * closes
            tied_events, opens = 0.0 if closes else tied_events, ends_stratum


def sort_risk_sets(
    time: Floats, event: Flags, included: Flags, strata: Codes | None = None
) -> RiskSets:
    """Sort trials given as (trials, patients) arrays, within strata if there are any."""
    sizes = np.count_nonzero(included, axis=1)
    if sizes.min() < time.shape[1]:
        time = np.where(included, time, -np.inf)
    order = np.argsort(-time, axis=1)
    ranks = _rank_times(time, order, sizes)
    if strata is None:
        strata = np.zeros(time.shape, np.uint32)
    else:
        # Ending the key with the patient makes the order of ties independent of the batch.
        n = time.shape[1]
        in_batch = np.argsort(ranks * np.int64(n) + np.arange(n), axis=1)
        sorted_strata = np.take_along_axis(strata, in_batch, axis=1)
        within = np.argsort(sorted_strata * np.int64(n) + np.arange(n), axis=1)
        order = np.take_along_axis(in_batch, within, axis=1)
    event_rows, opens, closes = (np.empty(time.shape, np.bool_) for _ in range(3))
    rows = RiskSets(order.astype(np.uint32), event_rows, opens, closes, np.empty(time.shape))
    _mark_rows(ranks, event, strata, rows)
    return rows


def with_near_ties_merged(time: Floats) -> Floats:
    """One trial's times, with those that count as one all set to the earliest of them."""
    everyone = np.ones((1, len(time)), np.bool_)
    sets, merged = sort_risk_sets(time[None], everyone, everyone), np.empty(len(time))
    order, last_rows = sets.order[0], np.flatnonzero(sets.closes[0])
    merged[order] = np.repeat(time[order[last_rows]], np.diff(last_rows, prepend=-1))
    return merged
