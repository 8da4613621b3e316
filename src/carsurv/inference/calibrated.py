"""Tests calibrated by the design's ν (Ye and Shao, 2020).

A design with no ν gets ν = 0, as in the paper's first table. That is valid only where the
residuals have mean zero in every stratum, that is, under a right model.
"""

import numpy as np

from carsurv.inference.moments import group_moments, residual_moments, total
from carsurv.inference.result import Result
from carsurv.inference.treatment_score import derived_outcomes
from carsurv.inference.trials import Question
from carsurv.numerics.arrays import Floats


def _pooled_terms(q: Question) -> Floats:
    """π(1 − π) n_z (s²_z + ν m_z²) for each stratum. A stratum of one gives π(1 − π) M²."""
    pi, nu = q.design.allocation, q.design.nu or 0.0
    size, mean, variance = residual_moments(q.trials, q.model, q.trials.design_strata(q.design))
    return pi * (1 - pi) * size * (variance + np.where(size == 1, 1, nu) * mean**2)


def calibrated(q: Question) -> Result:
    return Result.standardized(q.score, total(_pooled_terms(q)))


def calibrated_by_arm(q: Question) -> Result:
    """The variance Σ n_z [π v_1z + (1 − π) v_0z + ν π(1 − π)(e_1z + e_0z)²], as in RobinCar.

    e and v are the mean and variance of the derived outcomes by arm and stratum. A stratum with
    fewer than two patients in an arm has no v, and takes its pooled term instead.
    """
    pi, nu = q.design.allocation, q.design.nu or 0.0
    strata = q.trials.design_strata(q.design)
    outcomes = derived_outcomes(q.trials.risk_sets, q.fit.share, q.treated)
    moments = group_moments(outcomes, 2 * strata.codes + q.treated, 2 * strata.count)
    (n0, n1), (e0, e1), (v0, v1) = ((each[:, 0::2], each[:, 1::2]) for each in moments)
    by_arm = (n0 + n1) * (pi * v1 + (1 - pi) * v0 + nu * pi * (1 - pi) * (e1 + e0) ** 2)
    terms = np.where(np.minimum(n0, n1) >= 2, by_arm, _pooled_terms(q))
    return Result.standardized(q.score, total(terms))
