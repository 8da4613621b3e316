"""The Cox model with Breslow's ties, fitted to several data sets at once, one in each lane.

Rows run from the latest time to the earliest, so risk sets only grow. Everything is written in
terms of a row's share of the risk so far,

    share_i = count_i exp(β'W_i) / S⁰_i,    S⁰_i = Σ_{k ≤ i} count_k exp(β'W_k),

which stays in [0, 1] whatever outliers or diverging coefficients do to exp(β'W). Going back
through the rows gives H_i = S⁰_i Λ̂(X_i), and so each row's expected events:

    H_i         = deaths_i + (1 − share_{i+1}) H_{i+1}
    expected_i  = share_i H_i
    score       = Σ (events_i − expected_i) W_i

The information is the sum over the deaths of their risk sets' covariances. A row adds to the
covariance of each risk set that it is in, by its distance G_i from the mean of the rows before it:

    W̄_i         = (1 − share_i) W̄_{i−1} + share_i W_i,    G_i = W_i − W̄_{i−1}
    information = Σ (1 − share_i) expected_i G_i G_i'
"""

from typing import Any, NamedTuple, TypeAlias

import numpy as np

from carsurv.inference.fits.risk_sets import RiskSets
from carsurv.inference.fits.treatment_score import risk_shares
from carsurv.inference.fits.two_groups import FURTHEST, TwoGroups
from carsurv.inference.result import Failure
from carsurv.numerics.arrays import Flags, Floats
from carsurv.numerics.compiler import helper, inline, kernel
from carsurv.numerics.elementary import exp, larger, magnitude
from carsurv.numerics.equations import solve
from carsurv.numerics.lanes import (
    SINGLE,
    WIDE,
    LaneArray,
    Lanes,
    Width,
    any_lane,
    filled,
    floats,
    new_lanes,
    registers,
    where,
)

# Converged when the step still to take is under 3e-7 standard errors.
TOLERANCE = 1e-13
MOST_ITERATIONS = 300
# Information per event below this is rounding error: the coefficient is infinite or undefined.
_NO_INFORMATION = 1e-14
# Risks are held relative to a reference, which moves up when one exceeds it by e¹⁰⁰.
_HEADROOM, _NEGLIGIBLE, _NO_REFERENCE = 100.0, -300.0, -1e300
# It stands for a total risk of 0, so that the share is then 0 too.
_NOBODY = 1e-300
# A step that moves no predictor by more than this changes the information by under 2%.
_SAME_INFORMATION = 0.01
_MOST_UNROLLED = 5

Unrolled: TypeAlias = tuple[int, ...] | None
"""A tuple with an item for each of a few covariates. Its length is a constant to LLVM, which then
unrolls the short loops over them and keeps their sums in registers."""
# Larger trials come few to a batch, so wide lanes would only multiply their memory.
_MOST_PATIENTS_IN_LANES = 20_000
# Less information than this is a standard error above 1,000 spreads of the covariate.
_LEAST_INFORMATION = 1e-6
_NO_RISKS = np.empty(0)


class Rows(NamedTuple):
    """The data, each (rows,). `covariates` may be plain floats that lanes share."""

    covariates: LaneArray
    """(covariates, rows), scaled to a spread near 1."""
    opens: LaneArray | None
    """1 on the first row of a stratum; None if there is one stratum."""
    count: LaneArray
    """The copies of each patient: 1 in a trial, 0 or more in a resample."""
    events: LaneArray
    deaths: LaneArray


class Workspace(NamedTuple):
    """Arrays that are allocated once and reused. After `maximize` they describe the fit."""

    share: LaneArray
    expected: LaneArray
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
        expected=long[1],
        sums=new_lanes(1, covariates * (2 + covariates), width)[0],
        beta=short[0],
        score=short[1],
        step=short[2],
        newton=short[3],
        span=short[4],
        information=new_lanes(covariates, covariates, width),
        converged=new_lanes(1, 1, width)[0],
    )


@helper
def _reach(beta: LaneArray, span: LaneArray) -> Lanes:
    """The most that |β'W| can be."""
    total = filled(beta, 0.0)
    for j in range(len(beta)):
        total += magnitude(beta[j]) * span[j]
    return total


@inline
def _predictor(p: int, covariates: LaneArray, beta: LaneArray, row: int) -> Lanes:
    predictor = beta[0] * covariates[0, row]
    for j in range(1, p):
        predictor += beta[j] * covariates[j, row]
    return predictor


@inline
def _find_shares(
    p: int, rows: Rows, opens: LaneArray | None, work: Workspace, risks: Floats
) -> None:
    """`risks` has each row's exp(β'W) if that is known, and is empty otherwise."""
    covariates, count, beta, share = rows.covariates, rows.count, work.beta, work.share
    total, reach = filled(share, 0.0), _reach(beta, work.span)
    # Nearly always no predictor is far from 0, and the reference can stay there.
    reference = first_reference = where(reach < _HEADROOM, 0.0, _NO_REFERENCE)
    if not any_lane(reference < 0.0):
        for i in range(len(share)):
            if opens is not None:
                total = where(opens[i] > 0.0, 0.0, total)
            if len(risks):
                risk = count[i] * risks[i]
            else:
                risk = count[i] * exp(_predictor(p, covariates, beta, i))
            total += risk
            share[i] = risk / larger(total, _NOBODY)
        return
    for i in range(len(share)):
        if opens is not None:
            total = where(opens[i] > 0.0, 0.0, total)
            reference = where(opens[i] > 0.0, first_reference, reference)
        predictor = _predictor(p, covariates, beta, i)
        excess = where(count[i] > 0.0, predictor - reference, 0.0)
        too_high = excess > _HEADROOM
        total = where(too_high, total * exp(larger(-excess, _NEGLIGIBLE)), total)
        reference = where(too_high, predictor, reference)
        risk = count[i] * exp(larger(where(too_high, 0.0, excess), _NEGLIGIBLE))
        total += risk
        share[i] = risk / larger(total, _NOBODY)


@inline
def _find_score(p: int, rows: Rows, work: Workspace, sums: LaneArray) -> None:
    """From the shares to the expected events and the score."""
    covariates, events, deaths = rows.covariates, rows.events, rows.deaths
    shares, expected = work.share, work.expected
    hazard = kept = zero = filled(sums, 0.0)
    for j in range(p):
        sums[j] = zero
    for i in range(len(shares) - 1, -1, -1):
        hazard = deaths[i] + kept * hazard
        own, kept = shares[i] * hazard, 1.0 - shares[i]
        expected[i], residual = own, events[i] - own
        for j in range(p):
            sums[j] += residual * covariates[j, i]
    for j in range(p):
        work.score[j] = sums[j]


@inline
def _find_information(p: int, rows: Rows, work: Workspace, sums: LaneArray) -> None:
    """`sums` gets W̄, G and the information's lower triangle, from the positions below."""
    mean, gap, information = 0, p, 2 * p
    covariates, shares, expected = rows.covariates, work.share, work.expected
    for j in range(p * (2 + p)):
        sums[j] = filled(sums, 0.0)
    for i in range(len(shares)):
        share, kept = shares[i], 1.0 - shares[i]
        weight = kept * expected[i]
        for j in range(p):
            w = covariates[j, i]
            sums[gap + j] = w - sums[mean + j]
            sums[mean + j] = kept * sums[mean + j] + share * w
            weighted = weight * sums[gap + j]
            for k in range(j + 1):
                sums[information + j * p + k] += weighted * sums[gap + k]
    for j in range(p):
        for k in range(j + 1):
            work.information[j, k] = sums[information + j * p + k]


def unrolled(covariates: int) -> Unrolled:
    return (0,) * covariates if covariates <= _MOST_UNROLLED else None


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
def maximize(rows: Rows, work: Workspace, few: Unrolled, first_risks: Floats) -> None:
    """Run Newton's method from `work.beta`.

    The log-likelihood is concave, so a step has climbed if the slope along it is not yet negative
    at its end; no logarithm is needed. A step that moves no predictor by more than 2 has too even
    a curvature to fall, and may overshoot a little. Any other overshoot is taken back.

    A diverging coefficient is followed until its information vanishes, when the residuals have
    reached their limit. A finished lane stands still, so no trial affects another.

    Resamples of one trial share their start, and `first_risks` has its exp(β'W); otherwise it is
    empty. They need no information at the end, so once all have taken a tiny step, the one before
    it serves to check that they have converged.
    """
    beta, score, step, newton = work.beta, work.score, work.step, work.newton
    p, sums = (len(beta), work.sums) if few is None else (len(few), registers(work.sums))
    zero = filled(beta, 0.0)
    floor, first_slope, retreats = zero + _NO_INFORMATION, zero, zero
    for i in range(len(rows.events)):
        floor += rows.events[i] * _NO_INFORMATION
    for j in range(len(beta)):
        step[j] = zero
    is_resample, only_checks = len(first_risks) > 0, False
    for iteration in range(MOST_ITERATIONS):
        _find_shares(p, rows, rows.opens, work, first_risks[:0] if iteration else first_risks)
        _find_score(p, rows, work, sums)
        if not only_checks:
            _find_information(p, rows, work, sums)
        solve(work.information, score, floor, newton)

        reach, longest, allowed = _reach(step, work.span), zero, zero + 4.0
        for j in range(len(beta)):
            longest = larger(longest, magnitude(newton[j]))
            allowed = larger(allowed, magnitude(beta[j]))
        slope, decrement = _dot(score, step), _dot(score, newton)
        overshot = slope < where(reach <= 2.0, -0.25 * first_slope, 0.0) - TOLERANCE
        converged = where(overshot, 0.0, where(decrement < TOLERANCE, 1.0, 0.0))
        work.converged[0] = converged
        if not any_lane(converged < 1.0):
            break
        if only_checks:
            only_checks = False
            continue

        # Retreat by twice what the secant suggests; if that was tried already, by half.
        kept = where(retreats > 0.0, 0.5, larger(1.0 + 2.0 * slope / first_slope, 0.5))
        length = where(converged > 0.0, 0.0, allowed / larger(longest, allowed))
        for j in range(len(beta)):
            beta[j] += where(overshot, (kept - 1.0) * step[j], length * newton[j])
            step[j] = where(overshot, kept * step[j], length * newton[j])
        first_slope = where(overshot, kept * first_slope, length * decrement)
        retreats = where(overshot, retreats + 1.0, 0.0)
        only_checks = is_resample and not any_lane(_reach(step, work.span) > _SAME_INFORMATION)


class CoxFit(NamedTuple):
    beta: Floats
    """(trials, covariates)."""
    information: Floats
    """(trials, covariates): each one's information, given the covariates before it."""
    slopes: Floats
    """(trials, covariates, covariates): below the diagonal, the L of the information's LDLᵀ."""
    share: Floats
    """(trials, rows): each row's share of the risk in the rows up to it."""
    converged: Flags

    @property
    def unbounded(self) -> Flags:
        """(trials, covariates): the coefficient is infinite, or the data say nothing about it."""
        return self.information < _LEAST_INFORMATION

    @property
    def failures(self) -> dict[Failure, Flags]:
        return {Failure.NOT_CONVERGED: ~self.converged}


def standardize(covariates: Floats) -> Floats:
    """Centre and scale (trials, covariates, patients), so that units and origins cannot matter.

    Only the order of magnitude counts, so the medians of a few patients serve. Unlike a mean and
    a standard deviation, they ignore an outlier.
    """
    few = np.sort(covariates[..., :: max(1, covariates.shape[-1] // 15)], axis=-1)
    middle = slice(few.shape[-1] // 2, few.shape[-1] // 2 + 1)
    centred = covariates - few[..., middle]
    spread = np.sort(np.abs(few - few[..., middle]), axis=-1)[..., middle]
    # Where most patients share one value, but for rounding, the range is the scale.
    flat = (spread <= 1e-14 * np.abs(few[..., middle]))[..., 0]
    spread[flat] = np.abs(centred[flat]).max(axis=-1, keepdims=True)
    centred /= np.where(spread > 0, spread, 1.0)
    return centred


@helper
def _lay_in_lanes(values: Any, first: int, lanes: LaneArray) -> None:
    """Each lane takes one trial's row of `values`, from `first` on. Spare lanes repeat the last."""
    lane_values, last = floats(lanes), len(values) - 1
    for i in range(len(lanes)):
        for k in range(lane_values.shape[1]):
            lane_values[i, k] = values[np.uint64(min(first + k, last)), i]


@kernel
def _fit_trials(
    covariates: Floats, sets: RiskSets, width: Width, few: Unrolled, fit: CoxFit
) -> None:
    """Lay trials side by side in lanes, fit them, and copy each fit out."""
    order, event, at_risk, _, deaths = sets
    betas, informations, slopes, shares, converged = fit
    (trials, n), p = order.shape, covariates.shape[1] if few is None else len(few)
    data, work = new_lanes(4, n, width), new_workspace(p, n, width)
    opens = data[0]
    rows = Rows(new_lanes(p, n, width), opens, data[1], data[2], data[3])
    sorted_covariates, share = floats(rows.covariates), floats(work.share)
    beta, information = floats(work.beta), floats(work.information)
    for first in range(0, trials, len(width)):
        _lay_in_lanes(at_risk, first, opens)
        _lay_in_lanes(event, first, rows.events)
        _lay_in_lanes(deaths, first, rows.deaths)
        _lay_in_lanes(betas, first, work.beta)
        for i in range(n):
            rows.count[i], opens[i] = filled(data, 1.0), where(opens[i] == 1.0, 1.0, 0.0)
        for j in range(p):
            for k in range(len(width)):
                r = np.uint64(min(first + k, trials - 1))
                for i in range(n):
                    sorted_covariates[j, i, k] = covariates[r, j, order[r, i]]
        measure_spans(rows.covariates, work.span)
        maximize(rows, work, few, _NO_RISKS)
        for k in range(min(len(width), trials - first)):
            r = np.uint64(first + k)
            converged[r] = floats(work.converged)[0, k] > 0
            for j in range(p):
                betas[r, j], informations[r, j] = beta[j, k], information[j, j, k]
                for earlier in range(j):
                    slopes[r, j, earlier] = information[j, earlier, k]
            for i in range(n):
                shares[r, i] = share[i, k]


def fit_cox(covariates: Floats, sets: RiskSets, start: Floats | None = None) -> CoxFit:
    """Fit standardized (trials, covariates, patients). With none, all have the same risk."""
    trials, p, n = covariates.shape
    fit = CoxFit(
        beta=np.zeros((trials, p)) if start is None else np.array(start, order="C"),
        information=np.empty((trials, p)),
        slopes=np.zeros((trials, p, p)),
        share=np.empty((trials, n)) if p else 1.0 / sets.at_risk,
        converged=np.ones(trials, np.bool_),
    )
    if p:
        width = WIDE if n <= _MOST_PATIENTS_IN_LANES else SINGLE
        _fit_trials(np.ascontiguousarray(covariates), sets, width, unrolled(p), fit)
    return fit


def fit_with_treatment(
    covariates: Floats, treated: Flags, sets: RiskSets, start: Floats | None = None
) -> CoxFit:
    """Fit (W, I). Treatment comes last, so its information is 1 / var θ̂."""
    if covariates.shape[1] == 0:
        theta, information = TwoGroups.of(sets, treated).root(breslow=True)
        theta, trials = np.nan_to_num(theta).clip(-FURTHEST, FURTHEST), len(theta)
        share, converged = risk_shares(sets, treated, theta), np.ones(trials, np.bool_)
        slopes = np.zeros((trials, 1, 1))
        return CoxFit(theta[:, None], information[:, None], slopes, share, converged)
    if start is not None:
        start = np.column_stack([start, np.zeros(len(start))])
    return fit_cox(np.concatenate([covariates, treated[:, None, :]], axis=1), sets, start)
