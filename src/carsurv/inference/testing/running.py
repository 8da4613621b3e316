"""Running tests on comparisons: once, at several looks, or on reruns to measure their level."""

import math
from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence
from functools import cache, partial
from typing import NamedTuple

import numpy as np

from carsurv.inference.fits.two_groups import FURTHEST
from carsurv.inference.moments import unit_diagonal
from carsurv.inference.result import ALTERNATIVES, Alternative, Alternatives, Failure, Result
from carsurv.inference.statistics.competing import Incidence
from carsurv.inference.statistics.cox_model import Cox
from carsurv.inference.statistics.logrank import FlemingHarrington, LogRank, Modest
from carsurv.inference.statistics.statistic import Combination, Statistic, StratifiedStatistic
from carsurv.inference.statistics.survival_difference import Milestone
from carsurv.inference.testing.test import Test
from carsurv.inference.trials import Comparison, Resampling, Trials
from carsurv.inference.variances.reruns import as_trials, rerun_design
from carsurv.inference.variances.variance import Request, Resampled, Resampler
from carsurv.numerics.arrays import Flags, Floats
from carsurv.numerics.rows import count_in_rows
from carsurv.numerics.streams import Stream
from carsurv.randomization.design import Design

INTERVAL_ALPHA = 0.05
"""By default intervals are 95%, and agree with a two-sided test at 5% or one-sided at 2.5%."""

TestsToRun = Sequence[tuple[Comparison, Mapping[str, Test]]]
"""Comparisons, each with its tests by name."""
FEWEST_AT_RISK = 15
NOT_BY_EVENTS = "such a test's information need not grow with the events"
_WEIGHTED = FlemingHarrington, Modest
_EFFECT = ("log_hazard_ratio", "log_hazard_ratio_se")
# So many standard errors from the level is credible even among a few hundred cells.
CREDIBLE = 3
# A batch of reruns shares the resamples that its tests need in turn. With six to each rerun, their
# noise adds about a twentieth to the standard error of a level.
_MOST_IN_BATCH, _RESAMPLES_FOR_EACH, _FEWEST_RESAMPLES = 64, 6, 192
# No batch spans two blocks of reruns, so this too decides which resamples a rerun gets.
_VALUES_IN_BLOCK = 56_000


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


def why_not_at_looks(test: Test) -> str | None:
    """The reason that a test cannot serve in interim analyses, to follow its name."""
    if isinstance(test.statistic, Combination):
        return (
            f"cannot be used with interim analyses, since {test.statistic.method} has several "
            "statistics at each look; choose one weight, as modest and fleming_harrington do"
        )
    if not test.variance.follows_looks:
        return (
            f"cannot be used with interim analyses, since {test.variance.name} gives no "
            "correlation between looks; `variance: design`, as in logrank_design, does"
        )
    return None


def why_no_conditional_power(test: Test) -> str | None:
    """Likewise. It takes the information to grow in proportion to the events."""
    statistic = test.unadjusted.statistic
    if statistic.follow_up_needed or statistic.is_plugin or isinstance(statistic, _WEIGHTED):
        return f"has no conditional power: {NOT_BY_EVENTS}"
    return None


def thin_at(test: Test) -> float:
    """The time at which it needs `FEWEST_AT_RISK` in each arm to keep its level; 0 for none."""
    statistic = test.statistic
    return statistic.follow_up_needed if isinstance(statistic, Milestone | Incidence) else 0


def correlation_field(look: int) -> str:
    """The field with a statistic's correlation with that of an earlier look, counted from 1."""
    return f"correlation_{look}"


def look_fields(looks: int) -> list[str]:
    """The keys of `Result.sequential` at the last look. An earlier one has fewer correlations."""
    return [*_EFFECT, *map(correlation_field, range(1, looks))] if looks > 1 else []


def _log_hazard_ratio(statistic: Statistic, comparison: Comparison) -> Floats:
    """A Cox test's own, or else the log-rank test's within the same strata.

    With no finite one, it is far from 0.
    """
    if isinstance(statistic, Cox):
        return statistic.fit(comparison).theta
    stratified = isinstance(statistic, StratifiedStatistic) and statistic.stratified
    return LogRank(stratified=stratified).root(comparison).theta.clip(-FURTHEST, FURTHEST)


def _effect(test: Test, request: Request, result: Result) -> tuple[Floats, Floats]:
    """The log hazard ratio, and its standard error if the test is one of hazard ratios."""
    statistic, comparison = test.statistic, request.comparison
    if not isinstance(statistic, LogRank | Cox) or result.variance is None:
        return _log_hazard_ratio(statistic, comparison), np.full(len(result.statistic), np.nan)
    # Adjustment keeps U's scale.
    error = np.sqrt(result.variance) * test.unadjusted.computed.estimate_per_score(comparison)
    if (adjustment := test.adjustment) is None:
        return _log_hazard_ratio(statistic, comparison), error
    return adjustment.log_hazard_ratio(comparison).clip(-FURTHEST, FURTHEST), error


def _fields(
    test: Test, request: Request, result: Result, correlations: Floats
) -> dict[str, Floats]:
    """`correlations` is (trials, earlier looks)."""
    fields = dict(zip(_EFFECT, _effect(test, request, result), strict=True))
    fields |= {
        correlation_field(look): correlation for look, correlation in enumerate(correlations.T, 1)
    }
    return {name: np.where(result.failure, np.nan, values) for name, values in fields.items()}


def run_looks(
    looks: Sequence[TestsToRun], sides: Alternatives = ALTERNATIVES, alpha: float = INTERVAL_ALPHA
) -> list[list[dict[str, Result]]]:
    """As `run_tests`, for each look. The looks list the same designs and tests in one order."""
    owners = [comparison.trials for comparison, _ in looks[-1]] * len(looks)
    resampled = resample([item for wanted in looks for item in wanted], owners)
    found = [run_tests(wanted, sides, resampled, alpha) for wanted in looks]
    for position, (_, tests) in enumerate(looks[0]):
        for name, test in tests.items():
            requests = [test.request(look[position][0]) for look in looks]
            sums = [resampled.get(request) for request in requests]
            with np.errstate(divide="ignore", invalid="ignore"):  # At looks that fail.
                correlation = unit_diagonal(test.variance.covariance_of_looks(requests, sums))
                for k, request in enumerate(requests):
                    result = found[k][position][name]
                    result.sequential = _fields(test, request, result, correlation[:, k, :k])
    return found


class MeasuredLevel(NamedTuple):
    rejections: int
    runs: int
    """Those in which the test did not fail."""

    @property
    def rate(self) -> float:
        return self.rejections / self.runs if self.runs else math.nan

    @property
    def error(self) -> float:
        return math.sqrt(self.rate * (1 - self.rate) / self.runs)

    def is_above(self, alpha: float) -> bool:
        return credibly_differs(self.rate, self.runs, alpha) and self.rate > alpha

    def is_below(self, alpha: float) -> bool:
        return credibly_differs(self.rate, self.runs, alpha) and self.rate < alpha


def credibly_differs(rate: float, runs: int, alpha: float) -> bool:
    return runs > 0 and abs(rate - alpha) > CREDIBLE * math.sqrt(alpha * (1 - alpha) / runs)


def _assignments(trial: Trials, design: Design, stream: Stream, reruns: int) -> Iterator[Flags]:
    """Batches of reruns, each (reruns, patients)."""
    members, arrivals = trial.members(0), trial.arrivals(0)
    for block, [arms] in rerun_design(arrivals, [design], stream, 0, reruns, _VALUES_IN_BLOCK):
        wanted = arms[:, : block.stop - block.start]
        treated = as_trials(wanted, arrivals.places, members, trial.time.size)
        yield from np.split(treated, range(_MOST_IN_BATCH, len(treated), _MOST_IN_BATCH))


def measure_levels(
    trial: Trials,
    design: Design,
    tests: Mapping[str, Test],
    alternative: Alternative,
    alpha: float,
    reruns: int,
    stream: Stream,
) -> dict[str, MeasuredLevel]:
    """Each test's level on a batch of one: hold the outcomes, rerun the design, test each rerun.

    It shows what large-sample theory misses, such as too many terms, sparse strata, skew, or a ν
    that is far from its limit. It cannot show a fault in the null hypothesis itself, such as
    censoring that differs by arm, since a rerun moves no outcome.
    """
    outer, inner = (stream.branch("levels", part) for part in ("outer", "inner"))
    counts, copies_of = np.zeros((len(tests), 2), np.int64), cache(partial(trial.copies, 0))
    for number, treated in enumerate(_assignments(trial, design, outer, reruns)):
        copies = copies_of(size := len(treated))
        resamples = max(_FEWEST_RESAMPLES, _RESAMPLES_FOR_EACH * size)
        copies.resampling = Resampling(inner, np.full(size, number), resamples)
        [results] = run_tests([(Comparison(copies, design, treated), tests)], [alternative])
        pvalues = np.array([result.pvalue(alternative) for result in results.values()])
        counts += np.column_stack([(pvalues <= alpha).sum(axis=1), (pvalues >= 0).sum(axis=1)])
    return {name: MeasuredLevel(*count) for name, count in zip(tests, counts.tolist(), strict=True)}
