"""The variance that trusts the working Cox model."""

from collections.abc import Sequence
from typing import ClassVar

from carsurv.inference.covariance import independent_increments
from carsurv.inference.fits.treatment_score import treatment_score
from carsurv.inference.result import Result
from carsurv.inference.statistics.statistic import Assumption, Statistic
from carsurv.inference.validity import Validity
from carsurv.inference.variances.variance import Request, Variance
from carsurv.numerics.arrays import Floats
from carsurv.randomization.design import Design


class ModelBased(Variance):
    """The variance Σ μ(1 − μ) over the events."""

    version: ClassVar[int] = 1
    name = "model"
    uses_design = False
    follows_looks = True

    def _information(self, request: Request) -> Floats:
        trials, treated = request.comparison.trials, request.comparison.treated
        share = trials.fit(request.model).share
        return treatment_score(trials.risk_sets, share, treated, None).information

    def standardize(self, request: Request, resampled: Floats | None) -> Result:
        return Result.standardized(request.score.value, self._information(request))

    def covariance_of_looks(
        self, looks: Sequence[Request], resampled: Sequence[Floats | None]
    ) -> Floats:
        return independent_increments([self._information(each) for each in looks])

    def validity(self, statistic: Statistic, design: Design) -> Validity:
        return Validity.TRUSTS_THE_MODEL

    def assumption(self, statistic: Statistic) -> Assumption:
        return "information"
