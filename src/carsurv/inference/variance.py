"""A variance: the way in which a test sets a statistic against chance."""

from abc import abstractmethod
from collections.abc import Callable, Sequence
from typing import ClassVar, NamedTuple, TypeAlias

from carsurv.common.settings import Settings
from carsurv.inference.comparison import Comparison
from carsurv.inference.result import Result
from carsurv.inference.statistic import Assumption, Score, Statistic
from carsurv.inference.trials import Model
from carsurv.numerics.arrays import Floats
from carsurv.randomization.design import Design


class Request(NamedTuple):
    statistic: Statistic
    comparison: Comparison

    @property
    def score(self) -> Score:
        return self.comparison.once(self.statistic, lambda: self.statistic.score(self.comparison))

    @property
    def model(self) -> Model:
        """Only for a variance that `needs_residuals`."""
        assert self.statistic.residual_model is not None
        return self.statistic.residual_model


Resampler: TypeAlias = Callable[[Sequence[Request]], list[Floats]]
"""Gives each request its (trials, resamples) numbers. All the requests share their trials."""


class Variance(Settings):
    """Subclass `ClosedForm` or `Resampled`."""

    name: ClassVar[str]
    needs_residuals: ClassVar[bool] = False
    """It applies only to a statistic with a `residual_model`."""
    needs_nu: ClassVar[bool] = False
    uses_strata: ClassVar[bool] = True
    has_pvalues: ClassVar[bool] = False
    """It gives its own p-values, and does not refer z to the normal distribution."""

    @abstractmethod
    def validity(self, statistic: Statistic, design: Design) -> str:
        """Whether the test keeps its level under a design, in words."""

    def assumption(self, statistic: Statistic) -> Assumption | None:
        """What it estimates in large samples, if that is known."""
        return None


class ClosedForm(Variance):
    @abstractmethod
    def standardize(self, request: Request) -> Result: ...


class Resampled(Variance):
    """A variance that runs the design again. Tests with one resampler share its work."""

    follows_arrivals: ClassVar[bool]
    """It reruns the design on the patients in their order, so that order must be known."""

    @property
    @abstractmethod
    def resampler(self) -> Resampler: ...

    @abstractmethod
    def standardize(self, request: Request, resampled: Floats) -> Result: ...

    @abstractmethod
    def nanoseconds(self, fit: float) -> float:
        """The rough time for each patient of a resample, the design's own aside.

        `fit` is the time of fitting the working model, over that of a model with no terms.
        """


class Usual(ClosedForm):
    """The statistic's own variance, as other programs compute it."""

    version: ClassVar[int] = 1
    name = "usual"
    uses_strata = False

    def standardize(self, request: Request) -> Result:
        return Result.standardized(request.score.value, request.score.variance)

    def validity(self, statistic: Statistic, design: Design) -> str:
        return statistic.usual_validity(design)

    def assumption(self, statistic: Statistic) -> Assumption | None:
        return statistic.usual_assumption
