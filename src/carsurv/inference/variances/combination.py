"""Referring the most extreme of several statistics to their joint normal distribution."""

from collections.abc import Sequence

import numpy as np

from carsurv.inference.covariance import unit_diagonal
from carsurv.inference.result import Alternative, Alternatives, Failure, Result, extremeness
from carsurv.numerics.arrays import Floats
from carsurv.numerics.normal_maximum import maximum_exceeds


def furthest(results: Sequence[Result], side: Alternative) -> Result:
    """In each trial, the result whose z is furthest to that side. It fails where any does."""
    statistics = np.array([each.statistic for each in results])
    chosen = np.nan_to_num(extremeness(statistics, side)).argmax(0), np.arange(statistics.shape[1])
    result = Result(statistics[chosen], np.zeros(statistics.shape[1], np.int8))
    for name in ("variance_error", "design_effect"):
        if getattr(results[0], name) is not None:
            setattr(result, name, np.array([getattr(each, name) for each in results])[chosen])
    return result.failing(np.isnan(statistics).any(axis=0), Failure.NO_VARIANCE)


def _correlation(covariance: Floats) -> Floats:
    """A covariance that is a difference of two can have a negative eigenvalue, which becomes 0."""
    values, vectors = np.linalg.eigh(unit_diagonal(covariance))
    return unit_diagonal(np.einsum("tjm,tm,tkm->tjk", vectors, np.maximum(values, 0), vectors))


def most_extreme(results: Sequence[Result], covariance: Floats, sides: Alternatives) -> Result:
    """`covariance` is (trials, results, results), on any scale. The z is that of the first side."""
    result = furthest(results, sides[0])
    usable = result.failure == Failure.NONE
    z = np.array([each.statistic[usable] for each in results])
    correlation = _correlation(covariance[usable])
    for side in sides:
        bounds = extremeness(z, side).max(axis=0)
        result.pvalues[side] = np.full(len(usable), np.nan)
        result.pvalues[side][usable] = maximum_exceeds(correlation, bounds, side == "two-sided")
    return result
