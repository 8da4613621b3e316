"""The last stage: comparisons and their tests in, results out."""

from collections import defaultdict
from collections.abc import Mapping, Sequence

import numpy as np

from carsurv.inference.comparison import Comparison
from carsurv.inference.result import Failure, Result
from carsurv.inference.test import Test
from carsurv.inference.trials import Trials
from carsurv.inference.variance import ClosedForm, Request, Resampled, Resampler
from carsurv.numerics.arrays import Flags, Floats

Wanted = Sequence[tuple[Comparison, Mapping[str, Test]]]
"""Comparisons, each with its tests by name."""


def _resample(wanted: Wanted) -> dict[tuple[Resampler, Request], Floats]:
    """Call each resampler once for all the requests that share it and their trials."""
    groups: dict[tuple[Resampler, Trials], list[Request]] = defaultdict(list)
    for comparison, tests in wanted:
        for test in tests.values():
            if isinstance(test.variance, Resampled):
                request = Request(test.statistic, comparison)
                groups[test.variance.resampler, comparison.trials].append(request)
    return {
        (resampler, request): resampled
        for (resampler, _), requests in groups.items()
        for request, resampled in zip(requests, resampler(requests), strict=True)
    }


def _nothing_to_compare(comparison: Comparison) -> dict[Failure, Flags]:
    treated = np.count_nonzero(comparison.treated, axis=1)
    return {
        Failure.ONE_ARM: (treated == 0) | (treated == comparison.trials.sizes),
        Failure.NO_EVENTS: np.count_nonzero(comparison.trials.event, axis=1) == 0,
    }


def run_tests(wanted: Wanted) -> list[dict[str, Result]]:
    """Each comparison's results, by the names of its tests."""
    resampled, results = _resample(wanted), []
    for comparison, tests in wanted:
        by_name, data_failures = {}, _nothing_to_compare(comparison)
        for name, test in tests.items():
            request, variance = Request(test.statistic, comparison), test.variance
            if isinstance(variance, Resampled):
                result = variance.standardize(request, resampled[variance.resampler, request])
            else:
                assert isinstance(variance, ClosedForm)
                result = variance.standardize(request)
            result.estimates = {key: each.copy() for key, each in request.score.estimates.items()}
            for failure, trials in (*request.score.failures.items(), *data_failures.items()):
                result.failing(trials, failure)
            by_name[name] = result
        results.append(by_name)
    return results
