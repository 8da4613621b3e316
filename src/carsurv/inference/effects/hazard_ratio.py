"""Estimates of one trial's log hazard ratio, each with its usual standard error."""

from typing import Literal, NamedTuple, TypeAlias

import numpy as np

from carsurv.inference.comparison import Comparison
from carsurv.inference.fits.efron import fit_efron
from carsurv.inference.result import Failure
from carsurv.inference.statistics.adjusted_by_arm import AdjustedLogRank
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
    """That of Ye, Shao and Yi (2024)."""
    if (unadjusted := cox_effect(Cox(stratified=stratified), comparison, "breslow")).failure:
        return unadjusted
    [theta], [variance] = AdjustedLogRank(stratified=stratified).log_hazard_ratio(comparison)
    if not np.isfinite(theta):
        return Effect(failure=Failure.NOT_CONVERGED)
    return Effect(theta, np.sqrt(variance)) if variance > 0 else Effect(failure=Failure.NO_VARIANCE)
