"""The statistics of the working Cox model, and the variance that trusts that model."""

from typing import ClassVar, Literal

import numpy as np

from carsurv.inference.comparison import Comparison
from carsurv.inference.cox import fit_with_treatment
from carsurv.inference.result import Failure, Result
from carsurv.inference.statistic import Assumption, Baseline, Score, Statistic
from carsurv.inference.treatment_score import treatment_score
from carsurv.inference.trials import Model
from carsurv.inference.variance import ClosedForm, Request
from carsurv.randomization.design import Design

_TRUSTS_THE_MODEL = "valid only if the model is right"


class CoxScore(Statistic):
    """U = Σ I M, with the robust variance π(1 − π) Σ M² of Lin and Wei (1989)."""

    version: ClassVar[int] = 1

    method: Literal["score"] = "score"

    def score(self, comparison: Comparison) -> Score:
        fit, pi = comparison.trials.fit("score"), comparison.pi
        value = np.multiply(comparison.treated, fit.residuals).sum(axis=1)
        return Score(value, pi * (1 - pi) * np.square(fit.residuals).sum(axis=1), fit.failures)

    def usual_validity(self, design: Design) -> str:
        return "valid" if design.nu == 1 else "conservative if the model is wrong"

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


class Wald(Statistic):
    """θ̂ over its model-based standard error, written as U = θ̂ I with the variance I."""

    version: ClassVar[int] = 1

    method: Literal["wald"] = "wald"

    def score(self, comparison: Comparison) -> Score:
        trials, start = comparison.trials, comparison.trials.fit("score")
        full = fit_with_treatment(
            trials.covariates, comparison.treated, trials.risk_sets, start.beta
        )
        information = full.information[:, -1]
        failures = {
            # As θ̂ diverges the statistic tends to 0, which would pass for a non-rejection.
            Failure.INFINITE_EFFECT: full.unbounded[:, -1],
            Failure.NOT_CONVERGED: ~(start.converged & full.converged),
        }
        return Score(full.beta[:, -1] * information, information, failures)

    def usual_validity(self, design: Design) -> str:
        return _TRUSTS_THE_MODEL

    @property
    def needs(self) -> set[Baseline]:
        return {"covariates"}

    @property
    def nanoseconds(self) -> float:
        return 8

    @property
    def limit_model(self) -> Model:
        return "score"

    @property
    def usual_assumption(self) -> Assumption:
        return "information"


class ModelBased(ClosedForm):
    """The variance Σ μ(1 − μ) over the events."""

    version: ClassVar[int] = 1
    name = "model"
    uses_strata = False
    needs_residuals = True

    def standardize(self, request: Request) -> Result:
        trials, treated = request.comparison.trials, request.comparison.treated
        parts = treatment_score(trials.risk_sets, trials.fit(request.model).share, treated)
        return Result.standardized(request.score.value, parts.information)

    def validity(self, statistic: Statistic, design: Design) -> str:
        return _TRUSTS_THE_MODEL

    def assumption(self, statistic: Statistic) -> Assumption:
        return "information"
