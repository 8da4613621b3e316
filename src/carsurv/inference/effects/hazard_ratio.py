"""Estimates of one trial's log hazard ratio, each with its usual standard error."""

from typing import Literal, NamedTuple, TypeAlias

import numpy as np

from carsurv.inference.comparison import Comparison
from carsurv.inference.fits.efron import fit_efron
from carsurv.inference.fits.treatment_score import derived_outcomes
from carsurv.inference.fits.two_groups import solve_score
from carsurv.inference.result import Failure
from carsurv.inference.statistics.adjusted import adjust
from carsurv.inference.statistics.cox_model import Cox

Ties: TypeAlias = Literal["breslow", "efron"]


class Effect(NamedTuple):
    """The numbers are NaN exactly if there is a failure."""

    log: float = np.nan
    se: float = np.nan
    failure: Failure = Failure.NONE


def cox_effect(model: Cox, comparison: Comparison, ties: Ties) -> Effect:
    fit, sets = model.fit(comparison), comparison.trials.risk_sets_within(model.stratified)
    if not fit.converged[0]:
        return Effect(failure=Failure.NOT_CONVERGED)
    if fit.unbounded[0, -1]:
        return Effect(failure=Failure.INFINITE_EFFECT)
    if ties == "breslow" or sets.deaths.max() <= 1:
        return Effect(fit.beta[0, -1], fit.information[0, -1] ** -0.5)
    columns = np.vstack([model.terms(comparison.trials)[0], comparison.treated])
    log, se = fit_efron(columns, sets, fit.beta[0])
    return Effect(failure=Failure.NOT_CONVERGED) if np.isnan(log) else Effect(log, se)


def adjusted_effect(comparison: Comparison, stratified: bool) -> Effect:
    """The root of the adjusted log-rank score U(θ) − adjustment (Ye, Shao and Yi, 2024).

    The adjustment is taken at the unadjusted estimate. The estimand stays the same, with no
    covariates in it; only the precision changes.
    """
    trials, treated, model = comparison.trials, comparison.treated, Cox(stratified=stratified)
    if (unadjusted := cox_effect(model, comparison, "breslow")).failure:
        return unadjusted
    sets, fit = trials.risk_sets_within(stratified), model.fit(comparison)
    adjustment = adjust(trials, treated, derived_outcomes(sets, fit.share, treated), stratified)
    [theta], [information] = solve_score(sets, treated, shift=adjustment.score)
    if not np.isfinite(theta):
        return Effect(failure=Failure.NOT_CONVERGED)
    if (variance := information - adjustment.variance[0]) <= 0:
        return Effect(failure=Failure.NO_VARIANCE)
    return Effect(theta, np.sqrt(variance) / information)
