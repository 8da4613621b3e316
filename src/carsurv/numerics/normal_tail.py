"""The standard normal's density and upper tail, for lanes, each to a relative 1e-12."""

import math
from typing import Any

import numpy as np
from numpy.polynomial import chebyshev
from scipy.special import erfcx

from carsurv.numerics.compiler import inline
from carsurv.numerics.elementary import exp, magnitude
from carsurv.numerics.lanes import Lanes, spread, where

# Beyond this both are under 1e-297, and count as 0.
_FURTHEST = 37.0
_PEAK = 1 / math.sqrt(2 * math.pi)
_SCALE, _TERMS = 6.0, 20


def _smooth_part(s: Any) -> Any:
    """Tail / density / t, where t = 6 / (6 + x) = (1 + s) / 2.

    On that scale one polynomial serves every x ≥ 0 (Shepherd and Laframboise, 1981).
    """
    t = (1 + s) / 2
    return math.sqrt(math.pi / 2) * erfcx((_SCALE / t - _SCALE) / math.sqrt(2)) / t


_POLYNOMIAL = np.array(chebyshev.cheb2poly(chebyshev.chebinterpolate(_smooth_part, _TERMS - 1)))


@inline
def density(x: Lanes) -> Lanes:
    is_near = magnitude(x) < _FURTHEST
    return where(is_near, _PEAK * exp(where(is_near, x * x * -0.5, 0.0)), 0.0)


@inline
def tail(x: Lanes) -> Lanes:
    """P(Z > x)."""
    t = _SCALE / (_SCALE + magnitude(x))
    s = 2.0 * t - 1.0
    # The odd and the even powers are independent sums, so the processor overlaps them.
    even = odd = spread(0.0, x)
    for k in range(_TERMS - 2, -1, -2):
        even, odd = even * (s * s) + _POLYNOMIAL[k], odd * (s * s) + _POLYNOMIAL[k + 1]
    smaller = (even + s * odd) * t * density(x)
    return where(x < 0.0, 1.0 - smaller, smaller)
