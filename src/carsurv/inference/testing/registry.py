"""Every statistic and variance by its name, and the tests that have names of their own."""

from typing import Any

from carsurv.inference.statistics.adjusted_by_arm import AdjustedLogRank
from carsurv.inference.statistics.cox_model import Cox, CoxScore, Wald
from carsurv.inference.statistics.gray import Gray
from carsurv.inference.statistics.incidence import Incidence
from carsurv.inference.statistics.logrank import LogRank
from carsurv.inference.statistics.statistic import Statistic
from carsurv.inference.statistics.survival_difference import Milestone, Rmst
from carsurv.inference.statistics.weighted import FlemingHarrington, MaxCombo, Modest
from carsurv.inference.testing.test import Test
from carsurv.inference.variances.bootstrap import Bootstrap
from carsurv.inference.variances.calibrated import Calibrated, CalibratedByArm
from carsurv.inference.variances.design import DesignVariance
from carsurv.inference.variances.model_based import ModelBased
from carsurv.inference.variances.rerandomization import Rerandomization
from carsurv.inference.variances.variance import Usual, Variance

METHODS: dict[str, type[Statistic]] = {
    "logrank": LogRank,
    "fleming_harrington": FlemingHarrington,
    "modest": Modest,
    "maxcombo": MaxCombo,
    "rmst": Rmst,
    "milestone": Milestone,
    "cox": Cox,
    "incidence": Incidence,
    "gray": Gray,
}
"""The statistics that users may give settings."""
STATISTICS: dict[str, type[Statistic]] = METHODS | {
    "adjusted_logrank": AdjustedLogRank,
    "score": CoxScore,
    "wald": Wald,
}
VARIANCES: dict[str, Variance] = {
    variance.name: variance
    for variance in (
        Usual(),
        ModelBased(),
        Calibrated(),
        CalibratedByArm(),
        Bootstrap(),
        DesignVariance(),
        Rerandomization(),
    )
}


def make_test(settings: dict[str, Any]) -> Test:
    """The test whose `settings()` these are."""
    kind = STATISTICS[settings["method"]]
    own = {key: value for key, value in settings.items() if key in kind.model_fields}
    shared = {key: value for key, value in settings.items() if key not in own}
    parts = {"statistic": kind.model_validate(own), "variance": VARIANCES[settings["variance"]]}
    return Test.model_validate(shared | parts)


def _named(statistic: Statistic, variance: str, subscript: str, label: str) -> Test:
    return Test(statistic=statistic, variance=VARIANCES[variance], subscript=subscript, label=label)


# fmt: off
TESTS: dict[str, Test] = {
    "logrank": _named(LogRank(), "usual", "L", "log-rank"),
    "score_model": _named(CoxScore(), "model", "MS", "model-based score"),
    "wald_model": _named(Wald(), "usual", "M", "model-based Wald"),
    "score_robust": _named(CoxScore(), "usual", "S", "robust score"),
    "logrank_calibrated": _named(LogRank(), "calibrated", "CL", "calibrated log-rank"),
    "score_calibrated": _named(CoxScore(), "calibrated", "CS", "calibrated score"),
    "logrank_bootstrap": _named(LogRank(), "bootstrap", "BL", "bootstrap log-rank"),
    "score_bootstrap": _named(CoxScore(), "bootstrap", "BS", "bootstrap score"),
    "logrank_design": _named(LogRank(), "design", "DL", "design-calibrated log-rank"),
    "score_design": _named(CoxScore(), "design", "DS", "design-calibrated score"),
    "logrank_rerandomization":
        _named(LogRank(), "rerandomization", "RL", "re-randomization log-rank"),
    "score_rerandomization": _named(CoxScore(), "rerandomization", "RS", "re-randomization score"),
    "logrank_calibrated_by_arm":
        _named(LogRank(), "calibrated_by_arm", "CLA", "log-rank calibrated by arm"),
    "score_calibrated_by_arm":
        _named(CoxScore(), "calibrated_by_arm", "CSA", "score calibrated by arm"),
    "logrank_stratified": _named(LogRank(stratified=True), "usual", "SL", "stratified log-rank"),
    "logrank_adjusted": _named(AdjustedLogRank(), "usual", "AL", "adjusted log-rank"),
    "logrank_adjusted_stratified":
        _named(AdjustedLogRank(stratified=True), "usual", "ASL", "adjusted stratified log-rank"),
}
# fmt: on
