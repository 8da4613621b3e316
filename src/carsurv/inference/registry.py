"""Every test, by the name that study files and commands use."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Literal

from carsurv.inference.adjusted import adjusted, adjusted_stratified
from carsurv.inference.bootstrap import bootstrap
from carsurv.inference.calibrated import calibrated, calibrated_by_arm
from carsurv.inference.classical import logrank, model_score, robust_score, stratified, wald
from carsurv.inference.rerandomization import design_calibrated, rerandomization
from carsurv.inference.result import Result
from carsurv.inference.trials import Model, Question
from carsurv.randomization.design import Design


@dataclass(frozen=True)
class Test:
    method: Callable[[Question], Result]
    model: Model
    variance: Literal["model", "coin", "nu", "bootstrap", "reruns", "strata"]
    """Where its variance comes from, which decides when it is valid and what it costs."""
    subscript: str
    """Tables call the test T with this subscript."""
    label: str

    @property
    def resamples(self) -> bool:
        return self.variance in ("bootstrap", "reruns")

    @property
    def has_own_pvalues(self) -> bool:
        return self.method is rerandomization

    def lacks_nu(self, design: Design) -> bool:
        """The test is calibrated by a ν that the design does not have."""
        return self.variance == "nu" and design.nu is None


# fmt: off
TESTS: dict[str, Test] = {
    "logrank": Test(logrank, "logrank", "coin", "L", "log-rank"),
    "score_model": Test(model_score, "score", "model", "MS", "model-based score"),
    "wald_model": Test(wald, "score", "model", "M", "model-based Wald"),
    "score_robust": Test(robust_score, "score", "coin", "S", "robust score"),
    "logrank_calibrated": Test(calibrated, "logrank", "nu", "CL", "calibrated log-rank"),
    "score_calibrated": Test(calibrated, "score", "nu", "CS", "calibrated score"),
    "logrank_bootstrap": Test(bootstrap, "logrank", "bootstrap", "BL", "bootstrap log-rank"),
    "score_bootstrap": Test(bootstrap, "score", "bootstrap", "BS", "bootstrap score"),
    "logrank_design":
        Test(design_calibrated, "logrank", "reruns", "DL", "design-calibrated log-rank"),
    "score_design": Test(design_calibrated, "score", "reruns", "DS", "design-calibrated score"),
    "logrank_rerandomization":
        Test(rerandomization, "logrank", "reruns", "RL", "re-randomization log-rank"),
    "score_rerandomization":
        Test(rerandomization, "score", "reruns", "RS", "re-randomization score"),
    "logrank_calibrated_by_arm":
        Test(calibrated_by_arm, "logrank", "nu", "CLA", "log-rank calibrated by arm"),
    "score_calibrated_by_arm":
        Test(calibrated_by_arm, "score", "nu", "CSA", "score calibrated by arm"),
    "logrank_stratified": Test(stratified, "logrank", "strata", "SL", "stratified log-rank"),
    "logrank_adjusted": Test(adjusted, "logrank", "strata", "AL", "adjusted log-rank"),
    "logrank_adjusted_stratified":
        Test(adjusted_stratified, "logrank", "strata", "ASL", "adjusted stratified log-rank"),
}
# fmt: on
