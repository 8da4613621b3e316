"""The log-rank statistic, and what its weighted forms share with it."""

from collections.abc import Sequence
from typing import ClassVar, Literal

import numpy as np

from carsurv.inference.comparison import Comparison
from carsurv.inference.covariance import independent_increments
from carsurv.inference.estimand import (
    HAZARD_RATIO,
)
from carsurv.inference.fits.treatment_score import (
    martingale_residuals,
    score_residuals,
    treatment_score,
)
from carsurv.inference.fits.two_groups import solve_score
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

    def score(self, comparison: Comparison) -> Numerator:
        sets, fit = comparison.trials.without_covariates(self.stratified)
        weights = self.weights(comparison.trials)
        parts = treatment_score(sets, fit.share, comparison.treated, weights)
        return Numerator(parts.score, parts.hypergeometric, fit.failures)

    def contributions(self, comparison: Comparison) -> Floats:
        sets, fit = comparison.trials.without_covariates(self.stratified)
        return score_residuals(sets, fit.share, comparison.treated, self.weights(comparison.trials))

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
    estimand = HAZARD_RATIO

    method: Literal["logrank"] = "logrank"

    def estimate(self, comparison: Comparison, acceptance: Acceptance) -> Estimate:
        """Cox's estimate, with the interval of the values that the score test would not reject.

        The interval is the θ at which U(θ) √(I(0) / I(θ)) lies among the values of U(0) that the
        test accepts. So it excludes 0 exactly when the test rejects.
        """
        (sets, fit), treated = (
            comparison.trials.without_covariates(self.stratified),
            comparison.treated,
        )
        wald = Cox(stratified=self.stratified).score_once(comparison)
        at_zero = treatment_score(sets, fit.share, treated, None).information
        lower, upper = (
            solve_score(sets, treated, z=score / np.sqrt(at_zero)).theta
            for score in (acceptance.high, acceptance.low)
        )
        information = np.where(wald.has_failed, np.nan, wald.variance)
        se = np.sqrt(acceptance.variance / at_zero / information)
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
