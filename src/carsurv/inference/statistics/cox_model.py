"""The statistics of the working Cox model."""

from collections.abc import Sequence
from typing import ClassVar, Literal

import numpy as np

from carsurv.inference.comparison import Comparison
from carsurv.inference.covariance import independent_increments
from carsurv.inference.estimand import HAZARD_RATIO
from carsurv.inference.fits.cox import CoxFit, fit_with_treatment
from carsurv.inference.fits.treatment_score import score_residuals
from carsurv.inference.result import Failure
from carsurv.inference.statistics.statistic import (
    Acceptance,
    Assumption,
    Baseline,
    Estimate,
    Numerator,
    Statistic,
    StratifiedStatistic,
)
from carsurv.inference.trials import Model, Trials
from carsurv.inference.validity import Validity
from carsurv.numerics.arrays import Floats
from carsurv.randomization.design import Design


class CoxScore(Statistic):
    """U = Σ I M, with the robust variance π(1 − π) Σ M² of Lin and Wei (1989)."""

    version: ClassVar[int] = 1
    has_contributions = True
    has_null_scores = True

    method: Literal["score"] = "score"

    def score(self, comparison: Comparison) -> Numerator:
        trials, pi = comparison.trials, comparison.pi
        residuals, failures = trials.residuals("score"), trials.fit("score").failures
        value = np.multiply(comparison.treated, residuals).sum(axis=1)
        return Numerator(value, pi * (1 - pi) * np.square(residuals).sum(axis=1), failures)

    def contributions(self, comparison: Comparison) -> Floats:
        return (comparison.treated - comparison.pi) * self.null_scores(comparison.trials)

    def null_scores(self, trials: Trials) -> Floats:
        return trials.residuals("score")

    def usual_validity(self, design: Design) -> Validity:
        return Validity.VALID if design.nu == 1 else Validity.CONSERVATIVE_IF_WRONG

    @property
    def needs(self) -> set[Baseline]:
        return {"covariates"}

    @property
    def nanoseconds(self) -> float:
        return 8

    @property
    def residual_model(self) -> Model:
        return "score"

    @property
    def limit_model(self) -> Model:
        return "score"

    @property
    def usual_assumption(self) -> Assumption:
        return "fair_coin"


class Cox(StratifiedStatistic):
    """Wald's test: θ̂ over its model-based standard error, as U = θ̂ I with the variance I."""

    version: ClassVar[int] = 1
    has_contributions = True
    takes_any_effect = True
    estimand = HAZARD_RATIO

    method: Literal["cox"] = "cox"
    covariates: bool = False
    """Put the working model's terms beside treatment."""

    def terms(self, trials: Trials) -> Floats:
        return trials.covariates if self.covariates else trials.covariates[:, :0]

    def fit(self, comparison: Comparison) -> CoxFit:
        def fit() -> CoxFit:
            trials, treated = comparison.trials, comparison.treated
            terms, sets = self.terms(trials), trials.risk_sets_within(self.stratified)
            if self.stratified or not self.covariates:
                return fit_with_treatment(terms, treated, sets)
            start = trials.fit("score")  # Other tests have most likely made it.
            full = fit_with_treatment(terms, treated, sets, start.beta)
            return full._replace(converged=start.converged & full.converged)

        return comparison.as_observed.once(("cox", self.stratified, self.covariates), fit)

    def score(self, comparison: Comparison) -> Numerator:
        fit = self.fit(comparison)
        information = fit.information[:, -1]
        # As θ̂ diverges the statistic tends to 0, which would pass for a non-rejection.
        failures = {Failure.INFINITE_EFFECT: fit.unbounded[:, -1], **fit.failures}
        excess = fit.beta[:, -1] - (0 if comparison.effect is None else comparison.effect)
        return Numerator(excess * information, information, failures)

    def contributions(self, comparison: Comparison) -> Floats:
        """The score residuals at the estimate, of the part of treatment that the terms miss."""
        trials, fit = comparison.trials, self.fit(comparison)
        parts: list[Floats] = []
        for j, values in enumerate([*self.terms(trials).swapaxes(0, 1), comparison.treated * 1.0]):
            parts.append(values - sum(fit.slopes[:, j, [k]] * parts[k] for k in range(j)))
        return score_residuals(trials.risk_sets_within(self.stratified), fit.share, parts[-1], None)

    def covariance_of_looks(self, looks: Sequence[Comparison]) -> Floats:
        return independent_increments([self.score_once(each).variance for each in looks])

    def estimate(self, comparison: Comparison, acceptance: Acceptance) -> Estimate:
        score = self.score_once(comparison.as_observed).value
        return Estimate.linear(score, self.estimate_per_score(comparison), acceptance)

    @property
    def trusts_the_model(self) -> bool:
        return self.covariates

    @property
    def needs(self) -> set[Baseline]:
        return super().needs | {"covariates"} if self.covariates else super().needs

    @property
    def nanoseconds(self) -> float:
        return 15 + 20 * bool(self.stratified)


class Wald(Cox):
    """The paper's case of it: the working model, with no strata."""

    version: ClassVar[int] = 1

    method: Literal["wald"] = "wald"  # type: ignore[assignment]
    covariates: Literal[True] = True

    @property
    def limit_model(self) -> Model:
        return "score"

    @property
    def usual_assumption(self) -> Assumption:
        return "information"
