"""The Cox model with treatment alone, which needs only the arms' numbers at risk.

At a time with d events, where the share m of those at risk are treated, let
μ = m e^θ / (m e^θ + 1 − m). Then Breslow's score and information are

    U(θ) = Σ (events on treatment − d μ),        I(θ) = Σ d μ (1 − μ).
"""

import math
from typing import NamedTuple

import numpy as np

from carsurv.inference.risk_sets import RiskSets
from carsurv.numerics.arrays import Codes, Flags, Floats, Integers
from carsurv.numerics.compiler import helper, kernel
from carsurv.numerics.sorting import take_in_rows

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
def _root(deaths: Floats, shares: Floats, observed: float, z: float) -> tuple[float, float]:
    """The θ with `observed` − Σ d μ = z √I(θ), and I(θ), from each time's d and m."""
    theta, low, high = 0.0, -2 * FURTHEST, 2 * FURTHEST
    for _ in range(200):
        ratio, value, information, slope = math.exp(theta), observed, 0.0, 0.0
        for t in range(len(deaths)):
            inverse = 1 / (shares[t] * ratio + (1 - shares[t]))
            mu, rest = shares[t] * ratio * inverse, (1 - shares[t]) * inverse
            value -= deaths[t] * mu
            information += deaths[t] * mu * rest
            slope += deaths[t] * mu * rest * (rest - mu)
        # In units of √I the equation is nearly linear, which suits Newton's method.
        excess = value - z * math.sqrt(information)
        step = excess / (information + value * slope / (2 * information))
        if abs(step) < _LAST_STEP:
            return theta + step, information + slope * step
        low, high = (theta, high) if excess > 0 else (low, theta)
        theta += min(max(step, -3.0), 3.0)
        if not low < theta < high:
            theta = (low + high) / 2
        if abs(theta) > FURTHEST:
            return math.copysign(np.inf, theta), 0.0
    return theta, information


@kernel
def _fill_roots(
    order: Codes,
    event: Flags,
    at_risk: Integers,
    deaths: Floats,
    treated: Flags,
    targets: Floats,
    by_time: Floats,
    roots: Floats,
) -> None:
    """`targets` holds each trial's shift and z, and `roots` gets its θ and I(θ)."""
    informative, shares = by_time[0], by_time[1]
    for r in range(len(order)):
        times = treated_at_risk = observed = 0
        for i in range(order.shape[1]):
            arm = treated[r, order[r, i]]
            treated_at_risk = treated_at_risk * (at_risk[r, i] > 1) + arm
            # A time with one arm at risk says nothing, and the next row overwrites it.
            informative[times], shares[times] = deaths[r, i], treated_at_risk / at_risk[r, i]
            has_treated, has_controls = treated_at_risk > 0, treated_at_risk < at_risk[r, i]
            times += (deaths[r, i] > 0) & has_treated & has_controls
            observed += (event[r, i] & arm) - int(deaths[r, i]) * (not has_controls)
        shift, z = targets[0, r], targets[1, r]
        if times and abs(z) < np.inf:
            roots[0, r], roots[1, r] = _root(
                informative[:times], shares[:times], observed - shift, z
            )
        else:
            roots[0, r], roots[1, r] = -z * np.inf, 0.0


def solve_score(
    sets: RiskSets, treated: Flags, shift: Floats | float = 0, z: Floats | float = 0
) -> Root:
    """The θ at which U(θ) − shift = z √I(θ). By default that is Cox's estimate."""
    targets, roots = np.empty((2, 2, len(treated)))
    targets[0], targets[1] = shift, z
    rows = sets.order, sets.event, sets.at_risk, sets.deaths
    _fill_roots(*rows, treated, targets, np.empty((2, treated.shape[1])), roots)
    return Root(*roots)


def risk_shares(sets: RiskSets, treated: Flags, theta: Floats) -> Floats:
    """(trials, rows): each row's share of the risk so far, at a finite θ."""
    arms, ratio = take_in_rows(treated, sets.order), np.exp(theta)[:, None]
    so_far, first_rows = arms.cumsum(axis=1), np.arange(1, arms.shape[1] + 1) - sets.at_risk
    in_stratum = so_far - take_in_rows(so_far - arms, first_rows)
    return (arms * ratio + ~arms) / (in_stratum * ratio + (sets.at_risk - in_stratum))
