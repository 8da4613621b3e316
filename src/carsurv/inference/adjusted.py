"""The covariate-adjusted log-rank tests of Ye, Shao and Yi (2024).

Each arm's derived outcomes are regressed on the working covariates and the strata. Centring
within stratum and arm gives the same fit as indicators would, at a cost linear in the strata.
"""

from typing import Literal, NamedTuple

import numpy as np

from carsurv.inference.comparison import Comparison
from carsurv.inference.moments import group_moments
from carsurv.inference.statistic import Score, Statistic
from carsurv.inference.treatment_score import derived_outcomes, treatment_score
from carsurv.inference.trials import Trials
from carsurv.numerics.arrays import Codes, Flags, Floats
from carsurv.numerics.compiler import kernel
from carsurv.numerics.linear import solve
from carsurv.randomization.design import Design

# Standardized covariates whose sum of squares per patient is below this are constant.
_CONSTANT = 1e-20


class Adjustment(NamedTuple):
    """What to subtract from the log-rank score and from its variance, each (trials,)."""

    score: Floats
    variance: Floats


@kernel
def _slopes(covariates: Floats, outcomes: Floats, treated: Flags) -> Floats:
    """Least-squares slopes, (trials, arms, covariates), for centred covariates.

    A covariate that is constant or collinear within an arm gets slope 0 there.
    """
    trials, p, n = covariates.shape
    slopes = np.empty((trials, 2, p))
    for r in range(trials):
        squares, products = np.zeros((2, p, p)), np.zeros((2, p))
        for i in range(n):
            arm = np.uint8(treated[r, i])
            for j in range(p):
                products[arm, j] += covariates[r, j, i] * outcomes[r, i]
                for k in range(j + 1):
                    squares[arm, j, k] += covariates[r, j, i] * covariates[r, k, i]
        for each in range(2):
            solve(squares[each], products[each], _CONSTANT * n, slopes[r, each])
    return slopes


def _of_patients(by_group: Floats, groups: Codes) -> Floats:
    """Each patient's entry of a (trials, groups) table."""
    return np.take_along_axis(by_group, groups, axis=1)


def _centred(values: Floats, groups: Codes, size: int) -> Floats:
    return values - _of_patients(group_moments(values, groups, size).mean, groups)


def _predictions(
    covariates: Floats, outcomes: Floats, treated: Flags, strata: Codes, size: int
) -> list[Floats]:
    """b_0'W and b_1'W for every patient, with slopes taken within strata."""
    centred = np.empty_like(covariates)
    for j in range(covariates.shape[1]):
        centred[:, j] = _centred(covariates[:, j].copy(), 2 * strata + treated, 2 * size)
    slopes = _slopes(centred, outcomes, treated)
    return [(slopes[:, arm, :, None] * covariates).sum(axis=1) for arm in (0, 1)]


def _adjustment(predictions: list[Floats], treated: Flags, strata: Codes, size: int) -> Adjustment:
    """Σ {I f_1 − (1 − I) f_0} and n π̂(1 − π̂) var(f_0 + f_1), with f centred within `strata`."""
    control, treatment = (_centred(each, strata, size) for each in predictions)
    count, _, variance = group_moments(control + treatment, strata, size)
    # A stratum of one says nothing about the variance, so the others stand in for it.
    informative = np.maximum((count * (count > 1)).sum(axis=1), 1)
    pooled = _of_patients(variance, strata).sum(axis=1) / informative
    share = treated.mean(axis=1)
    return Adjustment(
        np.where(treated, treatment, -control).sum(axis=1),
        treated.shape[1] * share * (1 - share) * pooled,
    )


def _sparse(strata: Codes, treated: Flags, size: int) -> Flags:
    """Whether each patient's stratum has fewer than two patients in an arm."""
    counts = group_moments(np.zeros(treated.shape), 2 * strata + treated, 2 * size).size
    return _of_patients(np.minimum(counts[:, 0::2], counts[:, 1::2]), strata) < 2


def adjust(trials: Trials, treated: Flags, outcomes: Floats, stratified: bool) -> Adjustment:
    """The adjustment for derived outcomes, which are taken within strata if `stratified`."""
    strata, size = trials.strata.codes, trials.strata.count
    if stratified:
        predictions = _predictions(trials.covariates, outcomes, treated, strata, size)
        return _adjustment(predictions, treated, strata, size)

    # Sparse strata would fit their own outcomes exactly, so they share one indicator.
    strata = np.where(_sparse(strata, treated, size), np.uint32(size), strata)
    size += 1
    still_sparse = _sparse(strata, treated, size)
    predictions = _predictions(trials.covariates, outcomes, treated, strata, size)
    everyone = np.zeros_like(strata)
    for arm, prediction in enumerate(predictions):
        rest = outcomes - prediction
        by_stratum = group_moments(rest, 2 * strata + treated, 2 * size).mean[:, arm::2]
        overall = group_moments(rest, everyone + treated, 2).mean[:, [arm]]
        prediction += np.where(still_sparse, overall, _of_patients(by_stratum, strata))
    return _adjustment(predictions, treated, everyone, 1)


class AdjustedLogRank(Statistic):
    """The log-rank score and variance, less the parts that baseline data predict."""

    method: Literal["adjusted_logrank"] = "adjusted_logrank"
    stratified: bool = False
    """Take the risk sets within the design's strata."""

    def score(self, comparison: Comparison) -> Score:
        trials, treated = comparison.trials, comparison.treated
        sets, fit = trials.without_covariates(self.stratified)
        plain = treatment_score(sets, fit.share, treated)
        outcomes = derived_outcomes(sets, fit.share, treated)
        adjustment = adjust(trials, treated, outcomes, self.stratified)
        variance = plain.hypergeometric - adjustment.variance
        return Score(plain.score - adjustment.score, variance, fit.failures)

    def usual_validity(self, design: Design) -> str:
        """What a design balances is adjusted for already, so its balance changes nothing."""
        return "valid"

    @property
    def nanoseconds(self) -> float:
        return 68
