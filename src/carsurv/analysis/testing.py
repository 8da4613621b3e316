"""Running tests on one contrast, and how far another seed might move their results."""

import math
from collections.abc import Mapping, Sequence

import numpy as np
from scipy.special import erfcx, ndtr, ndtri

from carsurv.analysis.contrast import Contrast
from carsurv.analysis.plan import USUAL_RESAMPLES, Plan
from carsurv.analysis.records import TestResult
from carsurv.common.errors import argument
from carsurv.common.notes import concerning, note, warn
from carsurv.common.settings import number_text
from carsurv.inference.fits.risk_sets import with_near_ties_merged
from carsurv.inference.result import Alternative, Estimand, Failure, Result
from carsurv.inference.statistics.adjusted_by_arm import AdjustedLogRank
from carsurv.inference.statistics.statistic import Statistic
from carsurv.inference.testing.running import run_tests
from carsurv.inference.testing.test import Test
from carsurv.inference.trials import Comparison
from carsurv.numerics.arrays import Flags, Floats, Integers
from carsurv.plugins.loading import listening

CLEAR = 4
"""So many Monte Carlo errors from a bound or alpha, a call is wrong for one seed in 30,000."""
MOST_RESAMPLES = 1_000_000
# Patients times reruns: some seconds' work.
_MOST_WORK = 5_000_000_000


def _reach(time: Floats, event: Flags) -> float:
    """How far an arm's curve is known: for ever, if it has fallen to 0."""
    time = with_near_ties_merged(time)
    return np.inf if event[time == time.max()].all() else time.max()


def reason_for(
    failure: Failure, contrast: Contrast, rows: Integers, of_incidence: bool = False
) -> str | None:
    """Why a number is missing for those patients."""
    table, treated = contrast.now, contrast.table.arm[rows] > 0
    arms = dict(zip(contrast.names, (rows[~treated], rows[treated]), strict=True))
    if failure == Failure.PAST_FOLLOW_UP:
        ended = table.event | table.competing & of_incidence
        last = min(_reach(table.time[own], ended[own]) for own in arms.values())
        return f"{failure.reason}; both reach {number_text(last)}"
    for name, own in arms.items():
        if failure == Failure.ONE_ARM and not len(own):
            return f"there are no patients on {name}"
        if failure == Failure.INFINITE_EFFECT and not table.event[own].any():
            return f"there are no events on {name}"
    return failure.reason or None


def why_withheld(statistic: Statistic, comparison: Comparison, plan: Plan) -> str | None:
    """RobinCar2's estimate is not given where ties bias it, unless the plan asks for Breslow's."""
    if plan.ties == "breslow" or not isinstance(statistic, AdjustedLogRank):
        return None
    if not statistic.is_pulled_by_ties(comparison)[0]:
        return None
    return (
        "so many times are tied that RobinCar2's estimate is biased; use logrank(flexible=true), "
        f"or give {argument('ties', 'breslow')} to see it all the same"
    )


def reported_estimate(estimand: Estimand | None, numbers: Floats) -> list[float | None]:
    """An estimate and its limits, on the scale that they are reported on."""
    if not estimand:
        return [None] * 3
    return estimand.reported(numbers * np.nan if np.isnan(numbers[1]) else numbers).tolist()


def _why_no_estimate(result: Result, contrast: Contrast, rows: Integers) -> str | None:
    """A log-rank test has a statistic even where the hazard ratio is infinite."""
    if not result.estimates:
        return None
    if np.isnan(result.estimates["estimate"][0]):
        return reason_for(Failure(result.failure[0]) or Failure.INFINITE_EFFECT, contrast, rows)
    return Failure.NO_VARIANCE.reason if np.isnan(result.estimates["lower"][0]) else None


def _variance_left(test: Test, comparison: Comparison) -> float:
    """By adjustment. Of a combination's components, the one that gains least speaks for all."""
    parts = zip(test.computed.components, test.unadjusted.computed.components, strict=True)
    return max(
        float(after.score_once(comparison).variance[0] / before.score_once(comparison).variance[0])
        for after, before in parts
    )


def _record(
    name: str, test: Test, result: Result, contrast: Contrast, rows: Integers, resamples: int
) -> TestResult:
    """Its validity and level are for `Advice` to fill in."""
    plan, side, comparison = contrast.plan, contrast.plan.alternative, contrast.comparison(rows)
    effect = None if result.failure[0] or not test.variance.uses_design else result.design_effect
    if withheld := why_withheld(test.statistic, comparison, plan):
        result = result.without_estimates()
        with concerning(contrast.scope):
            note("not given", f"{name} has no estimate: {withheld}.")
    numbers = [
        result.estimates[key][0] for key in ("estimate", "lower", "upper") if result.estimates
    ]
    estimate, lower, upper = reported_estimate(test.statistic.estimand, np.array(numbers))
    of_incidence = test.statistic.sees_competing_events
    has_gain = test.is_adjusted and not result.failure[0]
    left = _variance_left(test, comparison) if has_gain else None
    return TestResult(
        statistic=float(result.statistic[0]),
        pvalue=float(result.required_pvalue(side, name)[0]),
        pvalue_mcse=_pvalue_error(test, result, side, resamples),
        validity="",
        failure=reason_for(Failure(result.failure[0]), contrast, rows, of_incidence),
        n=len(rows),
        level=None,
        design_effect=None if effect is None else float(effect[0]),
        estimand=test.statistic.estimand.name if test.statistic.estimand else None,
        estimate=estimate,
        lower=lower,
        upper=upper,
        estimate_failure=withheld or _why_no_estimate(result, contrast, rows),
        resamples=resamples if test.resamples_under(contrast.design) else None,
        margin=test.margin,
        variance_saved=None if left is None else 1 - left,
        patients_gained=None if left is None else len(rows) * (1 / left - 1),
        is_cause_specific=bool(plan.competing_value) and not of_incidence,
    )


def run_once(
    contrast: Contrast, tests: Mapping[str, Test], resamples: int | None = None
) -> dict[str, TestResult]:
    """Each test on the patients who have what it needs. A contrast remembers its results."""
    plan, resamples = contrast.plan, resamples or contrast.plan.first_resamples
    found: dict[Test, TestResult] = contrast.once(("results", resamples), dict)
    new = {name: test for name, test in tests.items() if test not in found}
    with listening() as faults:
        for rows, alike in contrast.by_patients(new):
            estimating = {name: test.with_estimates() for name, test in alike.items()}
            wanted = [(contrast.comparison(rows, resamples), estimating)]
            [results] = run_tests(wanted, [plan.alternative], alpha=1 - plan.confidence)
            for name, test in alike.items():
                found[test] = _record(name, test, results[name], contrast, rows, resamples)
    with concerning(contrast.scope):
        for fault in faults.values():
            warn("plug-in fault", f"The plug-in {fault}")
    return {name: found[test] for name, test in tests.items()}


def counts_to_try(contrast: Contrast, is_slow: bool) -> list[int]:
    """A number of resamples that the user gave is kept to. A user's design is too slow for more."""
    if contrast.plan.resamples or contrast.design.is_plugin:
        return [contrast.plan.first_resamples]
    most = min(MOST_RESAMPLES, _MOST_WORK // len(contrast.randomized.rows)) // (
        10 if is_slow else 1
    )
    further = (count for count in (10 * USUAL_RESAMPLES, MOST_RESAMPLES) if count <= most)
    return [USUAL_RESAMPLES, *further]


def counts_for(test: Test, contrast: Contrast) -> list[int]:
    is_recomputed = test.variance.is_exact and not test.computed.has_null_scores
    if is_recomputed and test.statistic.is_plugin:
        return [contrast.plan.first_resamples]
    return counts_to_try(contrast, is_recomputed or not test.follows_arrivals)


def _statistic_error(result: Result) -> float:
    """The Monte Carlo error that a simulated variance leaves in z."""
    if result.variance_error is None:
        return 0.0
    return float(abs(result.statistic[0]) * result.variance_error[0] / 2)


def under_other_seeds(result: Result) -> Result:
    """One look's as a batch of two: the weakest and the strongest z of another seed.

    The reruns move a bound too, but by about a tenth of what they move z.
    """
    error = np.sign(result.statistic) * _statistic_error(result)
    statistic = result.statistic + np.array([-CLEAR, CLEAR]) * error
    sequential = {key: values.repeat(2) for key, values in result.sequential.items()}
    return Result(statistic, result.failure.repeat(2), sequential=sequential)


def _pvalue_error(test: Test, result: Result, side: Alternative, resamples: int) -> float:
    z, pvalue = abs(result.statistic[0]), result.pvalue(side)[0]
    if test.variance.is_exact:
        return math.sqrt(pvalue * (1 - pvalue) / resamples)
    if result.variance_error is None:
        return 0.0
    # By the delta method: the logarithm of a normal tail falls at the rate φ(z) / Φ(−z).
    tail = pvalue if side == "two-sided" else min(pvalue, 1 - pvalue)
    rate = math.sqrt(2 / math.pi) / erfcx(z / math.sqrt(2))
    return float(tail * rate * _statistic_error(result))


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
