"""The time at which any hazard adds up to a given amount.

Each hazard is followed from 0 in steps. Over a step it is taken for the polynomial through its
values at Chebyshev's points, and the step is shortened until that polynomial's last terms are
negligible. Newton's method then solves the integrated polynomial.

A hazard's steps depend on no other hazard and on no amount, so no result depends on its batch.
"""

from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.polynomial import chebyshev

from carsurv.numerics.arrays import Flags, Floats, Integers
from carsurv.numerics.compiler import kernel

OfTime = Callable[[Floats, Integers], Any]
"""From times, (points, hazards), and the numbers of those hazards, to a value at each."""
MOST_STEPS = 5000
_POINTS, _FEWEST_STEPS = 12, 2
# Of a step's cumulative hazard, and of Newton's method.
_TOLERANCE, _SOLVED = 1e-6, 1e-10
# The points stay just inside a step, since the hazard may jump at its ends or be infinite at 0.
_INSIDE = 1e-9
# A step of this share of the time so far is lost in rounding.
_NOTHING = 1e-14
_IN_BLOCK = 8192
_NODES = (1 - 2 * _INSIDE) * chebyshev.chebpts2(_POINTS)
_SHARES = (_NODES[:, None] + 1) / 2
_ENDS_AND_MIDDLE = np.array([[_INSIDE], [0.5], [1 - _INSIDE]])
# These take the values at the points, for a step of length 1: to the coefficients of the cumulative
# hazard in x from −1 to 1, and to its total and the hazard's last two terms.
_TO_SERIES = np.linalg.inv(chebyshev.chebvander(_NODES, _POINTS - 1))
_TO_POWERS = np.transpose(
    [chebyshev.cheb2poly(series) for series in chebyshev.chebint(_TO_SERIES, lbnd=-1, scl=0.5).T]
).copy()
_TO_TOTAL_AND_TAIL = np.array([_TO_POWERS.sum(axis=0), *_TO_SERIES[-2:]])


class Switch(NamedTuple):
    """The hazard may jump or bend where this function of time is 0, or else is a whole number."""

    function: OfTime
    at_whole_numbers: bool = False

    def step_to_next(self, start: Floats, width: Floats, hazards: Integers) -> Floats:
        """Only where the function is straight. Elsewhere the steps close in on a jump by halves."""
        first, middle, last = self.function(start + width * _ENDS_AND_MIDDLE, hazards)
        goal = np.where(last > first, np.floor(first) + 1, np.ceil(first) - 1)
        share = ((goal if self.at_whole_numbers else 0) - first) / (last - first)
        is_within = (share > _INSIDE) & (share < 1) & (share * width > _NOTHING * start)
        is_within &= np.abs(first + last - 2 * middle) < 1e-6 * np.abs(last - first)
        return np.where(is_within, width * (_INSIDE + (1 - 2 * _INSIDE) * share), width)


class _Steps(NamedTuple):
    """Each is (steps,), but for the last."""

    hazard: Integers
    start: Floats
    width: Floats
    before: Floats
    """The cumulative hazard at its start."""
    after: Floats
    powers: Floats
    """(steps, terms): what it adds to the cumulative hazard by x, over its width."""


@kernel
def _fill_product(matrix: Floats, values: Floats, product: Floats) -> None:
    for row in range(len(matrix)):
        for j in range(values.shape[1]):
            total = 0.0
            for k in range(_POINTS):
                total += matrix[row, k] * values[k, j]
            product[row, j] = total


def _product(matrix: Floats, values: Floats) -> Floats:
    """BLAS might round a column by its place among the others."""
    _fill_product(matrix, values, product := np.empty((len(matrix), values.shape[1])))
    return product


def _follow(
    rate: OfTime,
    switches: Sequence[Switch],
    hazards: Integers,
    ends: Floats,
    wanted: tuple[Floats, Floats],
    is_faulty: Flags,
) -> Iterator[_Steps]:
    """The steps between each hazard's least and greatest `wanted` amounts. It sets `is_faulty`."""
    start, before, trying = *np.zeros((2, len(hazards))), ends[hazards]
    for _ in range(MOST_STEPS):
        end, least, most = (values[hazards] for values in (ends, *wanted))
        trying = np.minimum(trying, end / _FEWEST_STEPS)
        width = np.minimum(trying, end - start)
        for switch in switches:
            width = switch.step_to_next(start, width, hazards)
        values = rate(start + width * _SHARES, hazards)
        total, *tail = width * _product(_TO_TOTAL_AND_TAIL, values)
        error = (np.abs(tail[0]) + np.abs(tail[1])) / _TOLERANCE
        is_good = (error <= 1) & (values.min(axis=0) >= 0)
        after = np.where(is_good, before + total, before)
        kept = np.flatnonzero(is_good & (after >= least))
        powers = _product(_TO_POWERS, values.take(kept, axis=1)).T.copy()
        yield _Steps(hazards[kept], start[kept], width[kept], before[kept], after[kept], powers)

        # A step from 0 shrinks faster, since a hazard such as Weibull's needs a tiny one there.
        shorter = width / np.where(start, 2, np.fmin(np.fmax(np.sqrt(error), 2), 100))
        longer = width * np.where(error < 0.1, 6, 2)
        trying = np.where(is_good, np.maximum(longer, trying), shorter)
        start = np.where(is_good, start + width, start)
        is_stuck = trying <= _NOTHING * start + 1e-200
        is_faulty[hazards[is_stuck]] = True
        going = np.flatnonzero((after < most) & (start < end * (1 - _NOTHING)) & ~is_stuck)
        hazards, start, before, trying = hazards[going], start[going], after[going], trying[going]
        if not len(hazards):
            return
    is_faulty[hazards] = True


@kernel
def _fill_places(
    amounts: Floats, hazards: Integers, firsts: Integers, after: Floats, places: Integers
) -> None:
    """The step in which each amount is reached, or −1."""
    for i in range(len(amounts)):
        low, high = firsts[hazards[i]], firsts[hazards[i] + 1]
        stop = high
        while low < high:
            middle = (low + high) >> 1
            is_short = after[middle] < amounts[i]
            low, high = (middle + 1 if is_short else low), (high if is_short else middle)
        places[i] = low if low < stop else -1


@kernel
def _newton(
    powers: Floats, places: Integers, goals: Floats, x: Floats, bracket: Floats, is_solved: Flags
) -> None:
    """One step for each x. The processor overlaps the patients, which it cannot do with steps."""
    for i in range(len(x)):
        if is_solved[i]:
            continue
        place, at, value, slope = np.uint64(places[i]), x[i], 0.0, 0.0
        for k in range(_POINTS, -1, -1):
            slope = slope * at + value
            value = value * at + powers[place, k]
        gap = value - goals[i]
        bracket[np.uint8(gap > 0), i] = at
        low, high, moved = bracket[0, i], bracket[1, i], at - gap / slope
        x[i] = moved if low <= moved <= high else (low + high) / 2
        is_solved[i] = (x[i] - at) ** 2 < _SOLVED


def _solve(steps: _Steps, places: Integers, amounts: Floats) -> Floats:
    start, width, before, after = (values[places] for values in steps[1:5])
    x, goals = 2 * (amounts - before) / (after - before) - 1, (amounts - before) / width
    bracket, is_solved = np.repeat([[-1.0], [1.0]], len(x), axis=1), np.zeros(len(x), bool)
    for _ in range(60):  # Halving alone would need fewer.
        _newton(steps.powers, places, goals, x, bracket, is_solved)
        if is_solved.all():
            break
    return start + width * (x + 1) / 2


def times_to_reach(
    amounts: Floats, hazards: Integers, ends: Floats, rate: OfTime, switches: Sequence[Switch]
) -> Floats:
    """When each amount's hazard, as numbered in `hazards`, has added up to it.

    The time is infinite if that is not by the hazard's end. It is NaN if the hazard is negative or
    undefined before then, or cannot be integrated.
    """
    count = len(ends)
    least, most, is_faulty = np.full(count, np.inf), np.zeros(count), np.zeros(count, np.bool_)
    np.fmin.at(least, hazards, amounts)
    np.fmax.at(most, hazards, amounts)
    blocks = np.array_split(np.arange(count), count // _IN_BLOCK + 1)
    found = [s for b in blocks for s in _follow(rate, switches, b, ends, (least, most), is_faulty)]
    steps = _Steps._make(map(np.concatenate, zip(*found, strict=True)))
    order = np.argsort(steps.hazard, kind="stable")
    firsts = np.append(0, np.bincount(steps.hazard, minlength=count).cumsum())
    _fill_places(
        amounts, hazards, firsts, steps.after[order], places := np.empty(len(amounts), np.int64)
    )
    times, reached = np.where(is_faulty, np.nan, np.inf)[hazards], np.flatnonzero(places >= 0)
    times[reached] = _solve(steps, order[places[reached]], amounts[reached])
    return times
