"""A variance: the way in which a test sets a statistic against chance."""

from abc import abstractmethod
from collections.abc import Callable, Sequence
from typing import ClassVar, NamedTuple, TypeAlias

import numpy as np
from scipy.special import ndtri, stdtrit

from carsurv.common.settings import Settings
from carsurv.inference.comparison import Comparison
from carsurv.inference.result import Alternative, Alternatives, Result
from carsurv.inference.statistics.statistic import (
    Acceptance,
    Assumption,
    Combination,
    Numerator,
    Statistic,
)
from carsurv.inference.trials import Model
from carsurv.inference.validity import Validity
from carsurv.inference.variances.combination import most_extreme
from carsurv.numerics.arrays import Floats
from carsurv.randomization.design import Design


class Request(NamedTuple):
    statistic: Statistic
    variance: "Variance"
    comparison: Comparison

    @property
    def score(self) -> Numerator:
        return self.statistic.score_once(self.comparison)

    @property
    def parts(self) -> list["Request"]:
        """One for each of a combination's components; otherwise just this."""
        return [self._replace(statistic=each) for each in self.statistic.components]

    @property
    def model(self) -> Model:
        """Only for a variance that `works_with` no statistic but those with a residual model."""
        assert self.statistic.residual_model is not None
        return self.statistic.residual_model


Resampler: TypeAlias = Callable[[Sequence[Request]], list[Floats]]
"""Gives each request its (trials, ..., resamples) numbers. All the requests share their trials."""


class Variance(Settings):
    """A variance in closed form, or else a `Resampled`."""

    name: ClassVar[str]
    needs_nu: ClassVar[bool] = False
    uses_design: ClassVar[bool] = True
    """It allows for the design, and so needs each patient's stratum."""
    is_exact: ClassVar[bool] = False
    """It counts reruns for its p-values, and does not refer z to a distribution."""
    takes_any_effect: ClassVar[bool] = False
    """It does not need the outcomes to be the same under every assignment."""
    follows_looks: ClassVar[bool] = False
    """It has `covariance_of_looks`, and so can serve in interim analyses."""
    adjective: ClassVar[str] = ""
    """What a report puts before the statistic's title."""

    def explanation(self, design: Design, resamples: str) -> str:
        """What a report's methods say of it, given the number of resamples in words."""
        return ""

    @abstractmethod
    def standardize(self, request: Request, resampled: Floats | None) -> Result:
        """`resampled` is what the variance's resampler gave, if it called on one."""

    @abstractmethod
    def validity(self, statistic: Statistic, design: Design) -> Validity:
        """Whether the test keeps its level under a design in large samples."""

    def works_with(self, statistic: Statistic) -> bool:
        return statistic.residual_model is not None

    def combine(
        self, whole: Request, resampled: Sequence[Floats | None], sides: Alternatives
    ) -> Result:
        """As `standardize`, for a `Combination`. `resampled` has an item for each part."""
        raise NotImplementedError

    def covariance_of_looks(
        self, looks: Sequence[Request], resampled: Sequence[Floats | None]
    ) -> Floats:
        """(trials, looks, looks), with any scale for each look. `resampled` is by look."""
        raise NotImplementedError

    def acceptance(
        self,
        request: Request,
        result: Result,
        resampled: Floats | None,
        side: Alternative,
        alpha: float,
    ) -> Acceptance:
        """What the two-sided test at α accepts, or else both one-sided tests at α / 2."""
        degrees, tail = result.degrees, 1 - alpha / 2
        assert result.variance is not None
        quantile = ndtri(tail) if degrees is None else stdtrit(degrees, tail)
        bound = np.sqrt(result.variance) * quantile
        return Acceptance(-bound, bound, result.variance)

    def assumption(self, statistic: Statistic) -> Assumption | None:
        """What it estimates in large samples, if that is known."""
        return None


class Resampled(Variance):
    """A variance that runs the design again. Tests with one resampler share its work."""

    follows_arrivals: ClassVar[bool]
    """It reruns the design on the patients in their order, so it needs any order that is stated."""

    @property
    @abstractmethod
    def resampler(self) -> Resampler: ...

    def resamples_under(self, design: Design) -> bool:
        return True

    @abstractmethod
    def nanoseconds(self, fit: float) -> float:
        """The resampler's rough time for each patient of a resample, the design's own aside.

        `fit` is the work of fitting the working model, which is about 1 for a single term.
        """

    def own_nanoseconds(self, statistic: Statistic, to_compute: float) -> float:
        """What one test adds to that. `to_compute` is the time of computing its statistic anew."""
        return 0


class Usual(Variance):
    """The statistic's own variance, as other programs compute it."""

    version: ClassVar[int] = 1
    name = "usual"
    uses_design = False
    takes_any_effect = True
    follows_looks = True

    def standardize(self, request: Request, resampled: Floats | None) -> Result:
        return Result.standardized(request.score.value, request.score.variance)

    def combine(
        self, whole: Request, resampled: Sequence[Floats | None], sides: Alternatives
    ) -> Result:
        assert isinstance(whole.statistic, Combination)
        results = [
            self.standardize(part, None).beside_usual(part.score.variance) for part in whole.parts
        ]
        return most_extreme(results, whole.statistic.usual_covariance(whole.comparison), sides)

    def covariance_of_looks(
        self, looks: Sequence[Request], resampled: Sequence[Floats | None]
    ) -> Floats:
        return looks[0].statistic.covariance_of_looks([each.comparison for each in looks])

    def works_with(self, statistic: Statistic) -> bool:
        return True

    def validity(self, statistic: Statistic, design: Design) -> Validity:
        return statistic.usual_validity(design)

    def assumption(self, statistic: Statistic) -> Assumption | None:
        return statistic.usual_assumption
