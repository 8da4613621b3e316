"""Elementary functions on lanes. The C library's would run one lane at a time."""

from math import factorial

from carsurv.numerics.compiler import inline
from carsurv.numerics.lanes import Lanes, add_to_exponent, where

# Adding this to a float leaves its nearest integer in the lowest bits.
_ROUNDER = 1.5 * 2.0**52
_LOG2_E = 1.4426950408889634
# log 2 in two parts; the first times an exponent is exact.
_LOG_2_HIGH, _LOG_2_LOW = 0.6931471803691238, 1.9082149292705877e-10
_TAYLOR = tuple(1 / factorial(power) for power in range(12))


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
    carrier = x * _LOG2_E + _ROUNDER
    twos = carrier - _ROUNDER
    r = x - twos * _LOG_2_HIGH - twos * _LOG_2_LOW
    # Estrin's scheme: its branches are independent, so the processor overlaps them.
    c, r2 = _TAYLOR, r * r
    r4 = r2 * r2
    low = (c[0] + c[1] * r) + (c[2] + c[3] * r) * r2
    middle = (c[4] + c[5] * r) + (c[6] + c[7] * r) * r2
    high = (c[8] + c[9] * r) + (c[10] + c[11] * r) * r2
    return add_to_exponent(low + (middle + high * r4) * r4, carrier)
