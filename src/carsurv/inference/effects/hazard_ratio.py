"""Estimates of one trial's log hazard ratio, each with its usual standard error."""

from typing import NamedTuple

import numpy as np

from carsurv.inference.comparison import Comparison
from carsurv.inference.result import Failure
from carsurv.inference.statistics.adjusted_by_arm import AdjustedLogRank
from carsurv.inference.statistics.cox_model import Cox


class Effect(NamedTuple):
    """The numbers are NaN exactly if there is a failure."""

    log: float = np.nan
    se: float = np.nan
    failure: Failure = Failure.NONE


def cox_effect(model: Cox, comparison: Comparison) -> Effect:
    theta, information, failures = model.fit(comparison)
    for failure in (Failure.NOT_CONVERGED, Failure.INFINITE_EFFECT):
        if failures[failure][0]:
            return Effect(failure=failure)
    return Effect(theta[0], information[0] ** -0.5)


def adjusted_effect(comparison: Comparison, stratified: bool) -> Effect:
    """That of Ye, Shao and Yi (2024)."""
    if (unadjusted := cox_effect(Cox(stratified=stratified, ties="breslow"), comparison)).failure:
        return unadjusted
    [theta], [variance] = AdjustedLogRank(stratified=stratified).log_hazard_ratio(comparison)
    if not np.isfinite(theta):
        return Effect(failure=Failure.NOT_CONVERGED)
    return Effect(theta, np.sqrt(variance)) if variance > 0 else Effect(failure=Failure.NO_VARIANCE)
