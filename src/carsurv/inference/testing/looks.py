"""Tests at several looks at the same trials, with all that any stopping rule may ask of them."""

from collections.abc import Sequence

import numpy as np

from carsurv.inference.comparison import Comparison
from carsurv.inference.covariance import unit_diagonal
from carsurv.inference.fits.two_groups import FURTHEST
from carsurv.inference.result import ALTERNATIVES, Alternatives, Result
from carsurv.inference.statistics.adjusted import adjusted
from carsurv.inference.statistics.cox_model import Cox
from carsurv.inference.statistics.incidence import Incidence
from carsurv.inference.statistics.logrank import LogRank
from carsurv.inference.statistics.statistic import Combination, Statistic, StratifiedStatistic
from carsurv.inference.statistics.survival_difference import Milestone
from carsurv.inference.statistics.weighted import FlemingHarrington, Modest
from carsurv.inference.testing.running import INTERVAL_ALPHA, TestsToRun, resample, run_tests
from carsurv.inference.testing.test import Test
from carsurv.inference.variances.variance import Request
from carsurv.numerics.arrays import Floats

FEWEST_AT_RISK = 15
NOT_BY_EVENTS = "such a test's information need not grow with the events"
_WEIGHTED = FlemingHarrington, Modest
_EFFECT = ("log_hazard_ratio", "log_hazard_ratio_se")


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
    if not test.adjusted:
        return _log_hazard_ratio(statistic, comparison), error
    root = adjusted(statistic, test.adjusted).log_hazard_ratio(comparison)
    return root.clip(-FURTHEST, FURTHEST), error


def _fields(
    test: Test, request: Request, result: Result, correlations: Floats
) -> dict[str, Floats]:
    """`correlations` is (trials, earlier looks)."""
    fields = dict(zip(_EFFECT, _effect(test, request, result), strict=True))
    fields |= {correlation_field(look): each for look, each in enumerate(correlations.T, 1)}
    return {name: np.where(result.failure, np.nan, values) for name, values in fields.items()}


def run_looks(
    looks: Sequence[TestsToRun], sides: Alternatives = ALTERNATIVES, alpha: float = INTERVAL_ALPHA
) -> list[list[dict[str, Result]]]:
    """As `run_tests`, for each look. The looks list the same designs and tests in one order."""
    owners = [comparison.trials for comparison, _ in looks[-1]] * len(looks)
    resampled = resample([each for wanted in looks for each in wanted], owners)
    found = [run_tests(wanted, sides, resampled, alpha) for wanted in looks]
    for position, (_, tests) in enumerate(looks[0]):
        for name, test in tests.items():
            requests = [test.request(each[position][0]) for each in looks]
            sums = [resampled.get(each) for each in requests]
            with np.errstate(divide="ignore", invalid="ignore"):  # At looks that fail.
                correlation = unit_diagonal(test.variance.covariance_of_looks(requests, sums))
                for k, request in enumerate(requests):
                    result = found[k][position][name]
                    result.sequential = _fields(test, request, result, correlation[:, k, :k])
    return found
