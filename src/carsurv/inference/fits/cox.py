"""The Cox model with Breslow's ties, fitted to each trial of a batch."""

from typing import Any, NamedTuple

import numpy as np

from carsurv.inference.fits.partial_likelihood import (
    Rows,
    Unrolled,
    maximize,
    measure_spans,
    new_workspace,
    unrolled,
)
from carsurv.inference.fits.risk_sets import RiskSets
from carsurv.inference.fits.treatment_score import risk_shares
from carsurv.inference.fits.two_groups import FURTHEST, solve_score
from carsurv.inference.result import Failure
from carsurv.numerics.arrays import Flags, Floats
from carsurv.numerics.compiler import helper, kernel
from carsurv.numerics.lane_arrays import SINGLE, WIDE, LaneArray, Width, filled, floats, new_lanes
from carsurv.numerics.lanes import where

# Larger trials come few to a batch, so wide lanes would only multiply their memory.
_MOST_PATIENTS_IN_LANES = 20_000
# Less information than this is a standard error above 1,000 spreads of the covariate.
_LEAST_INFORMATION = 1e-6
_NO_RISKS = np.empty(0)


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
    each, last = floats(lanes), len(values) - 1
    for i in range(len(lanes)):
        for k in range(each.shape[1]):
            each[i, k] = values[np.uint64(min(first + k, last)), i]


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
        theta, information = solve_score(sets, treated, breslow=True)
        theta, trials = np.nan_to_num(theta).clip(-FURTHEST, FURTHEST), len(theta)
        share, converged = risk_shares(sets, treated, theta), np.ones(trials, np.bool_)
        slopes = np.zeros((trials, 1, 1))
        return CoxFit(theta[:, None], information[:, None], slopes, share, converged)
    if start is not None:
        start = np.column_stack([start, np.zeros(len(start))])
    return fit_cox(np.concatenate([covariates, treated[:, None, :]], axis=1), sets, start)
