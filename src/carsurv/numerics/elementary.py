"""Elementary functions for kernels, with the standard normal's density and upper tail.

The C library's would run one lane at a time. The normal's are right to a relative 1e-12.
"""

import math
from typing import Any

import numpy as np
from numpy.polynomial import chebyshev
from scipy.special import erfcx, ndtri

from carsurv.numerics.arrays import Floats, Integers
from carsurv.numerics.compiler import inline, kernel
from carsurv.numerics.lanes import Lanes, add_to_exponent, spread, where

# Adding this to a float leaves its nearest integer in the lowest bits.
_ROUNDER = 1.5 * 2.0**52
_LOG_2 = math.log(2)
# The polynomial that meets (e^r − 1) / r at nine Chebyshev points of |r| ≤ log(2) / 2.
_EXP_POLYNOMIAL = (
    0.9999999999999998,
    0.4999999999979788,
    0.1666666666666035,
    0.04166666689093968,
    0.008333333348201107,
    0.0013888821685233083,
    0.00019841216693372894,
    2.4876159042394143e-05,
    2.7621564289762723e-06,
)
# The numerators and denominators of Wichura's (1988) AS 241, from the highest power.
# fmt: off
_CENTRE, _TAILS = np.array([
    2.5090809287301226727e3, 3.3430575583588128105e4, 6.7265770927008700853e4,
    4.5921953931549871457e4, 1.3731693765509461125e4, 1.9715909503065514427e3,
    1.3314166789178437745e2, 3.3871328727963666080,
    5.2264952788528545610e3, 2.8729085735721942674e4, 3.9307895800092710610e4,
    2.1213794301586595867e4, 5.3941960214247511077e3, 6.8718700749205790830e2,
    4.2313330701600911252e1, 1,
    7.74545014278341407640e-4, 2.27238449892691845833e-2, 2.41780725177450611770e-1,
    1.27045825245236838258, 3.64784832476320460504, 5.76949722146069140550,
    4.63033784615654529590, 1.42343711074968357734,
    1.05075007164441684324e-9, 5.47593808499534494600e-4, 1.51986665636164571966e-2,
    1.48103976427480074590e-1, 6.89767334985100004550e-1, 1.67638483018380384940,
    2.05319162663775882187, 1,
]).reshape(2, 2, 8)
# fmt: on
_SINE_SERIES = np.array([(-1) ** k / math.factorial(2 * k + 1) for k in range(10, -1, -1)])
_ZERO_AND_ONE = np.array([0.0, 1.0])
# Beyond this both are under 1e-297, and count as 0.
_FURTHEST = 37.0
_PEAK = 1 / math.sqrt(2 * math.pi)
_SCALE, _TERMS = 6.0, 20


@inline
def indicator(flag: bool) -> float:
    """0 or 1. LLVM would make a branch of `float(flag)`, which random flags would mispredict."""
    return _ZERO_AND_ONE[np.uint8(flag)]


@inline
def larger(a: Lanes, b: Lanes) -> Lanes:
    return where(a > b, a, b)


@inline
def magnitude(x: Lanes) -> Lanes:
    return larger(x, -x)


@inline
def nearest_integer(x: Lanes) -> Lanes:
    """For |x| < 2⁵¹."""
    return (x + _ROUNDER) - _ROUNDER


@inline
def exp(x: Lanes) -> Lanes:
    """e^x to a relative 1e-13 for |x| ≤ 700. The caller keeps x in that range."""
    carrier = x * (1 / _LOG_2) + _ROUNDER
    r = x - (carrier - _ROUNDER) * _LOG_2
    # The odd and the even powers are independent sums, so the processor overlaps them.
    c, r2 = _EXP_POLYNOMIAL, r * r
    odd = c[0] + r2 * (c[2] + r2 * (c[4] + r2 * (c[6] + r2 * c[8])))
    even = 1.0 + r2 * (c[1] + r2 * (c[3] + r2 * (c[5] + r2 * c[7])))
    return add_to_exponent(even + r * odd, carrier)


@inline
def sine(x: float) -> float:
    """For |x| ≤ π / 2, where Taylor's series is within rounding after 11 terms."""
    total = 0.0
    for term in _SINE_SERIES:
        total = total * (x * x) + term
    return x * total


def _smooth_part(s: Any) -> Any:
    """Tail / density / t, where t = 6 / (6 + x) = (1 + s) / 2.

    On that scale one polynomial serves every x ≥ 0 (Shepherd and Laframboise, 1981).
    """
    t = (1 + s) / 2
    return math.sqrt(math.pi / 2) * erfcx((_SCALE / t - _SCALE) / math.sqrt(2)) / t


_TAIL_POLYNOMIAL = np.array(
    chebyshev.cheb2poly(chebyshev.chebinterpolate(_smooth_part, _TERMS - 1))
)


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
        even, odd = even * (s * s) + _TAIL_POLYNOMIAL[k], odd * (s * s) + _TAIL_POLYNOMIAL[k + 1]
    smaller = (even + s * odd) * t * density(x)
    return where(x < 0.0, 1.0 - smaller, smaller)


@inline
def _rational(polynomials: Floats, x: float) -> float:
    above = below = 0.0
    for k in range(8):
        above, below = above * x + polynomials[0, k], below * x + polynomials[1, k]
    return above / below


@kernel
def _fill_quantiles(u: Floats, places: Integers, z: Floats) -> bool:
    """Give whether every u is within the method's reach."""
    count, reaches = 0, True
    for i in range(len(u)):
        z[i] = (u[i] - 0.5) * _rational(_CENTRE, 0.180625 - (u[i] - 0.5) ** 2)
    for i in range(len(u)):
        places[np.uint64(count)] = i
        count += not abs(u[i] - 0.5) <= 0.425
    for i in places[:count]:
        r = math.sqrt(-math.log(min(u[i], 1 - u[i])))
        z[i] = math.copysign(_rational(_TAILS, r - 1.6), u[i] - 0.5) if r <= 5 else np.nan
        reaches &= r <= 5
    return reaches


def normal_quantile(u: Floats) -> Floats:
    """scipy's `ndtri` to rounding. That would take a tenth of a trial with two such covariates."""
    flat, z = np.asarray(u, float).ravel(), np.empty(np.size(u))
    if not _fill_quantiles(flat, np.empty(len(z), np.uint32), z):
        z = np.where(np.isnan(z), ndtri(flat), z)
    return z.reshape(np.shape(u))
