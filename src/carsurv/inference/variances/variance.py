"""A variance: how a test sets a statistic, or the most extreme of several, against chance."""

from abc import abstractmethod
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager
from functools import cache
from typing import ClassVar, NamedTuple, TypeAlias

import numpy as np
from scipy.special import ndtri, stdtrit

from carsurv.common.settings import Settings
from carsurv.inference.moments import unit_diagonal
from carsurv.inference.result import (
    Alternative,
    Alternatives,
    Failure,
    Result,
    Validity,
    extremeness,
)
from carsurv.inference.statistics.statistic import (
    Acceptance,
    Assumption,
    Combination,
    Numerator,
    Statistic,
)
from carsurv.inference.trials import Comparison, Model, Trials
from carsurv.numerics.arrays import Floats, Integers
from carsurv.numerics.columns import COLUMNS
from carsurv.numerics.normal_maximum import maximum_exceeds
from carsurv.randomization.design import Design, Unassigned


def furthest(results: Sequence[Result], side: Alternative) -> Result:
    """In each trial, the result whose z is furthest to that side. It fails where any does."""
    statistics = np.array([result.statistic for result in results])
    chosen = np.nan_to_num(extremeness(statistics, side)).argmax(0), np.arange(statistics.shape[1])
    result = Result(statistics[chosen], np.zeros(statistics.shape[1], np.int8))
    for name in ("variance_error", "design_effect"):
        if getattr(results[0], name) is not None:
            setattr(result, name, np.array([getattr(result, name) for result in results])[chosen])
    return result.failing(np.isnan(statistics).any(axis=0), Failure.NO_VARIANCE)


def _correlation(covariance: Floats) -> Floats:
    """A covariance that is a difference of two can have a negative eigenvalue, which becomes 0."""
    values, vectors = np.linalg.eigh(unit_diagonal(covariance))
    return unit_diagonal(np.einsum("tjm,tm,tkm->tjk", vectors, np.maximum(values, 0), vectors))


def most_extreme(results: Sequence[Result], covariance: Floats, sides: Alternatives) -> Result:
    """`covariance` is (trials, results, results), on any scale. The z is that of the first side."""
    result = furthest(results, sides[0])
    usable = result.failure == Failure.NONE
    z = np.array([result.statistic[usable] for result in results])
    correlation = _correlation(covariance[usable])
    for side in sides:
        bounds = extremeness(z, side).max(axis=0)
        result.pvalues[side] = np.full(len(usable), np.nan)
        result.pvalues[side][usable] = maximum_exceeds(correlation, bounds, side == "two-sided")
    return result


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
        return [self._replace(statistic=component) for component in self.statistic.components]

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
        return looks[0].statistic.covariance_of_looks([look.comparison for look in looks])

    def works_with(self, statistic: Statistic) -> bool:
        return True

    def validity(self, statistic: Statistic, design: Design) -> Validity:
        return statistic.usual_validity(design)

    def assumption(self, statistic: Statistic) -> Assumption | None:
        return statistic.usual_assumption


@contextmanager
def failing_if_unassigned(requests: Iterable[Request], trials: slice) -> Iterator[None]:
    """Around the resampling of some trials. A user's design is resampled apart from any other."""
    try:
        yield
    except Unassigned:
        for request in requests:
            request.comparison.unassigned[trials] = True


@cache
def resample_blocks(resamples: int, patients: int, values: int) -> list[tuple[Integers, slice]]:
    """Each block's numbers, filled up to whole vectors, and the resamples that it is wanted for.

    A block has about that many `values`, one for each patient of each resample.
    """
    size = max(1, values // patients // COLUMNS) * COLUMNS
    size = resamples if size < resamples < 1.2 * size else size  # A few are not worth a block.
    spans = [slice(first, min(first + size, resamples)) for first in range(0, resamples, size)]
    # Spare columns repeat the last resample, so that a user's rule cannot fail in them alone.
    filled = (np.arange(span.start, span.stop + -span.stop % COLUMNS) for span in spans)
    return [
        (np.minimum(numbers, resamples - 1), s) for numbers, s in zip(filled, spans, strict=True)
    ]


def by_design_and_model(
    requests: Sequence[Request],
    for_trial: Callable[[Trials, int, Sequence[Design], Sequence[Model]], Floats],
) -> list[Floats]:
    """Resample each trial once for all the requests, and give each its (trials, resamples) part.

    `for_trial` gives (designs, models, resamples) for the trial with a given number. It is
    not asked about a trial with nobody in the analysis.
    """
    trials = requests[0].comparison.trials
    designs = list(dict.fromkeys(request.comparison.design for request in requests))
    models = list(dict.fromkeys(request.model for request in requests))
    every = np.zeros((len(trials.time), len(designs), len(models), trials.resampling.resamples))
    for trial, alike in trials.distinct():
        with failing_if_unassigned(requests, alike):
            every[alike] = for_trial(trials, trial, designs, models)
    return [every[:, designs.index(r.comparison.design), models.index(r.model)] for r in requests]
