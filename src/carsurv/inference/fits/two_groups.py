"""The Cox model with treatment alone, which needs only the arms' numbers at risk.

At a time with d events, and Y₁ treated and Y₀ controls at risk, let
μ = Y₁ e^θ / (Y₁ e^θ + Y₀). Then Breslow's score and information are

    U(θ) = Σ (events on treatment − d μ),        I(θ) = Σ d μ (1 − μ).
"""

import math
from typing import NamedTuple

import numpy as np

from carsurv.inference.fits.risk_sets import RiskSets
from carsurv.numerics.arrays import Flags, Floats
from carsurv.numerics.compiler import helper, kernel
from carsurv.numerics.elementary import indicator

FURTHEST = 20.0
"""A root beyond this log hazard ratio is infinite."""
# Newton's method squares the error, so after a step this small about 1e-12 is left.
_LAST_STEP = 1e-6


class Root(NamedTuple):
    """Each is (trials,)."""

    theta: Floats
    """NaN if no event came while both arms were at risk."""
    information: Floats
    """I(θ); 0 where θ is not finite."""


@helper
def _root(by_time: Floats, observed: float, z: float) -> tuple[float, float]:
    """The θ with `observed` − Σ d μ = z √I(θ), and I(θ). Each row has a time's d, Y₁ and Y₀."""
    theta, low, high = 0.0, -2 * FURTHEST, 2 * FURTHEST
    for _ in range(200):
        ratio, value, information, slope = math.exp(theta), observed, 0.0, 0.0
        for t in range(len(by_time)):
            deaths, treated, controls = by_time[t, 0], by_time[t, 1] * ratio, by_time[t, 2]
            inverse = 1 / (treated + controls)
            mu, rest = treated * inverse, controls * inverse
            value -= deaths * mu
            information += deaths * mu * rest
            slope += deaths * mu * rest * (rest - mu)
        if not (information > 0 and abs(z) < np.inf):
            return -z * np.inf, 0.0
        # In units of √I the equation is nearly linear, which suits Newton's method.
        excess = value - z * math.sqrt(information)
        step = excess / (information + value * slope / (2 * information))
        if abs(step) < _LAST_STEP:
            return theta + step, information + slope * step
        low, high = (theta, high) if excess > 0 else (low, theta)
        theta += math.copysign(3, step) if abs(step) > 3 else step
        if not low < theta < high:
            theta = (low + high) / 2
        if abs(theta) > FURTHEST:
            return math.copysign(np.inf, theta), 0.0
    return theta, information


@kernel
def _fill_roots(
    sets: RiskSets, treated: Flags, targets: Floats, by_time: Floats, roots: Floats
) -> None:
    """`targets` holds each trial's shift and z, and `roots` gets its θ and I(θ)."""
    order, event, at_risk, _, deaths = sets
    for r in range(len(order)):
        times = treated_at_risk = observed = 0
        for i in range(order.shape[1]):
            arm, t = treated[r, order[r, i]], np.uint64(times)
            treated_at_risk = arm if at_risk[r, i] == 1 else treated_at_risk + arm
            observed += event[r, i] & arm
            # If the row has no deaths, the next one overwrites it.
            by_time[t, 0], by_time[t, 1] = deaths[r, i], treated_at_risk
            by_time[t, 2] = at_risk[r, i] - treated_at_risk
            times += deaths[r, i] > 0
        roots[0, r], roots[1, r] = _root(by_time[:times], observed - targets[0, r], targets[1, r])


def solve_score(
    sets: RiskSets, treated: Flags, shift: Floats | float = 0, z: Floats | float = 0
) -> Root:
    """The θ at which U(θ) − shift = z √I(θ). By default that is Cox's estimate."""
    targets, roots = np.empty((2, 2, len(treated)))
    targets[0], targets[1] = shift, z
    _fill_roots(sets, treated, targets, np.empty((treated.shape[1], 3)), roots)
    return Root(*roots)


@kernel
def _fill_shares(sets: RiskSets, treated: Flags, ratios: Floats, shares: Floats) -> None:
    order, _, at_risk, _, _ = sets
    for r in range(len(order)):
        treated_at_risk = 0.0
        for i in range(order.shape[1]):
            arm = indicator(treated[r, order[r, i]])
            treated_at_risk = arm if at_risk[r, i] == 1 else treated_at_risk + arm
            total = treated_at_risk * ratios[r] + (at_risk[r, i] - treated_at_risk)
            shares[r, i] = (arm * ratios[r] + (1 - arm)) / total


def risk_shares(sets: RiskSets, treated: Flags, theta: Floats) -> Floats:
    """(trials, rows): each row's share of the risk so far, at a finite θ."""
    shares = np.empty(treated.shape)
    _fill_shares(sets, treated, np.exp(theta), shares)
    return shares
