"""The statistics of the working Cox model."""

from collections.abc import Callable, Mapping, Sequence
from typing import ClassVar, Literal, NamedTuple

import numpy as np

from carsurv.common.settings import setting
from carsurv.inference.fits.cox import CoxFit, fit_with_treatment
from carsurv.inference.fits.efron import EfronFit, Risks, Ties, combined, fit_efron, in_rows
from carsurv.inference.fits.risk_sets import RiskSets
from carsurv.inference.fits.treatment_score import score_residuals
from carsurv.inference.moments import independent_increments
from carsurv.inference.result import HAZARD_RATIO, Failure, Validity
from carsurv.inference.statistics.statistic import (
    Acceptance,
    Assumption,
    Baseline,
    Estimate,
    Numerator,
    Statistic,
    StratifiedStatistic,
)
from carsurv.inference.trials import Comparison, Model, Trials
from carsurv.numerics.arrays import Flags, Floats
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


class TreatmentFit(NamedTuple):
    """Treatment's coefficient in a Cox model. Each is (trials,)."""

    theta: Floats
    information: Floats
    """The inverse of its variance."""
    failures: Mapping[Failure, Flags]


class Cox(StratifiedStatistic):
    """Wald's test: θ̂ over its model-based standard error, as U = θ̂ I with the variance I."""

    version: ClassVar[int] = 2
    has_contributions = True
    takes_any_effect = True
    estimand = HAZARD_RATIO
    title = "Cox–Wald"

    method: Literal["cox"] = "cox"
    covariates: bool = setting(False, "Put the working model's terms beside treatment.")
    ties: Ties | None = setting(
        None, "By default that of the study or the plan, which is efron unless it says otherwise."
    )

    def details(self, time_text: Callable[[float], str]) -> list[str]:
        ties = [f"{self.ties.capitalize()}'s ties"] if self.ties else []
        return ["with the covariates", *ties] if self.covariates else ties

    def terms(self, trials: Trials) -> Floats:
        return trials.covariates if self.covariates else trials.covariates[:, :0]

    def breslow_fit(self, comparison: Comparison) -> CoxFit:
        def fit() -> CoxFit:
            trials, treated = comparison.trials, comparison.treated
            terms, sets = self.terms(trials), trials.risk_sets_within(self.stratified)
            if self.stratified or not self.covariates:
                return fit_with_treatment(terms, treated, sets)
            start = trials.fit("score")  # Other tests have most likely made it.
            full = fit_with_treatment(terms, treated, sets, start.beta)
            return full._replace(converged=start.converged & full.converged)

        return comparison.as_observed.once(("cox", self.stratified, self.covariates), fit)

    def _columns(self, comparison: Comparison, trials: Flags) -> tuple[Floats, RiskSets]:
        """The model's columns, with treatment last, and the risk sets of some trials."""
        columns = self.terms(comparison.trials)[trials], comparison.treated[trials, None]
        sets = comparison.trials.risk_sets_within(self.stratified)
        return np.concatenate(columns, axis=1), sets.of_trials(trials)

    def _efron(self, comparison: Comparison) -> tuple[Flags, EfronFit] | None:
        """The trials in which Efron's fit is wanted and differs from Breslow's, with that fit."""

        def fit() -> tuple[Flags, EfronFit] | None:
            start = self.breslow_fit(comparison)
            has_ties = comparison.trials.risk_sets_within(self.stratified).has_ties
            if not (tied := has_ties & start.converged & ~start.unbounded[:, -1]).any():
                return None
            data = self._columns(comparison, tied)
            return tied, fit_efron(*data, start.beta[tied], start.unbounded[tied])

        key = "efron", self.stratified, self.covariates
        return None if self.ties == "breslow" else comparison.as_observed.once(key, fit)

    def fit(self, comparison: Comparison) -> TreatmentFit:
        start = self.breslow_fit(comparison)
        theta, information = start.beta[:, -1].copy(), start.information[:, -1].copy()
        converged = start.converged.copy()
        if refitted := self._efron(comparison):
            tied, efron = refitted
            theta[tied], information[tied] = efron.beta[:, -1], 1 / efron.covariance[:, -1, -1]
            converged[tied] = efron.converged
        # As θ̂ diverges the statistic tends to 0, which would pass for a non-rejection.
        is_infinite = start.unbounded[:, -1]
        failures = {Failure.INFINITE_EFFECT: is_infinite, Failure.NOT_CONVERGED: ~converged}
        return TreatmentFit(theta, information, failures)

    def score(self, comparison: Comparison) -> Numerator:
        theta, information, failures = self.fit(comparison)
        excess = theta - (0 if comparison.effect is None else comparison.effect)
        return Numerator(excess * information, information, failures)

    def contributions(self, comparison: Comparison) -> Floats:
        """The score residuals at the estimate, of the part of treatment that the terms miss."""
        trials, fit = comparison.trials, self.breslow_fit(comparison)
        parts: list[Floats] = []
        for j, values in enumerate([*self.terms(trials).swapaxes(0, 1), comparison.treated * 1.0]):
            parts.append(values - sum(fit.slopes[:, j, [k]] * parts[k] for k in range(j)))
        phi = score_residuals(trials.risk_sets_within(self.stratified), fit.share, parts[-1], None)
        if refitted := self._efron(comparison):
            tied, efron = refitted
            covariates, sets = self._columns(comparison, tied)
            columns, last = in_rows(covariates, sets), efron.covariance[:, -1]
            missed = combined(last / last[:, -1:], columns)
            residuals = Risks(sets, combined(efron.beta, columns)).score_residuals(missed)
            phi[np.flatnonzero(tied)[:, None], sets.order] = residuals
        return phi

    def covariance_of_looks(self, looks: Sequence[Comparison]) -> Floats:
        return independent_increments([self.score_once(look).variance for look in looks])

    def estimate(self, comparison: Comparison, acceptance: Acceptance) -> Estimate:
        score = self.score_once(comparison.as_observed).value
        wald = Estimate.linear(score, self.estimate_per_score(comparison), acceptance)
        return wald._replace(estimate=self.fit(comparison).theta)  # U / I may round it.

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

    version: ClassVar[int] = 2

    method: Literal["wald"] = "wald"  # type: ignore[assignment]
    covariates: Literal[True] = True

    @property
    def limit_model(self) -> Model:
        return "score"

    @property
    def usual_assumption(self) -> Assumption:
        return "information"
