"""Variances in closed form: the working model's, and those calibrated by ν (Ye and Shao, 2020).

A design with no ν gets ν = 0, as in the paper's first table. That is valid only where the
residuals have mean zero in every stratum, that is, under a right model.
"""

from collections.abc import Sequence
from typing import ClassVar

import numpy as np

from carsurv.common.references import Reference, citing
from carsurv.inference.fits.treatment_score import derived_outcomes, treatment_score
from carsurv.inference.moments import (
    group_moments,
    independent_increments,
    products,
    residual_moments,
    total,
)
from carsurv.inference.result import Result, Validity
from carsurv.inference.statistics.statistic import Assumption, Statistic
from carsurv.inference.variances.variance import Request, Variance
from carsurv.numerics.arrays import Floats
from carsurv.numerics.rows import take_in_rows
from carsurv.randomization.design import Design

_YE_SHAO = Reference(
    "Ye and Shao, 2020",
    "Ye T, Shao J. Robust tests for treatment effect in survival analysis under covariate-adaptive"
    " randomization. J R Stat Soc B 2020;82:1301–1323.",
)


class ModelBased(Variance):
    """The variance Σ μ(1 − μ) over the events."""

    version: ClassVar[int] = 1
    name = "model"
    uses_design = False
    follows_looks = True

    def _information(self, request: Request) -> Floats:
        trials, treated = request.comparison.trials, request.comparison.treated
        share = trials.fit(request.model).share
        return treatment_score(trials.risk_sets, share, treated, None).information

    def standardize(self, request: Request, resampled: Floats | None) -> Result:
        return Result.standardized(request.score.value, self._information(request))

    def covariance_of_looks(
        self, looks: Sequence[Request], resampled: Sequence[Floats | None]
    ) -> Floats:
        return independent_increments([self._information(look) for look in looks])

    def validity(self, statistic: Statistic, design: Design) -> Validity:
        return Validity.TRUSTS_THE_MODEL

    def assumption(self, statistic: Statistic) -> Assumption:
        return "information"


def _pooled_terms(request: Request) -> Floats:
    """π(1 − π) n_z (s²_z + ν m_z²), (trials, strata). A stratum of one gives π(1 − π) M²."""
    trials, design = request.comparison.trials, request.comparison.design
    pi, nu = design.allocation, design.nu or 0.0
    size, mean, variance = residual_moments(trials, request.model, trials.design_strata(design))
    return pi * (1 - pi) * size * (variance + np.where(size == 1, 1, nu) * mean**2)


def _calibrated_residuals(request: Request) -> Floats:
    """M − (1 − √ν) m_z, (trials, patients): its squares add up much as the pooled terms do."""
    trials, design = request.comparison.trials, request.comparison.design
    strata = trials.design_strata(design)
    size, mean, _ = residual_moments(trials, request.model, strata)
    balanced = np.where(size > 1, (1 - (design.nu or 0.0) ** 0.5) * mean, 0)
    removed = take_in_rows(balanced, strata.codes) * trials.included
    return trials.residuals(request.model) - removed


class Calibrated(Variance):
    """The paper's variance, from the residuals' mean and variance in each stratum."""

    version: ClassVar[int] = 1
    name = "calibrated"
    needs_nu = True
    follows_looks = True

    def explanation(self, design: Design, resamples: str) -> str:
        return citing("Calibrated tests take their variance from the design's ν ({}).", _YE_SHAO)

    def standardize(self, request: Request, resampled: Floats | None) -> Result:
        return Result.standardized(request.score.value, total(_pooled_terms(request)))

    def covariance_of_looks(
        self, looks: Sequence[Request], resampled: Sequence[Floats | None]
    ) -> Floats:
        return products([_calibrated_residuals(look) for look in looks])

    def validity(self, statistic: Statistic, design: Design) -> Validity:
        if design.nu is None:
            return Validity.LACKS_NU
        return Validity.CALIBRATED

    def assumption(self, statistic: Statistic) -> Assumption:
        return "design"


class CalibratedByArm(Calibrated):
    """The variance Σ n_z [π v_1z + (1 − π) v_0z + ν π(1 − π)(e_1z + e_0z)²], after RobinCar.

    e and v are the mean and variance of the derived outcomes by arm and stratum. A stratum with
    fewer than two patients in an arm has no v, and takes its pooled term instead.
    """

    version: ClassVar[int] = 1
    name = "calibrated_by_arm"

    def standardize(self, request: Request, resampled: Floats | None) -> Result:
        comparison = request.comparison
        trials, treated = comparison.trials, comparison.treated
        pi, nu = comparison.pi, comparison.design.nu or 0.0
        strata = trials.design_strata(comparison.design)
        outcomes = derived_outcomes(trials.risk_sets, trials.fit(request.model).share, treated)
        groups = 2 * strata.codes + treated
        moments = group_moments(outcomes, trials.included, groups, 2 * strata.count)
        (n0, n1), (e0, e1), (v0, v1) = ((moment[:, 0::2], moment[:, 1::2]) for moment in moments)
        by_arm = (n0 + n1) * (pi * v1 + (1 - pi) * v0 + nu * pi * (1 - pi) * (e1 + e0) ** 2)
        terms = np.where(np.minimum(n0, n1) >= 2, by_arm, _pooled_terms(request))
        return Result.standardized(request.score.value, total(terms))
