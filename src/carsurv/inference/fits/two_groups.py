"""The score for the hazard ratio of treatment alone, which needs only the arms' numbers at risk.

At a time with Y₁ treated and Y₀ controls at risk, let its d events happen one by one. Each removes
its expected share of either arm, but never more than is left of that arm:

    μ_k = e^θ (Y₁ − m_{k−1}) / [e^θ (Y₁ − m_{k−1}) + Y₀ − (k − 1 − m_{k−1})],    m_k = m_{k−1} + μ_k

    U(θ) = Σ (events on treatment − m_d),        V(θ) = Σ (Y − d) / (Y − 1) × Σ_k μ_k (1 − μ_k)
    φ_i  = Σ (I_i − μ_d) (dN_i − p),             p = m_d / Y₁ if treated, or else (d − m_d) / Y₀

At θ = 0 this is the log-rank test, and without ties it is Cox's score. m_d is near the mean of
Wallenius's noncentral hypergeometric distribution. Breslow's score removes nobody, and so pulls
the hazard ratio towards 1 where many times are tied.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from carsurv.inference.fits.risk_sets import RiskSets
from carsurv.numerics.arrays import Flags, Floats, Integers
from carsurv.numerics.compiler import helper, inline, kernel
from carsurv.numerics.elementary import indicator
from carsurv.numerics.rows import count_in_rows

FURTHEST = 20.0
"""A root beyond this log hazard ratio is infinite."""
# Newton's method squares the error, so after a step this small about 1e-12 is left.
_LAST_STEP = 1e-6


class Expected(NamedTuple):
    """At one time. A slope is the derivative in θ."""

    treated: float
    """m_d, the events on treatment."""
    treated_slope: float
    variance: float
    variance_slope: float
    last_share: float
    """μ_d."""


@inline
def _expected(deaths: float, treated: float, controls: float, ratio: float) -> Expected:
    """From d, Y₁, Y₀ and e^θ."""
    inverse = 1 / (ratio * treated + controls)
    mu, rest = ratio * treated * inverse, controls * inverse
    total, slope, variance, variance_slope = mu, mu * rest, mu * rest, mu * rest * (rest - mu)
    if deaths > 1:
        for k in range(1, int(deaths)):
            left_1, left_0 = max(treated - total, 0.0), max(controls - (k - total), 0.0)
            inverse = 1 / (ratio * left_1 + left_0)
            mu = ratio * left_1 * inverse
            mu_slope = mu * (1 - mu) - slope * ratio * (left_1 + left_0) * inverse * inverse
            if not 1 - left_0 <= mu <= left_1:
                mu, mu_slope = max(min(mu, left_1), 1 - left_0), -slope
            total, slope = total + mu, slope + mu_slope
            variance += mu * (1 - mu)
            variance_slope += mu_slope * (1 - 2 * mu)
        spared = (treated + controls - deaths) / (treated + controls - 1)
        variance, variance_slope = spared * variance, spared * variance_slope
    return Expected(total, slope, variance, variance_slope, mu)


class Score(NamedTuple):
    """At a given θ. Each is (trials,), but for the last."""

    value: Floats
    variance: Floats
    steepness: Floats
    """−dU/dθ. Without ties it is the variance."""
    contributions: Floats
    """(trials, patients): φ."""


@kernel
def _fill_score(
    sets: RiskSets, treated: Flags, ratios: Floats, by_row: Floats, score: Score
) -> None:
    """On a row that closes a time, `by_row` gets (I − μ_d) p for I = 0 and 1, and then μ_d."""
    order, event, at_risk, closes, deaths = sets
    for r in range(len(order)):
        y1 = value = variance = steepness = 0.0
        for i in range(order.shape[1]):
            arm, d = indicator(treated[r, order[r, i]]), deaths[r, i]
            y1 = arm if at_risk[r, i] == 1 else y1 + arm
            value += arm * indicator(event[r, i])
            by_row[i, 0] = by_row[i, 1] = by_row[i, 2] = 0.0
            if d > 0:
                y0 = at_risk[r, i] - y1
                m, slope, spread, _, mu = _expected(d, y1, y0, ratios[r])
                value, variance, steepness = value - m, variance + spread, steepness + slope
                by_row[i, 0] = -mu * (d - m) / max(y0, 1.0)
                by_row[i, 1], by_row[i, 2] = (1 - mu) * m / max(y1, 1.0), mu
        score.value[r], score.variance[r], score.steepness[r] = value, variance, steepness

        if_control = if_treated = mu = 0.0
        for i in range(order.shape[1] - 1, -1, -1):
            if_control, if_treated = if_control + by_row[i, 0], if_treated + by_row[i, 1]
            arm, mu = indicator(treated[r, order[r, i]]), by_row[i, 2] if closes[r, i] else mu
            expected = arm * if_treated + (1 - arm) * if_control
            score.contributions[r, order[r, i]] = indicator(event[r, i]) * (arm - mu) - expected
            if at_risk[r, i] == 1:
                if_control = if_treated = 0.0


def score_at(sets: RiskSets, treated: Flags, theta: Floats) -> Score:
    """At each trial's finite θ."""
    score = Score._make([*np.empty((3, len(treated))), np.empty(treated.shape)])
    _fill_score(sets, treated, np.exp(theta), np.empty((treated.shape[1], 3)), score)
    return score


class Root(NamedTuple):
    """Each is (trials,)."""

    theta: Floats
    """NaN if no event came while both arms were at risk."""
    information: Floats
    """The inverse of θ's usual variance: (dU/dθ)² / V. It is 0 where θ is not finite."""


@helper
def _root(by_time: Floats, observed: float, z: float, breslow: bool) -> tuple[float, float]:
    """The θ with `observed` − Σ m = z √V(θ), and its information. A row has d, Y₁ and Y₀."""
    theta, low, high = 0.0, -2 * FURTHEST, 2 * FURTHEST
    for _ in range(200):
        ratio, value, steepness, variance, slope = math.exp(theta), observed, 0.0, 0.0, 0.0
        for t in range(len(by_time)):
            # For Breslow, d events count as d times the first.
            deaths, times = (1.0, by_time[t, 0]) if breslow else (by_time[t, 0], 1.0)
            expected = _expected(deaths, by_time[t, 1], by_time[t, 2], ratio)
            value -= times * expected.treated
            steepness += times * expected.treated_slope
            variance += times * expected.variance
            slope += times * expected.variance_slope
        if not (variance > 0 and abs(z) < np.inf):
            return math.copysign(np.inf, theta) if theta else -z * np.inf, 0.0

        # In units of √V the equation is nearly linear, which suits Newton's method.
        excess = value - z * math.sqrt(variance)
        step = excess / (steepness + value * slope / (2 * variance))
        if abs(step) < _LAST_STEP:
            return theta + step, (variance + slope * step) * (steepness / variance) ** 2
        low, high = (theta, high) if excess > 0 else (low, theta)
        theta += math.copysign(3, step) if abs(step) > 3 else step
        if not low < theta < high:
            theta = (low + high) / 2
        if abs(theta) > FURTHEST:
            return math.copysign(np.inf, theta), 0.0
    return theta, steepness**2 / variance


@kernel
def _fill_roots(
    sets: RiskSets, treated: Flags, targets: Floats, breslow: bool, by_time: Floats, roots: Floats
) -> None:
    """`targets` holds each trial's shift and z, and `roots` gets its θ and information."""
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
        shifted = observed - targets[0, r]
        roots[0, r], roots[1, r] = _root(by_time[:times], shifted, targets[1, r], breslow)


def solve_score(
    sets: RiskSets,
    treated: Flags,
    shift: Floats | float = 0,
    z: Floats | float = 0,
    breslow: bool = False,
) -> Root:
    """The θ at which U(θ) − shift = z √V(θ). By default that is the estimate."""
    targets, roots = np.empty((2, 2, len(treated)))
    targets[0], targets[1] = shift, z
    _fill_roots(sets, treated, targets, breslow, np.empty((treated.shape[1], 3)), roots)
    return Root(*roots)


@kernel
def _tabulate_weights(
    sets: RiskSets, treated: Flags, weights: Floats, by_time: Floats, counts: Integers
) -> None:
    """A row of `by_time` gets d, Y₁ and Y₀, and then the `weighted_score`'s E₁, E₀, A₁ and A₀."""
    order, event, at_risk, closes, deaths = sets
    for r in range(len(order)):
        times, y1, a1, a0, e1, e0 = 0, 0.0, 0.0, 0.0, 0.0, 0.0
        for i in range(order.shape[1]):
            if at_risk[r, i] == 1:
                y1 = a1 = a0 = 0.0
            arm, has_event = indicator(treated[r, order[r, i]]), indicator(event[r, i])
            as_treated = weights[r, order[r, i]] * arm
            as_control = weights[r, order[r, i]] - as_treated
            y1, a1, a0 = y1 + arm, a1 + as_treated, a0 + as_control
            e1, e0 = e1 + has_event * as_treated, e0 + has_event * as_control
            if closes[r, i]:
                # If the time has no deaths, the next one overwrites it.
                row = by_time[r, np.uint64(times)]
                row[0], row[1], row[2] = deaths[r, i], y1, at_risk[r, i] - y1
                row[3], row[4], row[5], row[6] = e1, e0, a1, a0
                times, e1, e0 = times + (deaths[r, i] > 0), 0.0, 0.0
        for t in range(times):
            by_time[r, t, 5] /= max(by_time[r, t, 1], 1.0)
            by_time[r, t, 6] /= max(by_time[r, t, 2], 1.0)
        counts[r] = times


@kernel
def _sum_weighted(by_time: Floats, counts: Integers, ratios: Floats, scores: Floats) -> None:
    for r in range(len(ratios)):
        score = 0.0
        for t in range(counts[r]):
            row = by_time[r, t]
            m, _, _, _, mu = _expected(row[0], row[1], row[2], ratios[r])
            score += (1 - mu) * (row[3] - m * row[5]) - mu * (row[4] - (row[0] - m) * row[6])
        scores[r] = score


def weighted_score(sets: RiskSets, treated: Flags, weights: Floats) -> Callable[[Floats], Floats]:
    """Σ a φ as a function of each trial's θ, for (trials, patients) weights a.

    At a time, let the weights of an arm's events add up to E, and those at risk have the mean A.
    Then Σ a φ = Σ (1 − μ_d) (E₁ − m_d A₁) − μ_d (E₀ − (d − m_d) A₀), so one pass over the patients
    serves every θ.
    """
    trials, most_events = len(treated), count_in_rows(sets.event).max()
    by_time, counts = np.empty((trials, most_events + 1, 7)), np.empty(trials, np.int64)
    _tabulate_weights(sets, treated, weights, by_time, counts)

    def at(theta: Floats) -> Floats:
        scores = np.empty(trials)
        _sum_weighted(by_time, counts, np.exp(theta), scores)
        return scores

    return at
