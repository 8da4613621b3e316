"""The hazard ratio's interval that agrees with a log-rank test.

With U(θ) and I(θ) the Cox score and information, the interval is the θ at which U(θ) √(I(0) / I(θ))
lies among the values of U(0) that the test accepts. So it excludes 0 exactly when the test rejects.
"""

import math

import numpy as np

from carsurv.inference.risk_sets import RiskSets
from carsurv.inference.statistic import Acceptance, Estimate, Score
from carsurv.inference.treatment_score import treatment_score
from carsurv.numerics.arrays import Flags, Floats
from carsurv.numerics.compiler import helper, kernel

# A limit beyond this log hazard ratio is infinite.
_FURTHEST = 20.0
_TOLERANCE = 1e-10


@helper
def _root(deaths: Floats, shares: Floats, score: float, z: float) -> float:
    """The θ with U(θ) = z √I(θ), from each time's events and treated share at risk, and U(0)."""
    theta, low, high = 0.0, -2 * _FURTHEST, 2 * _FURTHEST
    for _ in range(200):
        ratio, value, information, slope = math.exp(theta), score, 0.0, 0.0
        for t, share in enumerate(shares):
            total = share * ratio + 1 - share
            mu, rest = share * ratio / total, (1 - share) / total
            value -= deaths[t] * (mu - share)
            information += deaths[t] * mu * rest
            slope += deaths[t] * mu * rest * (rest - mu)
        # In units of √I the equation is nearly linear, which suits Newton's method.
        excess = value / math.sqrt(information) - z
        step = excess * math.sqrt(information) / (information + value * slope / (2 * information))
        if abs(step) < _TOLERANCE:
            break
        low, high = (theta, high) if excess > 0 else (low, theta)
        theta += min(max(step, -3.0), 3.0)
        if not low < theta < high:
            theta = (low + high) / 2
        if abs(theta) > _FURTHEST:
            return math.copysign(np.inf, theta)
    return theta


@kernel
def _limits(sets: RiskSets, share: Floats, treated: Flags, score: Floats, z: Floats) -> Floats:
    """The root for each of the (trials, 2) values of z; NaN where z is."""
    trials, n = share.shape
    limits, deaths, shares = np.empty((trials, 2)), np.empty(n), np.empty(n)
    for r in range(trials):
        times, mu = 0, 0.0
        for i in range(n):
            mu = share[r, i] * treated[r, sets.order[r, i]] + (1 - share[r, i]) * mu
            # A time with one arm at risk says nothing. Rounding can leave its μ just short of 1.
            if sets.deaths[r, i] > 0 and 1e-9 < mu < 1 - 1e-9:
                deaths[times], shares[times] = sets.deaths[r, i], mu
                times += 1
        for side in range(2):
            if times and math.isfinite(z[r, side]):
                limits[r, side] = _root(deaths[:times], shares[:times], score[r], z[r, side])
            else:
                limits[r, side] = -z[r, side]
    return limits


def invert_logrank(
    sets: RiskSets, share: Floats, treated: Flags, wald: Score, acceptance: Acceptance
) -> Estimate:
    """`share` is from the fit with no covariates, and `wald` from the fit to treatment alone."""
    null = treatment_score(sets, share, treated, None)
    z = np.column_stack([acceptance.high, acceptance.low]) / np.sqrt(null.information)[:, None]
    lower, upper = _limits(sets, share, treated, null.score, z).T.copy()
    information = np.where(wald.has_failed, np.nan, wald.variance)
    se = np.sqrt(acceptance.variance / null.information / information)
    return Estimate(wald.value / information, se, lower, upper)
