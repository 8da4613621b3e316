"""The adjusted log-rank test of Ye, Shao and Yi (2024) and RobinCar2, which fits each arm apart."""

from typing import ClassVar, Literal, NamedTuple

import numpy as np

from carsurv.common.references import YE_SHAO_YI, citing
from carsurv.inference.fits.risk_sets import RiskSets
from carsurv.inference.fits.treatment_score import (
    TreatmentScore,
    risk_shares,
    score_residuals,
    treatment_score,
)
from carsurv.inference.moments import Groups, total
from carsurv.inference.result import HAZARD_RATIO, Failure, Validity
from carsurv.inference.statistics.cox_model import Cox, TreatmentFit
from carsurv.inference.statistics.logrank import LogRank
from carsurv.inference.statistics.statistic import (
    Acceptance,
    Estimate,
    Inversion,
    Numerator,
    Statistic,
)
from carsurv.inference.trials import Comparison, Trials
from carsurv.numerics.arrays import Flags, Floats, Integers
from carsurv.numerics.compiler import kernel
from carsurv.numerics.equations import solve
from carsurv.randomization.design import Design

# Standardized covariates whose sum of squares per patient is below this are constant.
_CONSTANT = 1e-20
# In standard errors. With this much bias, a 95% interval covers 94.3%.
_MOST_PULL = 0.25


class Adjustment(NamedTuple):
    """What to subtract from the log-rank score and from its variance."""

    by_patient: Floats
    """(trials, patients)."""
    variance: Floats

    @property
    def score(self) -> Floats:
        return self.by_patient.sum(axis=1)


@kernel
def _fill_slopes(covariates: Floats, outcomes: Floats, sizes: Integers, slopes: Floats) -> None:
    p = covariates.shape[1]
    for r in range(len(covariates)):
        sums = np.zeros((p + 1, p))
        squares, products = sums[:p], sums[p]
        for i in range(covariates.shape[2]):
            for j in range(p):
                products[j] += covariates[r, j, i] * outcomes[r, i]
                for k in range(j + 1):
                    squares[j, k] += covariates[r, j, i] * covariates[r, k, i]
        solve(squares, products, _CONSTANT * sizes[r], slopes[r])


def _slopes(covariates: Floats, outcomes: Floats, in_arm: Flags, sizes: Integers) -> Floats:
    """One arm's least-squares slopes, (trials, covariates), for centred covariates.

    A covariate that is constant or collinear within the arm gets slope 0.
    """
    slopes = np.empty(covariates.shape[:2])
    if slopes.size:
        _fill_slopes(covariates * in_arm[:, None], outcomes, sizes, slopes)
    return slopes


def _predictions(trials: Trials, outcomes: Floats, treated: Flags, strata: Groups) -> list[Floats]:
    """b_0'W and b_1'W for every patient, with slopes taken within strata."""
    covariates, by_arm = trials.covariates, strata.by_arm(treated)
    centred = np.empty_like(covariates)
    for j in range(covariates.shape[1]):
        centred[:, j] = by_arm.centred(covariates[:, j])
    slopes = (_slopes(centred, outcomes, in_arm, trials.sizes) for in_arm in (~treated, treated))
    return [(slope[:, :, None] * covariates).sum(axis=1) for slope in slopes]


def _adjustment(predictions: list[Floats], treated: Flags, strata: Groups) -> Adjustment:
    """Σ {I f_1 − (1 − I) f_0} and n π̂(1 − π̂) var(f_0 + f_1), with f centred within `strata`."""
    control, treatment = map(strata.centred, predictions)
    count, _, variance = strata.moments(control + treatment)
    # A stratum of one says nothing about the variance, so the others stand in for it.
    informative = np.maximum((count * (count > 1)).sum(axis=1), 1)
    pooled = total(count * variance) / informative
    n = count.sum(axis=1)
    share = np.count_nonzero(treated, axis=1) / np.maximum(n, 1)
    return Adjustment(np.where(treated, treatment, -control), n * share * (1 - share) * pooled)


def _sparse(strata: Groups, treated: Flags) -> Flags:
    """Whether each patient's stratum has fewer than two patients in an arm."""
    counts = strata.by_arm(treated).patients
    return strata.of_patients(np.minimum(counts[:, 0::2], counts[:, 1::2])) < 2


def _adjust(trials: Trials, treated: Flags, outcomes: Floats, stratified: bool) -> Adjustment:
    """That of Ye, Shao and Yi (2024) and RobinCar2, for outcomes that may be taken within strata.

    Each arm's derived outcomes are regressed on the working covariates and the strata. Centring
    within stratum and arm gives the same fit as indicators would, at a cost linear in the strata.
    """
    strata = Groups(trials.strata.codes, trials.strata.count, trials.included)
    if stratified:
        return _adjustment(_predictions(trials, outcomes, treated, strata), treated, strata)

    # Sparse strata would fit their own outcomes exactly, so they share one indicator.
    merged = np.where(_sparse(strata, treated), np.uint32(strata.size), strata.codes)
    strata = Groups(merged, strata.size + 1, trials.included)
    still_sparse = _sparse(strata, treated)
    predictions = _predictions(trials, outcomes, treated, strata)
    everyone = Groups(np.zeros_like(merged), 1, trials.included)
    for arm, prediction in enumerate(predictions):
        rest = outcomes - prediction
        by_stratum = strata.by_arm(treated).moments(rest).mean[:, arm::2]
        overall = everyone.by_arm(treated).moments(rest).mean[:, [arm]]
        prediction += np.where(still_sparse, overall, strata.of_patients(by_stratum))
    return _adjustment(predictions, treated, everyone)


class _BreslowScore(LogRank):
    """The log-rank statistic, with Breslow's score at an effect, as RobinCar2 has it."""

    def _shares(self, comparison: Comparison) -> tuple[RiskSets, Floats]:
        sets, fit = comparison.trials.without_covariates(self.stratified)
        if (effect := comparison.effect) is None:
            return sets, fit.share
        key = "risk shares", self.stratified
        return sets, comparison.once(key, lambda: risk_shares(sets, comparison.treated, effect))

    def _sums(self, comparison: Comparison) -> TreatmentScore:
        def compute() -> TreatmentScore:
            return treatment_score(*self._shares(comparison), comparison.treated, None)

        return comparison.once(("sums", self), compute)

    def score(self, comparison: Comparison) -> Numerator:
        at_none, at_effect = self._sums(comparison.as_observed), self._sums(comparison)
        if comparison.effect is None:
            return Numerator(at_none.score, at_none.hypergeometric)
        # Ties count as they do at no effect, so that the test agrees with the interval.
        for_ties = at_none.hypergeometric / np.where(at_none.information, at_none.information, 1)
        return Numerator(at_effect.score, at_effect.information * for_ties)

    def contributions(self, comparison: Comparison) -> Floats:
        return score_residuals(*self._shares(comparison), comparison.treated, None)


class AdjustedLogRank(Statistic):
    """The log-rank score and variance, less the parts that baseline data predict."""

    version: ClassVar[int] = 1
    takes_any_effect = True
    estimand = HAZARD_RATIO
    explanation = citing(
        "The adjusted log-rank test fits the strata and covariates in each arm apart ({}).",
        YE_SHAO_YI,
    )

    method: Literal["adjusted_logrank"] = "adjusted_logrank"
    stratified: bool = False
    """Take the risk sets within the design's strata."""

    @property
    def plain(self) -> LogRank:
        return LogRank(stratified=self.stratified)

    @property
    def _breslow(self) -> _BreslowScore:
        return _BreslowScore(stratified=self.stratified)

    def _unadjusted(self, comparison: Comparison) -> TreatmentFit:
        return Cox(stratified=self.stratified, ties="breslow").fit(comparison)

    def is_pulled_by_ties(self, comparison: Comparison) -> Flags:
        """(trials,): Breslow's method moves the estimate enough to spoil its interval."""
        theta, information = self.plain.root(comparison)
        pull = np.where(np.isfinite(theta), theta - self._unadjusted(comparison).theta, 0)
        return np.abs(pull) * np.sqrt(information) > _MOST_PULL

    def _adjustment(self, comparison: Comparison) -> Adjustment:
        def compute() -> Adjustment:
            treated = comparison.treated
            outcomes = self._parts(comparison) * (2.0 * treated - 1)
            return _adjust(comparison.trials, treated, outcomes, self.stratified)

        return comparison.once(("adjustment", self), compute)

    def _parts(self, comparison: Comparison) -> Floats:
        return comparison.once(("parts", self), lambda: self._breslow.contributions(comparison))

    def score(self, comparison: Comparison) -> Numerator:
        plain, adjustment = self._breslow.score_once(comparison), self._adjustment(comparison)
        variance = plain.variance - adjustment.variance
        return Numerator(plain.value - adjustment.score, variance, plain.failures)

    def contributions(self, comparison: Comparison) -> Floats:
        """The parts that nothing at baseline predicts. They serve only to correlate the looks."""
        return self._parts(comparison) - self._adjustment(comparison).by_patient

    def log_hazard_ratio(self, comparison: Comparison) -> tuple[Floats, Floats]:
        """The root of the adjusted score and its variance, each (trials,).

        The adjustment is taken at the unadjusted estimate. The estimand stays the same, with no
        covariates in it; only the precision changes.
        """
        return comparison.once(("adjusted root", self), lambda: self._root(comparison))

    def _root(self, comparison: Comparison) -> tuple[Floats, Floats]:
        adjustment = self._adjustment(comparison.supposing(self._unadjusted(comparison).theta))
        table = comparison.two_groups(self.stratified)
        theta, information = table.root(adjustment.score, breslow=True)
        with np.errstate(divide="ignore", invalid="ignore"):  # Where the root is not finite.
            return theta, (information - adjustment.variance) / information**2

    def estimate(self, comparison: Comparison, acceptance: Acceptance) -> Estimate:
        """RobinCar2's estimate. Its Wald interval can disagree with the test, and this cannot."""
        theta, variance = self.log_hazard_ratio(comparison)
        is_infinite = self._unadjusted(comparison).failures[Failure.INFINITE_EFFECT]
        theta, se = np.where(is_infinite | np.isinf(theta), np.nan, [theta, np.sqrt(variance)])
        limits = Inversion(self, self.plain, comparison).limits(acceptance)
        return Estimate(theta, se, *np.where(variance <= 0, np.nan, limits))

    def usual_validity(self, design: Design) -> Validity:
        """What a design balances is adjusted for already, so its balance changes nothing."""
        return Validity.VALID

    @property
    def nanoseconds(self) -> float:
        return 68
