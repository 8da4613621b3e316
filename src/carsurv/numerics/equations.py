"""Solving equations: small linear systems that may be singular, and roots for a whole batch."""

from collections.abc import Callable

import numpy as np

from carsurv.numerics.arrays import Floats
from carsurv.numerics.compiler import helper
from carsurv.numerics.elementary import larger
from carsurv.numerics.lanes import LaneArray, Lanes, where

# A column that keeps less than this share of its variance, given those before it, is collinear.
COLLINEAR = 1e-11
_NOTHING_TO_GAIN = 1e-8
# After a secant step this small, about 1e-10 is left.
_LAST_STEP = 1e-6
_MOST_STEPS = 200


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


def root_above_zero(f: Callable[[Floats], Floats], at_zero: Floats, furthest: Floats) -> Floats:
    """Each x ≥ 0 with f(x) = 0, for functions that fall from `at_zero` with a slope of about 1.

    It is infinite if f is still positive at `furthest`, and NaN if f is. Each root takes its own
    secant steps within its own bracket, so it does not depend on the rest of the batch. f may be
    infinite in places.
    """
    root, is_open = at_zero * 0, at_zero > 0
    low, high = np.zeros(len(root)), np.full(len(root), np.inf)
    before, f_before, x = low, at_zero, np.minimum(at_zero, furthest)
    for _ in range(_MOST_STEPS):
        if not is_open.any():
            return root
        value = f(np.where(is_open, x, 0))
        low, high = np.where(value > 0, x, low), np.where(value > 0, high, x)
        secant = x + value * (x - before) / (f_before - value)
        otherwise = np.where(np.isinf(high), 2 * x, (low + high) / 2)
        is_sound = (low <= secant) & (secant <= high) & np.isfinite(f_before)
        following = np.where(is_sound, secant, otherwise)
        found = np.where(np.isnan(value), np.nan, np.where(low >= furthest, np.inf, following))
        has_ended = is_open & (~np.isfinite(found) | (np.abs(following - x) < _LAST_STEP))
        root, is_open = np.where(has_ended, found, root), is_open & ~has_ended
        before, f_before, x = x, value, np.minimum(following, furthest)
    return np.where(is_open, np.nan, root)
