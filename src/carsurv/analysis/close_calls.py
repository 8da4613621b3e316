"""Keeping a decision from turning on the seed: rerun more, or say that it is too close to call."""

import math
from collections.abc import Callable, Mapping, Sequence
from typing import NamedTuple, TypeVar

import numpy as np
from scipy.special import erfcx, ndtr, ndtri

from carsurv.analysis.batches import Batches
from carsurv.analysis.plan import USUAL_RESAMPLES, Plan
from carsurv.inference.result import Alternative, Result
from carsurv.inference.testing.test import Test
from carsurv.numerics.arrays import Floats

CLEAR = 4
"""So many Monte Carlo errors from a bound or alpha, a call is wrong for one seed in 30,000."""
MOST_RESAMPLES = 1_000_000
# Patients times reruns: some seconds' work.
_MOST_WORK = 5_000_000_000
Found = TypeVar("Found")


class Attempt(NamedTuple):
    """Tests to run with a number of resamples."""

    tests: Mapping[str, Test]
    resamples: int


def counts_to_try(batches: Batches, plan: Plan, is_slow: bool) -> list[int]:
    """A number that the user gave is kept to, and a user's design is too slow for more."""
    if plan.resamples or batches.design.is_plugin:
        return [plan.first_resamples]
    most = min(MOST_RESAMPLES, _MOST_WORK // len(batches.randomized.rows)) // (10 if is_slow else 1)
    further = (count for count in (10 * USUAL_RESAMPLES, MOST_RESAMPLES) if count <= most)
    return [USUAL_RESAMPLES, *further]


def _counts_for(test: Test, batches: Batches, plan: Plan) -> list[int]:
    is_recomputed = test.variance.is_exact and not test.computed.has_null_scores
    if is_recomputed and test.statistic.is_plugin:
        return [plan.first_resamples]
    return counts_to_try(batches, plan, is_recomputed or not test.follows_arrivals)


def until_clear(
    run: Callable[[Attempt, Mapping[str, Found]], dict[str, Found]],
    is_clear: Callable[[Found], bool],
    tests: Mapping[str, Test],
    pairs: Sequence[Batches],
    plan: Plan,
) -> dict[str, Found]:
    """Run the tests, and again with more resamples those that are not yet clear.

    `run` also gets what was found so far. Each larger set of resamples begins with the smaller.
    """
    found = run(Attempt(tests, plan.first_resamples), {})
    largest = max(pairs, key=lambda batches: len(batches.randomized.rows))
    counts = {name: _counts_for(test, largest, plan)[1:] for name, test in tests.items()}
    for count in sorted({count for each in counts.values() for count in each}):
        names = (name for name in tests if count in counts[name] and not is_clear(found[name]))
        if unclear := {name: tests[name] for name in names}:
            found |= run(Attempt(unclear, count), found)
    return found


def statistic_error(result: Result) -> float:
    """The Monte Carlo error that a simulated variance leaves in z."""
    if result.variance_error is None:
        return 0.0
    return float(abs(result.statistic[0]) * result.variance_error[0] / 2)


def under_other_seeds(result: Result) -> Result:
    """One look's as a batch of two: the weakest and the strongest z of another seed.

    The reruns move a bound too, but by about a tenth of what they move z.
    """
    error = np.sign(result.statistic) * statistic_error(result)
    statistic = result.statistic + np.array([-CLEAR, CLEAR]) * error
    sequential = {key: values.repeat(2) for key, values in result.sequential.items()}
    return Result(statistic, result.failure.repeat(2), sequential=sequential)


def pvalue_error(test: Test, result: Result, side: Alternative, resamples: int) -> float:
    z, pvalue = abs(result.statistic[0]), result.pvalue(side)[0]
    if test.variance.is_exact:
        return math.sqrt(pvalue * (1 - pvalue) / resamples)
    if result.variance_error is None:
        return 0.0
    # By the delta method: the logarithm of a normal tail falls at the rate φ(z) / Φ(−z).
    tail = pvalue if side == "two-sided" else min(pvalue, 1 - pvalue)
    rate = math.sqrt(2 / math.pi) / erfcx(z / math.sqrt(2))
    return float(tail * rate * statistic_error(result))


def credible_pvalues(pvalues: Floats, errors: Floats) -> Floats:
    """The least and the greatest that another seed might give, (2, p-values).

    The errors are nearly normal on the scale of z, and far from it on that of a small p.
    """
    z = ndtri(pvalues)
    with np.errstate(divide="ignore", invalid="ignore"):
        reach = CLEAR * errors * math.sqrt(2 * math.pi) * np.exp(np.minimum(z**2 / 2, 700))
        return np.where(errors > 0, ndtr([z - reach, z + reach]), pvalues)


def straddles(least: Floats, greatest: Floats, alphas: Sequence[float]) -> list[bool]:
    """For each range of p-values, whether it has both sides of an alpha."""
    return [
        any(low <= alpha < high for alpha in alphas)
        for low, high in zip(least.tolist(), greatest.tolist(), strict=True)
    ]
