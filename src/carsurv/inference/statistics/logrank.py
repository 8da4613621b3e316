"""The log-rank statistic, and what its weighted forms share with it."""

from collections.abc import Sequence
from typing import ClassVar, Literal

import numpy as np

from carsurv.inference.comparison import Comparison
from carsurv.inference.covariance import independent_increments
from carsurv.inference.estimand import HAZARD_RATIO
from carsurv.inference.fits.treatment_score import (
    martingale_residuals,
    score_residuals,
    treatment_score,
)
from carsurv.inference.fits.two_groups import Root, Score, score_at, solve_score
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
        return Numerator(parts.score, parts.hypergeometric)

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
    takes_any_effect = True
    estimand = HAZARD_RATIO
    title = "log-rank"
    estimate_explanation = (
        "Its hazard ratio is the one at which its score is zero, which without ties is Cox's, "
        "with the interval of the values that it does not reject."
    )

    method: Literal["logrank"] = "logrank"

    def _at_effect(self, comparison: Comparison) -> Score:
        """At no effect, the rank statistic's own kernels give the same more quickly."""
        sets, treated = comparison.trials.risk_sets_within(self.stratified), comparison.treated
        theta = np.zeros(len(treated)) if comparison.effect is None else comparison.effect
        return comparison.once(("at effect", self), lambda: score_at(sets, treated, theta))

    def score(self, comparison: Comparison) -> Numerator:
        if comparison.effect is None:
            return super().score(comparison)
        score = self._at_effect(comparison)
        return Numerator(score.value, score.variance)

    def contributions(self, comparison: Comparison) -> Floats:
        if comparison.effect is None:
            return super().contributions(comparison)
        return self._at_effect(comparison).contributions

    def estimate_per_score(self, comparison: Comparison) -> Floats:
        """Ties make U steeper in θ than its variance says."""
        variance = self.score_once(comparison).variance
        if not (has_ties := comparison.trials.risk_sets_within(self.stratified).has_ties).any():
            return 1 / variance
        return 1 / np.where(has_ties, self._at_effect(comparison).steepness, variance)

    def root(self, comparison: Comparison) -> Root:
        """The log hazard ratio at which U is 0. Without ties it is Cox's estimate."""
        sets, treated = comparison.trials.risk_sets_within(self.stratified), comparison.treated
        return comparison.as_observed.once(("root", self), lambda: solve_score(sets, treated))

    def estimate(self, comparison: Comparison, acceptance: Acceptance) -> Estimate:
        """The `root`, with the interval of the values that the score test would not reject.

        In a test of θ₀, the interval is the θ at which U(θ) √(V(θ₀) / V(θ)) lies among the values
        of U(θ₀) that the test accepts. So it excludes θ₀ exactly when the test rejects.
        """
        sets, treated = comparison.trials.risk_sets_within(self.stratified), comparison.treated
        at_null, (theta, information) = self.score_once(comparison).variance, self.root(comparison)
        lower, upper = (
            solve_score(sets, treated, z=score / np.sqrt(at_null)).theta
            for score in (acceptance.high, acceptance.low)
        )
        se = np.sqrt(acceptance.variance / at_null / information)
        estimate, se = np.where(np.isfinite(theta), [theta, se], np.nan)
        return Estimate(estimate, se, lower, upper)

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
