"""Breslow's partial likelihood and its maximum, for several data sets at once, one in each lane.

Rows run from the latest time to the earliest, so risk sets only grow. Everything is written in
terms of a row's share of the risk so far,

    share_i = count_i exp(β'W_i) / S⁰_i,    S⁰_i = Σ_{k ≤ i} count_k exp(β'W_k),

which stays in [0, 1] whatever outliers or diverging coefficients do to exp(β'W). With the risk
set's running mean W̄ and covariance V, and G_i = W_i − W̄_{i−1}:

    W̄_i         = (1 − share_i) W̄_{i−1} + share_i W_i
    V_i         = (1 − share_i) (V_{i−1} + share_i G_i G_i')
    score       = Σ events_i W_i − deaths_i W̄_i
    information = Σ deaths_i V_i

and with H_i = S⁰_i Λ̂(X_i):

    H_i         = deaths_i + (1 − share_{i+1}) H_{i+1}
    residual_i  = events_i − share_i H_i
"""

from typing import NamedTuple

from carsurv.numerics.compiler import helper, inline
from carsurv.numerics.elementary import exp, larger, magnitude
from carsurv.numerics.lane_arrays import LaneArray, Width, filled, new_lanes, registers
from carsurv.numerics.lanes import Lanes, any_lane, where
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
    sums: LaneArray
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
    long, short = new_lanes(2, rows, width), new_lanes(5, covariates, width)
    return Workspace(
        share=long[0],
        residual=long[1],
        sums=new_lanes(1, covariates * (3 + 2 * covariates), width)[0],
        beta=short[0],
        score=short[1],
        step=short[2],
        newton=short[3],
        span=short[4],
        information=new_lanes(covariates, covariates, width),
        converged=new_lanes(1, 1, width)[0],
    )


@inline
def _find_shares(p: int, rows: Rows, beta: LaneArray, share: LaneArray) -> None:
    covariates, opens, count = rows.covariates, rows.opens, rows.count
    total, reference = filled(share, 0.0), filled(share, _NO_REFERENCE)
    for i in range(len(share)):
        risk = count[i]
        if any_lane(filled(share, 0.0) < opens[i]):
            total = where(opens[i] > 0.0, 0.0, total)
            reference = where(opens[i] > 0.0, _NO_REFERENCE, reference)
        if p > 0:
            predictor = beta[0] * covariates[0, i]
            for j in range(1, p):
                predictor += beta[j] * covariates[j, i]
            excess = where(count[i] > 0.0, predictor - reference, 0.0)
            too_high = excess > _HEADROOM
            if any_lane(too_high):
                total = where(too_high, total * exp(larger(-excess, _NEGLIGIBLE)), total)
                reference = where(too_high, predictor, reference)
                excess = where(too_high, 0.0, excess)
            risk *= exp(larger(excess, _NEGLIGIBLE))
        total += risk
        share[i] = risk / larger(total, 1.0)  # The total is 0 or at least the reference's 1.


@inline
def _sweep(p: int, rows: Rows, work: Workspace, sums: LaneArray) -> None:
    """Find the shares, the score and the information at `work.beta`.

    `sums` holds W̄, G, the score, V and the information, which start at the positions below.
    """
    mean, gap, score, covariance, information = 0, p, 2 * p, 3 * p, 3 * p + p * p
    covariates, events, deaths, shares = rows.covariates, rows.events, rows.deaths, work.share
    _find_shares(p, rows, work.beta, shares)
    for j in range(p * (3 + 2 * p)):
        sums[j] = filled(sums, 0.0)
    for i in range(len(shares)):
        share, kept = shares[i], 1.0 - shares[i]
        for j in range(p):
            w = covariates[j, i]
            sums[gap + j] = w - sums[mean + j]
            sums[mean + j] = share * w + kept * sums[mean + j]
            sums[score + j] += events[i] * w - deaths[i] * sums[mean + j]
            for k in range(j + 1):
                v = kept * (sums[covariance + j * p + k] + share * sums[gap + j] * sums[gap + k])
                sums[covariance + j * p + k] = v
                sums[information + j * p + k] += deaths[i] * v
    for j in range(p):
        work.score[j] = sums[score + j]
        for k in range(j + 1):
            work.information[j, k] = sums[information + j * p + k]


@helper
def _evaluate(rows: Rows, work: Workspace) -> None:
    """With p a constant, LLVM unrolls the sweep's short loops and keeps its sums in registers."""
    p = len(work.beta)
    if p == 0:
        _find_shares(0, rows, work.beta, work.share)
    elif p == 1:
        _sweep(1, rows, work, registers(work.sums))
    elif p == 2:
        _sweep(2, rows, work, registers(work.sums))
    elif p == 3:
        _sweep(3, rows, work, registers(work.sums))
    elif p == 4:
        _sweep(4, rows, work, registers(work.sums))
    else:
        _sweep(p, rows, work, work.sums)


@helper
def _find_residuals(rows: Rows, work: Workspace) -> None:
    events, deaths, share, residual = rows.events, rows.deaths, work.share, work.residual
    hazard, kept = filled(share, 0.0), filled(share, 0.0)
    for i in range(len(share) - 1, -1, -1):
        hazard = deaths[i] + kept * hazard
        kept = 1.0 - share[i]
        residual[i] = events[i] - share[i] * hazard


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
        _evaluate(rows, work)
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
    _find_residuals(rows, work)
