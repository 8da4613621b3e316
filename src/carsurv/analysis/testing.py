"""The tests of a real trial's comparisons, run until their decisions are clear."""

from collections.abc import Mapping, Sequence
from dataclasses import replace

import numpy as np

from carsurv.analysis.batches import Batches
from carsurv.analysis.close_calls import (
    Attempt,
    credible_pvalues,
    pvalue_error,
    straddles,
    until_clear,
)
from carsurv.analysis.plan import Plan
from carsurv.analysis.prepared import Members, family_of
from carsurv.analysis.ratios import reason_for, why_withheld
from carsurv.analysis.records import LookResult, TestResult
from carsurv.inference.comparison import Comparison
from carsurv.inference.result import Failure, Result
from carsurv.inference.testing.running import run_tests
from carsurv.inference.testing.test import Test
from carsurv.plugins.faults import listening
from carsurv.reading.patients.cohort import AnalysisSet


def _interval(test: Test, result: Result) -> list[float | None]:
    """The estimate and its limits, on the scale that they are reported on."""
    if not (estimand := test.statistic.estimand):
        return [None] * 3
    numbers = np.array([result.estimates[key][0] for key in ("estimate", "lower", "upper")])
    return estimand.reported(numbers * np.nan if np.isnan(numbers[1]) else numbers).tolist()


def _why_no_estimate(result: Result, trial: AnalysisSet) -> str | None:
    """A log-rank test has a statistic even where the hazard ratio is infinite."""
    if not result.estimates:
        return None
    if np.isnan(result.estimates["estimate"][0]):
        return reason_for(Failure(result.failure[0]) or Failure.INFINITE_EFFECT, trial)
    return Failure.NO_VARIANCE.reason if np.isnan(result.estimates["lower"][0]) else None


def _variance_left(test: Test, comparison: Comparison) -> float:
    """By adjustment. Of a combination's components, the one that gains least speaks for all."""
    parts = zip(test.computed.components, test.unadjusted.computed.components, strict=True)
    return max(
        float(after.score_once(comparison).variance[0] / before.score_once(comparison).variance[0])
        for after, before in parts
    )


def _record(
    name: str, test: Test, result: Result, trial: AnalysisSet, batches: Batches, plan: Plan
) -> TestResult:
    """Its validity and level are for `Advice` to fill in."""
    side, resamples = plan.alternative, batches.resampling.resamples
    effect = None if result.failure[0] or not test.variance.uses_design else result.design_effect
    if withheld := why_withheld(test.statistic, batches.comparison(trial), plan):
        result = result.without_estimates()
    estimate, lower, upper = _interval(test, result)
    of_incidence = test.statistic.sees_competing_events
    has_gain = test.is_adjusted and not result.failure[0]
    left = _variance_left(test, batches.comparison(trial)) if has_gain else None
    return TestResult(
        statistic=float(result.statistic[0]),
        pvalue=float(result.required_pvalue(side, name)[0]),
        pvalue_mcse=pvalue_error(test, result, side, resamples),
        validity="",
        failure=reason_for(Failure(result.failure[0]), trial, of_incidence=of_incidence),
        n=len(trial.time),
        level=None,
        design_effect=None if effect is None else float(effect[0]),
        estimand=test.statistic.estimand.name if test.statistic.estimand else None,
        estimate=estimate,
        lower=lower,
        upper=upper,
        estimate_failure=withheld or _why_no_estimate(result, trial),
        resamples=resamples if test.resamples_under(batches.design) else None,
        margin=test.margin,
        variance_saved=None if left is None else 1 - left,
        patients_gained=None if left is None else len(trial.time) * (1 / left - 1),
        is_cause_specific=bool(plan.competing_value) and not of_incidence,
    )


def _run_once(batches: Batches, attempt: Attempt, plan: Plan) -> dict[str, TestResult]:
    """Each test on the patients who have what it needs."""
    found, batches = {}, batches.with_resamples(attempt.resamples)
    with listening() as faults:
        for trial, tests in batches.by_patients(attempt.tests):
            estimating = {name: test.with_estimates() for name, test in tests.items()}
            wanted = [(batches.comparison(trial), estimating)]
            [results] = run_tests(wanted, [plan.alternative], alpha=1 - plan.confidence)
            for name, result in results.items():
                found[name] = _record(name, tests[name], result, trial, batches, plan)
    for fault in faults.values():
        batches.cohort.source.warn(f"The plug-in {fault}")
    return {name: found[name] for name in attempt.tests}


def at_last_look(
    batches: Batches,
    tests: Mapping[str, Test],
    looks: Mapping[str, Sequence[LookResult]],
    plan: Plan,
) -> dict[str, TestResult]:
    """The bounds decide there. Each test takes the resamples that it took for them."""
    taken = {name: its[-1].resamples for name, its in looks.items()}
    counts = {name: taken.get(name) or plan.first_resamples for name in tests}
    found: dict[str, TestResult] = {}
    for count in set(counts.values()):
        alike = {name: test for name, test in tests.items() if counts[name] == count}
        found |= _run_once(batches, Attempt(alike, count), plan)
    return {name: found[name] for name in tests}


def _decide(
    name: str, found: Sequence[TestResult], members: Members, plan: Plan, alphas: Sequence[float]
) -> list[TestResult]:
    """One test's hypotheses, with their adjusted p-values and whether those can be called."""
    pvalues, errors = np.transpose([(each.pvalue, each.pvalue_mcse) for each in found])
    # A batch of three, since an adjusted p-value never falls as any of the others rises.
    ends = np.vstack([pvalues, credible_pvalues(pvalues, errors)])
    side, failed = plan.alternative, np.isnan(ends)
    results = [[Result(p, lacks, {side: p})] for p, lacks in zip(ends.T, failed.T, strict=True)]
    adjusted, least, greatest = family_of(name, members, results, plan).adjusted(side)
    decided = zip(found, adjusted.tolist(), straddles(least, greatest, alphas), strict=True)
    is_alone = len(found) == 1 and not plan.hypotheses
    return [
        replace(each, adjusted_pvalue=None if is_alone else pvalue, too_close=too_close)
        for each, pvalue, too_close in decided
    ]


def run_family(
    members: Members, tests: Mapping[str, Test], plan: Plan, alphas: Sequence[float]
) -> list[dict[str, TestResult]]:
    """For each member, in a trial with no looks. Each test's are a family of their own."""

    def run(attempt: Attempt, _: object) -> dict[str, list[TestResult]]:
        ran = [_run_once(m.batches, m.own(attempt), m.trial.plan) for m in members.values()]
        return {
            name: _decide(name, [each[name] for each in ran], members, plan, alphas)
            for name in attempt.tests
        }

    def is_clear(results: Sequence[TestResult]) -> bool:
        return not any(each.too_close for each in results)

    found = until_clear(run, is_clear, tests, [each.batches for each in members.values()], plan)
    return [{name: found[name][k] for name in tests} for k in range(len(members))]
