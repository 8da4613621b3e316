"""Estimates of one trial's log hazard ratio, each with its standard error; NaN if there is none."""

from typing import Literal, TypeAlias

import numpy as np

from carsurv.inference.adjusted import adjust
from carsurv.inference.cox import fit_with_treatment
from carsurv.inference.efron import fit_efron
from carsurv.inference.risk_sets import RiskSets
from carsurv.inference.running_sums import running_sum
from carsurv.inference.treatment_score import derived_outcomes, treatment_score
from carsurv.inference.trials import Trials
from carsurv.numerics.arrays import Flags, Floats

Ties: TypeAlias = Literal["breslow", "efron"]
_NONE = (np.nan, np.nan)


def cox_effect(
    covariates: Floats, treated: Flags, sets: RiskSets, ties: Ties
) -> tuple[float, float]:
    fit = fit_with_treatment(covariates, treated, sets)
    if not fit.converged[0] or fit.unbounded[0, -1]:
        return _NONE
    if ties == "efron" and sets.deaths.max() > 1:
        return fit_efron(np.vstack([covariates[0], treated]), sets, fit.beta[0])
    return fit.beta[0, -1], fit.information[0, -1] ** -0.5


def adjusted_effect(trials: Trials, treated: Flags, stratified: bool) -> tuple[float, float]:
    """The root of the adjusted log-rank score U(θ) − adjustment (Ye, Shao and Yi, 2024).

    The adjustment is taken at the unadjusted estimate. The estimand stays the same, with no
    covariates in it; only the precision changes.
    """
    sets = trials.risk_sets_within(stratified)
    fit = fit_with_treatment(trials.covariates[:, :0], treated, sets)
    if not fit.converged[0] or fit.unbounded[0, -1]:
        return _NONE
    adjustment = adjust(trials, treated, derived_outcomes(sets, fit.share, treated), stratified)
    theta, arms = fit.beta[0, 0], treated[:, sets.order[0]]
    for _ in range(30):
        risk = np.exp(theta * arms)
        parts = treatment_score(sets, risk / running_sum(risk, sets.opens[0]), treated, None)
        information, variance = parts.information[0], parts.information[0] - adjustment.variance[0]
        step = (parts.score[0] - adjustment.score[0]) / max(information, 1e-12)
        if abs(step) < 1e-9:
            return (theta, np.sqrt(variance) / information) if variance > 0 else _NONE
        theta += np.clip(step, -1, 1)
    return _NONE
