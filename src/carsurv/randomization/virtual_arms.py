"""Unequal allocation, and several arms, for designs that favour a lagging arm.

Tilting a coin towards a 2:1 target makes a patient's chance of treatment depend on the position
in the sequence. Balancing three equal virtual arms and calling two of them treatment does not:
by symmetry the chance is 2/3 at every position (Kuznetsova and Tymofyeyev, 2012).
"""

import numpy as np

from carsurv.numerics.arrays import Arms, Codes, Floats, Integers, Words
from carsurv.numerics.columns import AS_COLUMNS, COLUMNS, new_table, put, take
from carsurv.numerics.compiler import inline, kernel
from carsurv.numerics.lanes import LaneArray, Lanes, as_float, filled, new_lanes, spread, where
from carsurv.numerics.streams import WORD_RANGE

# Weighted sums this close are tied. Weights are scaled so that the largest is 1.
TIE = 1e-9


@inline
def _range_after(counts: Integers, arm: int) -> Lanes:
    """The range of the arms' counts after adding a patient to one."""
    most = least = take(counts, arm, 0) + 1
    for other in range(len(counts)):
        after = take(counts, other, 0) + np.int64(other == arm)
        most, least = where(after > most, after, most), where(after < least, after, least)
    return most - least


@inline
def _choose(cost: LaneArray, uniform: Lanes, p: float) -> Lanes:
    """The number of the arm that a uniform picks."""
    lowest, best, chosen = cost[0], filled(cost, 0.0), filled(cost, 0.0)
    for arm in range(len(cost)):
        lowest = where(cost[arm] < lowest, cost[arm], lowest)
    for arm in range(len(cost)):
        best += where(cost[arm] < lowest + TIE, 1.0, 0.0)
    base, bonus = (2 - 2 * p) / len(cost), (2 * p - 1) / best
    for arm in range(len(cost) - 1):
        uniform -= base + where(cost[arm] < lowest + TIE, bonus, 0.0)
        chosen += where(uniform > 0.0, 1.0, 0.0)
    return chosen


@kernel
def _assign(
    strata: Codes,
    margins: Codes,
    weights: Floats,
    absolute: bool,
    words: Words,
    real_arms: Integers,
    p: float,
    assigned: Arms,
) -> None:
    """With probability 2p − 1 take one of the best virtual arms, otherwise any.

    With two arms that gives the better one probability p. An arm's cost is the weighted sum, over
    the `margins` (measures, strata) of the patient's stratum, of the variance of the arms' counts
    after adding the patient to it or, if `absolute`, of their range.
    """
    arms = len(real_arms)
    counts = new_table(arms * (margins.max() + 1), words.shape[1]).reshape(
        (arms, -1, words.shape[1])
    )
    in_margin = new_table(arms, COLUMNS)
    cost = new_lanes(1, arms, AS_COLUMNS)[0]
    zero = filled(cost, 0.0)
    for i in range(len(words)):
        for s in range(0, words.shape[1], COLUMNS):
            z = take(strata, i, s)
            for arm in range(arms):
                cost[arm] = zero
            for m in range(len(weights)):
                margin = take(margins[m], z, s)
                for arm in range(arms):
                    put(in_margin, arm, 0, take(counts[arm], margin, s))
                for arm in range(arms):
                    # A patient in an arm with count c adds 2c + 1 to the sum of squares, so
                    # ranking the arms by c ranks them by the variance that would follow.
                    measure = _range_after(in_margin, arm) if absolute else take(in_margin, arm, 0)
                    cost[arm] += weights[m] * as_float(measure)
            chosen = _choose(cost, (as_float(take(words, i, s)) + 0.5) / WORD_RANGE, p)
            real = spread(0, chosen)
            for arm in range(arms):
                real = where(chosen == arm, real_arms[arm], real)
            put(assigned, i, s, real)
            for m in range(len(weights)):
                margin = take(margins[m], z, s)
                for arm in range(arms):
                    step = where(chosen == arm, 1, 0)
                    put(counts[arm], margin, s, take(counts[arm], margin, s) + step)


def as_for_two_arms(p: float, parts: tuple[int, ...]) -> float:
    """The p under which two arms take a balancing step as often as these `parts` do.

    With several arms, p is the chance of a virtual arm that is best alone, as for Pocock and Simon.
    """
    virtual = sum(parts)
    return p if len(parts) == 2 else (1 + (virtual * p - 1) / (virtual - 1)) / 2


def real_arms_of(parts: tuple[int, ...]) -> Integers:
    """Each arm has a virtual one for each of its `parts`. The control's are last."""
    return np.repeat(np.arange(len(parts)), parts)[::-1].copy()


def imbalances_after(counts: Integers, weights: Floats, absolute: bool) -> Floats:
    """For each virtual arm that a patient may join, from (margins, virtual arms) `counts`.

    With two arms that differ by D it is Σ w D², or if `absolute` Σ w |D|.
    """
    arms = counts.shape[1]
    after = counts + np.eye(arms, dtype=int)[:, None]
    squares = arms * np.square(after).sum(axis=2) - np.square(after.sum(axis=2))
    return (np.ptp(after, axis=2) if absolute else squares) @ weights


def assign_virtual_arms(
    strata: Codes,
    margins: Codes,
    weights: Floats,
    absolute: bool,
    words: Words,
    parts: tuple[int, ...],
    p: float,
    assigned: Arms,
) -> None:
    rule = real_arms_of(parts), as_for_two_arms(p, parts)
    _assign(strata, margins, weights, absolute, words, *rule, assigned)
