"""The root of a function that can only be evaluated for a whole batch at once."""

from collections.abc import Callable

import numpy as np

from carsurv.numerics.arrays import Floats

# After a secant step this small, about 1e-10 is left.
_LAST_STEP = 1e-6
_MOST_STEPS = 200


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
        found = np.select([np.isnan(value), low >= furthest], [np.nan, np.inf], following)
        has_ended = is_open & (~np.isfinite(found) | (np.abs(following - x) < _LAST_STEP))
        root, is_open = np.where(has_ended, found, root), is_open & ~has_ended
        before, f_before, x = x, value, np.minimum(following, furthest)
    return np.where(is_open, np.nan, root)
