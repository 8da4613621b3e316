"""Analyse one arm against the control with the simulation's kernels, as a batch of one."""

import math
from collections.abc import Mapping, Sequence

import numpy as np
import pandas as pd
from scipy.special import erfcx

from carsurv.analysis import diagnostics
from carsurv.analysis.batches import Batches
from carsurv.analysis.by_arm import ByArm
from carsurv.analysis.choice import PREFERRED
from carsurv.analysis.monitoring import Monitor
from carsurv.analysis.options import Options
from carsurv.analysis.ratios import hazard_ratios, proportional_hazards, reason_for
from carsurv.analysis.records import TestResult
from carsurv.analysis.result import Analysis, Context
from carsurv.analysis.stated_design import assumed_settings
from carsurv.analysis.subgroups import analyze_subgroups
from carsurv.analysis.validity import Verdicts, is_valid
from carsurv.inference.result import Failure, Result
from carsurv.inference.test import Test
from carsurv.inference.testing import run_tests
from carsurv.inference.trials import Resampling
from carsurv.numerics.streams import Stream
from carsurv.plugins.faults import listening
from carsurv.randomization.design import Design
from carsurv.trials.calendar import read_entry
from carsurv.trials.randomized import find_randomized, only_analysed
from carsurv.trials.trial import Cohort, Trial


def _pvalue_error(test: Test, result: Result, options: Options) -> float:
    z, pvalue = abs(result.statistic[0]), result.pvalue(options.alternative)[0]
    if test.variance.is_exact:
        return math.sqrt(pvalue * (1 - pvalue) / options.resamples)
    if result.variance_error is None:
        return 0.0
    # By the delta method: the logarithm of a normal tail falls at the rate φ(z) / Φ(−z).
    tail = pvalue if options.alternative == "two-sided" else min(pvalue, 1 - pvalue)
    rate = math.sqrt(2 / math.pi) / erfcx(z / math.sqrt(2))
    return float(tail * rate * z * result.variance_error[0] / 2)


def _interval(test: Test, result: Result) -> list[float | None]:
    """The estimate and its limits, on the scale that they are reported on."""
    if not result.estimates:
        return [None] * 3
    numbers = np.array([result.estimates[key][0] for key in ("estimate", "lower", "upper")])
    with np.errstate(over="ignore"):
        return (np.exp(numbers) if test.statistic.estimand == "hazard ratio" else numbers).tolist()


def _why_no_estimate(result: Result, trial: Trial) -> str | None:
    """A log-rank test has a statistic even where the hazard ratio is infinite."""
    if not result.estimates or not np.isnan(result.estimates["estimate"][0]):
        return None
    return reason_for(Failure(result.failure[0]) or Failure.INFINITE_EFFECT, trial)


def _test_result(
    name: str, result: Result, trial: Trial, verdicts: Verdicts, options: Options
) -> TestResult:
    test, level, effect = verdicts.tests[name], verdicts.levels.get(name), result.design_effect
    if result.failure[0] or not test.variance.uses_design:
        effect = None
    estimate, lower, upper = _interval(test, result)
    return TestResult(
        float(result.statistic[0]),
        float(result.required_pvalue(options.alternative, name)[0]),
        _pvalue_error(test, result, options),
        verdicts.of(name),
        reason_for(Failure(result.failure[0]), trial),
        len(trial.time),
        level.rate if level else None,
        None if effect is None else float(effect[0]),
        test.statistic.estimand,
        estimate,
        lower,
        upper,
        estimate_failure=_why_no_estimate(result, trial),
    )


def _run_tests(
    batches: Batches, tests: Mapping[str, Test], options: Options
) -> dict[str, tuple[Result, Trial]]:
    """Each test on the patients who have what it needs."""
    found = {}
    for trial, its_tests in batches.by_patients(tests):
        estimating = {name: test.with_estimates() for name, test in its_tests.items()}
        wanted = [(batches.comparison(trial), estimating)]
        [results] = run_tests(wanted, [options.alternative], alpha=1 - options.confidence)
        for name, result in results.items():
            found[name] = (result, trial)
    return {name: found[name] for name in tests}


def to_report(by_arm: Sequence[Mapping[str, TestResult]], options: Options) -> str | None:
    """The user's, or the first that is valid for every arm: as listed, or the preferred first."""
    if options.planned:
        return next(iter(options.planned))
    for name in sorted(by_arm[0], key=lambda name: not options.chosen and name not in PREFERRED):
        if all(is_valid(each[name].validity) and not each[name].failure for each in by_arm):
            return name
    return None


def _counts(cohort: Cohort) -> pd.DataFrame:
    trial, placed = cohort.having("strata"), cohort.rows_with("strata")
    names, codes = dict(trial.stratum_names), np.full(len(placed), trial.strata.count)
    codes[placed] = trial.strata.codes[0]
    if not placed.all():
        names[trial.strata.count] = "(missing)"
    columns = {}
    for arm, in_arm in (("control", ~cohort.treated), ("treated", cohort.treated)):
        for what, rows in (("patients", in_arm), ("events", in_arm & cohort.event)):
            counts = np.bincount(codes[rows], minlength=trial.strata.count + 1)
            columns[f"{arm}_{what}"] = counts[list(names)]
    return pd.DataFrame(columns, pd.Index(names.values(), name="stratum"))


def _follows_arrivals(cohort: Cohort, design: Design, tests: Mapping[str, Test]) -> bool:
    for_subgroups = bool(cohort.subgroups) and design.nu != 1
    return for_subgroups or any(test.follows_arrivals for test in tests.values())


def _assumptions(
    cohort: Cohort, design: Design, tests: Mapping[str, Test], options: Options
) -> list[str]:
    unstated = assumed_settings(design)
    strata = ", ".join(map(str, cohort.columns.strata))
    notes = [f"Design: {design}, {f'on {strata}' if strata else 'with no strata'}."]
    if unstated:
        notes[0] += f" Not stated, so assumed: {', '.join(unstated)}."
    if _follows_arrivals(cohort, design, tests) or any(test.resamples for test in tests.values()):
        notes.append(
            f"Resamples: {options.resamples:,}; seed: {options.seed}; ± is the Monte Carlo error."
        )
    if _follows_arrivals(cohort, design, tests):
        first = "" if cohort.ordered_by is None else f"{cohort.ordered_by}, then "
        notes.append(f"Order of arrival: {first}the order of the rows.")
    if options.ties == "efron":
        notes.append(
            "Ties: Efron's method in the Cox models of the tables, Breslow's in the tests and "
            "their estimates."
        )
    return notes


def _warnings(batches: Batches, tests: Mapping[str, Test]) -> list[str]:
    cohort = batches.cohort
    everyone, placed = cohort.having(), cohort.having("strata")
    modelled = cohort.having("covariates")
    warnings = [*cohort.source.warnings, *diagnostics.copies(everyone)]
    warnings += diagnostics.sparsity(placed)
    warnings += diagnostics.imbalance(batches.randomized, batches.design, batches.resampling.stream)
    warnings += diagnostics.diverging(modelled, batches.of(modelled))
    if cohort.ordered_by is None and _follows_arrivals(cohort, batches.design, tests):
        warnings += diagnostics.suspect_order(placed)
    warnings += diagnostics.unequal_censoring(everyone, batches.of(everyone))
    return warnings


def analyze_pair(
    cohort: Cohort,
    whole: Design,
    arm: int,
    tests: Mapping[str, Test],
    options: Options,
    monitor: Monitor | None,
    by_arm: ByArm,
) -> Analysis:
    design = whole.for_pair(arm)
    randomized = only_analysed(cohort) if design.nu == 1 else find_randomized(cohort)
    if monitor:
        cohort, randomized = monitor.cohort, randomized.without(monitor.later_rows)
    plan = Resampling(Stream.named(options.seed, "analysis"), np.arange(1), options.resamples)
    batches = Batches(
        cohort, randomized, design, plan, read_entry(cohort) if options.has_plugin_test else None
    )
    verdicts = Verdicts(batches, tests, options.alternative, has_looks=bool(monitor))
    with listening() as faults:
        found = _run_tests(batches, tests, options)
    results = {name: _test_result(name, *each, verdicts, options) for name, each in found.items()}
    assumptions = _assumptions(cohort, whole, tests, options)
    if whole.arms > 2 and design.nu != 1:
        assumptions.insert(1, f"A pair of arms is taken for a trial of its own, under {design}.")
    instead = next(
        (verdicts.instead_of(n) for n, each in results.items() if not each.failure), None
    )
    subgroups = analyze_subgroups(batches, options)
    analysis = Analysis(
        tests=results,
        hazard_ratios=hazard_ratios(batches, options),
        counts=_counts(cohort),
        notes=[*cohort.source.notes, *assumptions, *verdicts.notes()],
        warnings=[*_warnings(batches, tests), *(f"The plug-in {each}" for each in faults.values())],
        primary=to_report([results], options),
        arms=by_arm.arms,
        survival=by_arm.survival,
        rmst=by_arm.rmst,
        proportional_hazards=proportional_hazards(batches, options),
        subgroups=subgroups.effects,
        interactions=subgroups.interactions,
        _context=Context(cohort, whole, options, tests, by_arm.curves, instead),
    )
    return monitor.added_to(analysis, batches, tests) if monitor else analysis
