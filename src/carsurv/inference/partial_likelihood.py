"""Breslow's partial likelihood and its maximum, for several data sets at once, one in each lane.

Rows run from the latest time to the earliest, so risk sets only grow. Everything is written in
terms of a row's share of the risk so far,

    share_i = count_i exp(β'W_i) / S⁰_i,    S⁰_i = Σ_{k ≤ i} count_k exp(β'W_k),

which stays in [0, 1] whatever outliers or diverging coefficients do to exp(β'W). With
H_i = S⁰_i Λ̂(X_i) and the running mean W̄_i = S¹_i / S⁰_i:

    H_i         = deaths_i + (1 − share_{i+1}) H_{i+1}
    W̄_i         = (1 − share_i) W̄_{i−1} + share_i W_i
    residual_i  = events_i − share_i H_i
    score       = Σ residual_i W_i
    information = Σ H_i share_i (1 − share_i) (W_i − W̄_{i−1}) (W_i − W̄_{i−1})'
"""

from typing import NamedTuple

from carsurv.numerics.compiler import helper
from carsurv.numerics.elementary import exp, larger, magnitude
from carsurv.numerics.lanes import (
    LaneArray,
    Lanes,
    Width,
    any_lane,
    filled,
    new_lanes,
    where,
)
from carsurv.numerics.linear import solve

# Converged when the step still to take is under 3e-7 standard errors.
TOLERANCE = 1e-13
MOST_ITERATIONS = 300
# Information per event below this is rounding error: the coefficient is infinite or undefined.
_NO_INFORMATION = 1e-14
# Risks are held relative to a reference, which moves up when one exceeds it by e¹⁰⁰.
_HEADROOM, _NEGLIGIBLE, _NO_REFERENCE = 100.0, -300.0, -1e300


class Rows(NamedTuple):
    """The data, each (rows,). `covariates` and `opens` may be plain floats that lanes share."""

    covariates: LaneArray
    """(covariates, rows), scaled to a spread near 1."""
    opens: LaneArray
    """1 on the first row of a stratum."""
    count: LaneArray
    """The copies of each patient: 1 in a trial, 0 or more in a resample."""
    events: LaneArray
    deaths: LaneArray


class Workspace(NamedTuple):
    """Arrays that are allocated once and reused. After `maximize` they describe the fit."""

    share: LaneArray
    residual: LaneArray
    weight: LaneArray
    deviation: LaneArray
    beta: LaneArray
    score: LaneArray
    step: LaneArray
    newton: LaneArray
    span: LaneArray
    information: LaneArray
    converged: LaneArray
    """(1,): 1 in the lanes that converged."""


@helper
def new_workspace(covariates: int, rows: int, width: Width) -> Workspace:
    long, short = new_lanes(3, rows, width), new_lanes(5, covariates, width)
    return Workspace(
        share=long[0],
        residual=long[1],
        weight=long[2],
        deviation=new_lanes(covariates, rows, width),
        beta=short[0],
        score=short[1],
        step=short[2],
        newton=short[3],
        span=short[4],
        information=new_lanes(covariates, covariates, width),
        converged=new_lanes(1, 1, width)[0],
    )


@helper
def _find_shares(rows: Rows, beta: LaneArray, share: LaneArray) -> None:
    covariates, opens, count = rows.covariates, rows.opens, rows.count
    total, reference = filled(share, 0.0), filled(share, _NO_REFERENCE)
    for i in range(len(share)):
        predictor = filled(share, 0.0)
        for j in range(len(beta)):
            predictor += beta[j] * covariates[j, i]
        reference = where(opens[i] > 0.0, _NO_REFERENCE, reference)
        excess = where(count[i] > 0.0, predictor - reference, 0.0)
        too_high = excess > _HEADROOM
        if any_lane(too_high):
            total = where(too_high, total * exp(larger(0.0 - excess, _NEGLIGIBLE)), total)
            reference = where(too_high, predictor, reference)
            excess = where(too_high, 0.0, excess)
        risk = count[i] * exp(larger(excess, _NEGLIGIBLE))
        total += risk
        share[i] = risk / larger(total, 1.0)  # The total is 0 or at least the reference's 1.


@helper
def _find_residuals(rows: Rows, work: Workspace) -> None:
    events, deaths = rows.events, rows.deaths
    share, residual, weight = work.share, work.residual, work.weight
    hazard, kept = filled(share, 0.0), filled(share, 0.0)
    for i in range(len(share) - 1, -1, -1):
        hazard = deaths[i] + kept * hazard
        kept = 1.0 - share[i]
        expected = share[i] * hazard
        residual[i] = events[i] - expected
        weight[i] = expected * kept


@helper
def _find_derivatives(covariates: LaneArray, work: Workspace) -> None:
    share, residual, weight, deviation = work.share, work.residual, work.weight, work.deviation
    zero = filled(share, 0.0)
    for j in range(len(covariates)):
        mean, score, information = zero, zero, zero
        for i in range(len(share)):
            w = covariates[j, i]
            deviation[j, i] = gap = w - mean
            mean = share[i] * w + (1.0 - share[i]) * mean
            score += residual[i] * w
            information += weight[i] * gap * gap
        work.score[j], work.information[j, j] = score, information
        for k in range(j):
            information = zero
            for i in range(len(share)):
                information += weight[i] * deviation[j, i] * deviation[k, i]
            work.information[j, k] = information


@helper
def _dot(a: LaneArray, b: LaneArray) -> Lanes:
    total = filled(a, 0.0)
    for j in range(len(a)):
        total += a[j] * b[j]
    return total


@helper
def measure_spans(covariates: LaneArray, span: LaneArray) -> None:
    """Find each covariate's largest magnitude, which `maximize` needs in its workspace."""
    for j in range(len(covariates)):
        largest = filled(span, 0.0)
        for i in range(covariates.shape[1]):
            largest = larger(largest, magnitude(covariates[j, i]))
        span[j] = largest


@helper
def maximize(rows: Rows, work: Workspace) -> None:
    """Run Newton's method from `work.beta`.

    The log-likelihood is concave, so a step has climbed if the slope along it is not yet negative
    at its end; no logarithm is needed. A step that moves no predictor by more than 2 has too even
    a curvature to fall, and may overshoot a little. Any other overshoot is taken back.

    A diverging coefficient is followed until its information vanishes, when the residuals have
    reached their limit. A finished lane stands still, so no lane affects another.
    """
    beta, score, step, newton = work.beta, work.score, work.step, work.newton
    zero = filled(beta, 0.0)
    floor, first_slope, retreats = zero + _NO_INFORMATION, zero, zero
    for i in range(len(rows.events)):
        floor += rows.events[i] * _NO_INFORMATION
    for j in range(len(beta)):
        step[j] = zero
    for _ in range(MOST_ITERATIONS):
        _find_shares(rows, beta, work.share)
        _find_residuals(rows, work)
        _find_derivatives(rows.covariates, work)
        solve(work.information, score, floor, newton)

        reach, longest, allowed = zero, zero, zero + 4.0
        for j in range(len(beta)):
            reach += magnitude(step[j]) * work.span[j]
            longest = larger(longest, magnitude(newton[j]))
            allowed = larger(allowed, magnitude(beta[j]))
        slope, decrement = _dot(score, step), _dot(score, newton)
        overshot = slope < where(reach <= 2.0, -0.25 * first_slope, 0.0) - TOLERANCE
        converged = where(overshot, 0.0, where(decrement < TOLERANCE, 1.0, 0.0))
        work.converged[0] = converged
        if not any_lane(converged < 1.0):
            break

        # Retreat by twice what the secant suggests; if that was tried already, by half.
        kept = where(retreats > 0.0, 0.5, larger(1.0 + 2.0 * slope / first_slope, 0.5))
        length = where(converged > 0.0, 0.0, allowed / larger(longest, allowed))
        for j in range(len(beta)):
            beta[j] += where(overshot, (kept - 1.0) * step[j], length * newton[j])
            step[j] = where(overshot, kept * step[j], length * newton[j])
        first_slope = where(overshot, kept * first_slope, length * decrement)
        retreats = where(overshot, retreats + 1.0, 0.0)
