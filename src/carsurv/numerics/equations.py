"""Solving equations: small linear systems that may be singular, and roots for a whole batch."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from carsurv.numerics.arrays import Floats
from carsurv.numerics.compiler import helper, inline, kernel
from carsurv.numerics.elementary import larger
from carsurv.numerics.lanes import LaneArray, Lanes, where

# A column that keeps less than this share of its variance, given those before it, is collinear.
COLLINEAR = 1e-11
_NOTHING_TO_GAIN = 1e-8
# After a secant step this small, about 1e-10 is left.
_LAST_STEP = 1e-6
_MOST_STEPS = 200.0


@helper
def solve(matrix: LaneArray, right: LaneArray, floor: Lanes, solution: LaneArray) -> None:
    """Solve `matrix @ solution = right` by LDLᵀ, reading the lower triangle.

    A pivot under `floor`, or that of a collinear column, counts as zero, and its unknown is set
    to 0. If that would leave its equation unmet, the pivot is raised to the threshold instead.
    The pivots are left on the diagonal: the last is 1 / inverse(matrix)[-1, -1].
    """
    size = len(right)
    for j in range(size):
        pivot, remainder = matrix[j, j], right[j]
        threshold = larger(pivot * COLLINEAR, floor)
        for k in range(j):
            pivot -= matrix[j, k] * matrix[k, j]
            remainder -= matrix[j, k] * solution[k]
        usable = (pivot > threshold) | (remainder * remainder > threshold * _NOTHING_TO_GAIN)
        matrix[j, j] = where(usable, larger(pivot, threshold), 0.0)
        solution[j] = remainder
        inverse = where(usable, 1.0 / matrix[j, j], 0.0)
        for i in range(j + 1, size):
            entry = matrix[i, j]
            for k in range(j):
                entry -= matrix[i, k] * matrix[k, j]
            matrix[j, i] = entry  # The upper triangle holds D Lᵀ, the lower L.
            matrix[i, j] = entry * inverse
    for j in range(size - 1, -1, -1):
        value = where(matrix[j, j] > 0.0, solution[j] / matrix[j, j], 0.0)
        for i in range(j + 1, size):
            value -= matrix[i, j] * solution[i]
        solution[j] = value


class Search(NamedTuple):
    """For the x ≥ 0 with f(x) = 0, by secant steps within a bracket. f need not be finite."""

    x: float
    """Where f is wanted next. At the end it is the root."""
    steps_left: float
    """0 at the end."""
    low: float
    high: float
    before: float
    f_before: float
    furthest: float


@inline
def start_search(at_zero: float, furthest: float) -> Search:
    """For an f that falls from `at_zero` with a slope of about 1.

    The root is infinite if f is still positive at `furthest`, and NaN if f is.
    """
    x, steps = (min(at_zero, furthest), _MOST_STEPS) if at_zero > 0 else (at_zero * 0, 0.0)
    return Search(x, steps, 0.0, np.inf, 0.0, at_zero, furthest)


@inline
def search_on(search: Search, value: float) -> Search:
    x, steps, low, high, before, f_before, furthest = search
    low, high = (x, high) if value > 0 else (low, x)
    following = x + value * (x - before) / (f_before - value)
    if not (following >= low and following <= high and np.isfinite(f_before)):
        following = 2 * x if np.isinf(high) else (low + high) / 2
    if np.isnan(value) or steps == 1:
        following = np.nan
    elif low >= furthest:
        following = np.inf
    if np.isfinite(following) and abs(following - x) >= _LAST_STEP:
        return Search(min(following, furthest), steps - 1, low, high, x, value, furthest)
    return Search(following, 0.0, low, high, x, value, furthest)


@kernel
def _advance(searches: Floats, values: Floats, is_first: bool) -> None:
    for r in range(len(values)):
        own = searches[r]
        search = Search(own[0], own[1], own[2], own[3], own[4], own[5], own[6])
        if is_first:
            search = start_search(values[r], search.furthest)
        elif search.steps_left:
            search = search_on(search, values[r])
        own[0], own[1], own[2], own[3], own[4], own[5], own[6] = search


def root_above_zero(f: Callable[[Floats], Floats], at_zero: Floats, furthest: Floats) -> Floats:
    """A `Search` for each trial of a batch. No root depends on the others."""
    searches = np.empty((len(at_zero), len(Search._fields)))
    searches[:, -1] = furthest
    _advance(searches, at_zero, True)
    while (is_open := searches[:, 1] > 0).any():
        _advance(searches, f(np.where(is_open, searches[:, 0], 0)), False)
    return searches[:, 0]
