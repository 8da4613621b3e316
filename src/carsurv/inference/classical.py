"""The usual tests, whose variances take no account of the design."""

import numpy as np

from carsurv.inference.cox import CoxFit, fit_cox
from carsurv.inference.result import Failure, Result
from carsurv.inference.risk_sets import RiskSets
from carsurv.inference.treatment_score import treatment_score
from carsurv.inference.trials import Question
from carsurv.numerics.arrays import Flags, Floats


def logrank(q: Question) -> Result:
    """U over the root of the hypergeometric variance."""
    parts = treatment_score(q.trials.risk_sets, q.fit.share, q.treated)
    return Result.standardized(parts.score, parts.hypergeometric)


def stratified(q: Question) -> Result:
    """The log-rank test with risk sets, and so U and its variance, taken within strata."""
    parts = treatment_score(q.trials.stratified_risk_sets, q.trials.stratified_fit.share, q.treated)
    return Result.standardized(parts.score, parts.hypergeometric)


def model_score(q: Question) -> Result:
    """U / √Σ_events μ(1 − μ)."""
    parts = treatment_score(q.trials.risk_sets, q.fit.share, q.treated)
    return Result.standardized(parts.score, parts.information)


def robust_score(q: Question) -> Result:
    """U / √(π(1 − π) Σ M²), after Lin and Wei (1989)."""
    pi = q.design.allocation
    return Result.standardized(q.score, pi * (1 - pi) * np.square(q.fit.residuals).sum(axis=1))


def fit_with_treatment(
    covariates: Floats, treated: Flags, sets: RiskSets, start: Floats | None = None
) -> CoxFit:
    """Fit (W, I). Treatment comes last, so its information is 1 / var θ̂."""
    if start is not None:
        start = np.column_stack([start, np.zeros(len(start))])
    return fit_cox(np.concatenate([covariates, treated[:, None, :]], axis=1), sets, start)


def wald(q: Question) -> Result:
    """θ̂ over its model-based standard error."""
    full = fit_with_treatment(q.trials.covariates, q.treated, q.trials.risk_sets, q.fit.beta)
    information = full.information[:, -1]
    result = Result.standardized(full.beta[:, -1] * information, information)
    # As θ̂ diverges the statistic tends to 0, which would pass for a non-rejection.
    result.failing(full.unbounded[:, -1], Failure.INFINITE_EFFECT)
    return result.failing(~full.converged, Failure.NOT_CONVERGED)
