"""The log-rank statistic."""

from typing import ClassVar, Literal

from carsurv.inference.comparison import Comparison
from carsurv.inference.statistic import Assumption, Baseline, Score, Statistic
from carsurv.inference.treatment_score import treatment_score
from carsurv.inference.trials import Model
from carsurv.randomization.design import Design


class LogRank(Statistic):
    """Observed less expected events on treatment, with the hypergeometric variance."""

    version: ClassVar[int] = 1

    method: Literal["logrank"] = "logrank"
    stratified: bool = False
    """Take the risk sets within the design's strata."""

    def score(self, comparison: Comparison) -> Score:
        sets, fit = comparison.trials.without_covariates(self.stratified)
        parts = treatment_score(sets, fit.share, comparison.treated)
        return Score(parts.score, parts.hypergeometric, fit.failures)

    def usual_validity(self, design: Design) -> str:
        if self.stratified or design.nu == 1:
            return "valid"
        return "conservative: ignores the design"

    @property
    def nanoseconds(self) -> float:
        return 68 if self.stratified else 8

    @property
    def needs(self) -> set[Baseline]:
        return {"strata"} if self.stratified else set()

    @property
    def residual_model(self) -> Model | None:
        return None if self.stratified else "logrank"

    @property
    def limit_model(self) -> Model | None:
        return self.residual_model

    @property
    def usual_assumption(self) -> Assumption:
        return "fair_coin"
