"""The log-rank statistic, and what its weighted forms share with it."""

from collections.abc import Sequence
from typing import ClassVar, Literal

import numpy as np

from carsurv.inference.comparison import Comparison
from carsurv.inference.covariance import independent_increments
from carsurv.inference.estimand import HAZARD_RATIO
from carsurv.inference.fits.risk_sets import RiskSets
from carsurv.inference.fits.treatment_score import (
    martingale_residuals,
    score_residuals,
    treatment_score,
)
from carsurv.inference.fits.two_groups import risk_shares, solve_score
from carsurv.inference.statistics.cox_model import Cox
from carsurv.inference.statistics.statistic import (
    Acceptance,
    Assumption,
    Estimate,
    Numerator,
    StratifiedStatistic,
)
from carsurv.inference.trials import Model, Trials
from carsurv.numerics.arrays import Floats


class RankStatistic(StratifiedStatistic):
    """Σ w (observed − expected events on treatment), with Σ w² × the hypergeometric variance."""

    has_contributions = True
    has_null_scores = True

    def weights(self, trials: Trials) -> Floats | None:
        """w for each row of the risk sets, which must not depend on the arms. None stands for 1."""
        return None

    def weight_scale(self, trials: Trials) -> Floats:
        """(trials,): what the formula's weights were divided by."""
        return np.ones(len(trials.time))

    def _risks(self, comparison: Comparison) -> tuple[RiskSets, Floats]:
        """The risk sets, and each row's share of the risk at the comparison's log hazard ratio."""
        sets, fit = comparison.trials.without_covariates(self.stratified)
        if (effect := comparison.effect) is None:
            return sets, fit.share
        key = "risk shares", self.stratified
        return sets, comparison.once(key, lambda: risk_shares(sets, comparison.treated, effect))

    def score(self, comparison: Comparison) -> Numerator:
        sets, fit = comparison.trials.without_covariates(self.stratified)
        treated, weights = comparison.treated, self.weights(comparison.trials)
        at_none = comparison.as_observed.once(
            ("at no effect", self), lambda: treatment_score(sets, fit.share, treated, weights)
        )
        if comparison.effect is None:
            return Numerator(at_none.score, at_none.hypergeometric, fit.failures)
        # Ties count as they do at no effect, so that the test agrees with the interval.
        for_ties = at_none.hypergeometric / np.where(at_none.information, at_none.information, 1)
        parts = treatment_score(*self._risks(comparison), treated, weights)
        return Numerator(parts.score, parts.information * for_ties, fit.failures)

    def contributions(self, comparison: Comparison) -> Floats:
        weights = self.weights(comparison.trials)
        return score_residuals(*self._risks(comparison), comparison.treated, weights)

    def covariance_of_looks(self, looks: Sequence[Comparison]) -> Floats:
        """The increments are independent whatever the weights (Tsiatis, 1982)."""
        scales = [self.weight_scale(each.trials) for each in looks]
        variances = [self.score_once(each).variance for each in looks]
        return independent_increments(np.array(variances) * np.square(scales))

    def null_scores(self, trials: Trials) -> Floats:
        sets, fit = trials.without_covariates(self.stratified)
        return martingale_residuals(sets, fit.share, self.weights(trials))


class LogRank(RankStatistic):
    """Observed less expected events on treatment, with the hypergeometric variance."""

    version: ClassVar[int] = 1
    takes_any_effect = True
    estimand = HAZARD_RATIO

    method: Literal["logrank"] = "logrank"

    def estimate(self, comparison: Comparison, acceptance: Acceptance) -> Estimate:
        """Cox's estimate, with the interval of the values that the score test would not reject.

        In a test of θ₀, the interval is the θ at which U(θ) √(I(θ₀) / I(θ)) lies among the values
        of U(θ₀) that the test accepts. So it excludes θ₀ exactly when the test rejects.
        """
        (sets, share), treated = self._risks(comparison), comparison.treated
        wald = Cox(stratified=self.stratified).score_once(comparison.as_observed)
        at_null = treatment_score(sets, share, treated, None).information
        lower, upper = (
            solve_score(sets, treated, z=score / np.sqrt(at_null)).theta
            for score in (acceptance.high, acceptance.low)
        )
        information = np.where(wald.has_failed, np.nan, wald.variance)
        se = np.sqrt(acceptance.variance / at_null / information)
        return Estimate(wald.value / information, se, lower, upper)

    @property
    def nanoseconds(self) -> float:
        return 25 if self.stratified else 5

    @property
    def residual_model(self) -> Model | None:
        return None if self.stratified else "logrank"

    @property
    def limit_model(self) -> Model | None:
        return self.residual_model

    @property
    def usual_assumption(self) -> Assumption:
        return "fair_coin"
