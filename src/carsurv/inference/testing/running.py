"""The last stage: comparisons and their tests in, results out."""

from collections import defaultdict
from collections.abc import Mapping, Sequence

import numpy as np

from carsurv.inference.comparison import Comparison
from carsurv.inference.result import ALTERNATIVES, Alternatives, Failure, Result
from carsurv.inference.statistics.statistic import Combination
from carsurv.inference.testing.test import Test
from carsurv.inference.trials import Trials
from carsurv.inference.variances.variance import Request, Resampled, Resampler
from carsurv.numerics.arrays import Flags, Floats
from carsurv.numerics.rows import count_in_rows
from carsurv.randomization.design import Design

INTERVAL_ALPHA = 0.05
"""By default intervals are 95%, and agree with a two-sided test at 5% or one-sided at 2.5%."""

TestsToRun = Sequence[tuple[Comparison, Mapping[str, Test]]]
"""Comparisons, each with its tests by name."""


def resample(wanted: TestsToRun, owners: Sequence[Trials] | None = None) -> dict[Request, Floats]:
    """Call each resampler once for all the requests that share it and their trials.

    Comparisons that are looks at the same trials share it too, by having one of the `owners`.
    """
    groups: dict[tuple[Resampler, Trials, Design | None], dict[Request, None]] = defaultdict(dict)
    owners = owners or [comparison.trials for comparison, _ in wanted]
    for (comparison, tests), trials in zip(wanted, owners, strict=True):
        for test in tests.values():
            variance = test.variance
            if isinstance(variance, Resampled) and variance.resamples_under(comparison.design):
                parts = test.request(comparison).parts
                apart = comparison.design if comparison.design.is_plugin else None
                groups[variance.resampler, trials, apart] |= dict.fromkeys(parts)
    return {
        request: resampled
        for (resampler, *_), requests in groups.items()
        for request, resampled in zip(requests, resampler(list(requests)), strict=True)
    }


def _nothing_to_compare(comparison: Comparison) -> dict[Failure, Flags]:
    treated = count_in_rows(comparison.treated)
    return {
        Failure.ONE_ARM: (treated == 0) | (treated == comparison.trials.sizes),
        Failure.NO_EVENTS: count_in_rows(comparison.trials.event) == 0,
    }


def _result(
    test: Test,
    request: Request,
    resampled: Mapping[Request, Floats],
    sides: Alternatives,
    alpha: float,
) -> Result:
    statistic, variance, comparison = request
    if comparison.effect is not None and not test.takes_any_effect:
        raise ValueError(f"{statistic.method} with this variance can test only for no effect")
    if isinstance(statistic, Combination):
        return variance.combine(request, [resampled.get(part) for part in request.parts], sides)
    found = resampled.get(request) if test.resamples else None
    result = variance.standardize(request, found).beside_usual(request.score.variance)
    if statistic.is_plugin:
        result.pvalues = statistic.pvalues(comparison, result, variance.is_exact)
    if test.estimates:
        with np.errstate(divide="ignore", invalid="ignore"):  # In trials that fail.
            acceptance = variance.acceptance(request, result, found, sides[0], alpha)
            estimate = statistic.estimate(comparison, acceptance)._asdict()
        result.estimates = {k: np.where(result.failure, np.nan, v) for k, v in estimate.items()}
    return result


def run_tests(
    wanted: TestsToRun,
    sides: Alternatives = ALTERNATIVES,
    resampled: Mapping[Request, Floats] | None = None,
    alpha: float = INTERVAL_ALPHA,
) -> list[dict[str, Result]]:
    """Each comparison's results, by the names of its tests.

    They have p-values for these `sides` at least. The first is that of their 1 − α intervals, and
    of a combination's z.
    """
    resampled, results = resample(wanted) if resampled is None else resampled, []
    for comparison, tests in wanted:
        by_name, data_failures = {}, _nothing_to_compare(comparison)
        for name, test in tests.items():
            request = test.request(comparison)
            by_name[name] = result = _result(test, request, resampled, sides, alpha)
            if test.resamples:
                result.failing(comparison.unassigned, Failure.DESIGN_FAILED)
            for failure, trials in (*request.score.failures.items(), *data_failures.items()):
                result.failing(trials, failure)
        results.append(by_name)
    return results
