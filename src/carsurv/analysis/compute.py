"""Analyse a real trial with the simulation's kernels, as a batch of one."""

from collections import defaultdict
from collections.abc import Callable, Mapping
from functools import cache
from typing import TypeAlias

import numpy as np
import pandas as pd

from carsurv.analysis import diagnostics
from carsurv.analysis.choice import default_tests, named_tests
from carsurv.analysis.options import Options, fitting_design
from carsurv.analysis.result import Analysis, HazardRatio, TestResult
from carsurv.inference.comparison import Comparison
from carsurv.inference.cox import standardize
from carsurv.inference.effects import Ties, adjusted_effect, cox_effect
from carsurv.inference.result import Failure, Result
from carsurv.inference.statistic import Baseline
from carsurv.inference.test import Test
from carsurv.inference.testing import run_tests
from carsurv.inference.trials import Resampling, Trials
from carsurv.numerics.streams import Stream
from carsurv.randomization.design import Design
from carsurv.trials.reading import read_cohort
from carsurv.trials.roles import ColumnRoles
from carsurv.trials.source import Source
from carsurv.trials.trial import Cohort, Trial

Batches: TypeAlias = Callable[[Trial], Trials]
"""Gives the same batch each time for the same trial, so that its fits are shared."""


def _test_result(
    test: Test, result: Result, design: Design, options: Options, n: int
) -> TestResult:
    statistic, pvalue = result.statistic[0], result.pvalue(options.alternative)[0]
    error = 0.0
    if result.pvalues:
        error = np.sqrt(pvalue * (1 - pvalue) / options.resamples)
    elif result.variance_error is not None:  # By the delta method.
        density = np.exp(-(statistic**2) / 2) / np.sqrt(2 * np.pi)
        sides = 2 if options.alternative == "two-sided" else 1
        error = sides * density * abs(statistic) * result.variance_error[0] / 2
    failure = Failure(result.failure[0]).reason or None
    numbers = float(statistic), float(pvalue), float(error)
    return TestResult(*numbers, test.validity(design), failure, n)


def _test_results(
    cohort: Cohort, batch: Batches, design: Design, tests: Mapping[str, Test], options: Options
) -> dict[str, TestResult]:
    """Each test on the patients who have what it needs."""
    groups: dict[Trial, dict[str, Test]] = defaultdict(dict)
    for name, test in tests.items():
        groups[cohort.having(*test.needs)][name] = test
    found = {}
    for trial, group in groups.items():
        [results] = run_tests([(Comparison(batch(trial), design, trial.treated[None]), group)])
        for name, test in group.items():
            found[name] = _test_result(test, results[name], design, options, len(trial.time))
    return {name: found[name] for name in tests}


def _hazard_ratios(cohort: Cohort, batch: Batches, ties: Ties) -> dict[str, HazardRatio]:
    def cox(*needs: Baseline) -> HazardRatio:
        trial = cohort.having(*needs)
        trials = batch(trial)
        covariates = trials.covariates if "covariates" in needs else trials.covariates[:, :0]
        sets = trials.stratified_risk_sets if "strata" in needs else trials.risk_sets
        effect = cox_effect(covariates, trial.treated[None], sets, ties)
        return HazardRatio.from_log(*effect, len(trial.time))

    def adjusted(stratified: bool) -> HazardRatio:
        trial = cohort.having("strata", "covariates")
        effect = adjusted_effect(batch(trial), trial.treated[None], stratified)
        return HazardRatio.from_log(*effect, len(trial.time))

    ratios = {"cox": cox()}
    if cohort.has_strata:
        ratios["cox_stratified"] = cox("strata")
    if cohort.has_covariates:
        ratios["cox_covariates"] = cox("covariates")
    if cohort.has_strata or cohort.has_covariates:
        ratios["adjusted"] = adjusted(stratified=False)
    if cohort.has_strata and cohort.has_covariates:
        ratios["adjusted_stratified"] = adjusted(stratified=True)
    return ratios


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


def _assumptions(
    cohort: Cohort, design: Design, tests: Mapping[str, Test], options: Options
) -> list[str]:
    unstated = [key for key in design.settings() if key not in {*design.model_fields_set, "method"}]
    strata = ", ".join(map(str, cohort.columns.strata))
    notes = [f"Design: {design}, {f'on {strata}' if strata else 'with no strata'}."]
    if unstated:
        notes[0] += f" Not stated, so assumed: {', '.join(unstated)}."
    if any(test.resamples for test in tests.values()):
        notes.append(
            f"Resamples: {options.resamples:,}; seed: {options.seed}; ± is the Monte Carlo error."
        )
    if any(test.follows_arrivals for test in tests.values()):
        first = "" if cohort.ordered_by is None else f"{cohort.ordered_by}, then "
        notes.append(f"Order of arrival: {first}the order of the rows.")
    if options.ties == "efron":
        notes.append("Ties: Efron's method in the cox hazard ratios, Breslow's elsewhere.")
    return notes


def _warnings(
    cohort: Cohort, batch: Batches, design: Design, tests: Mapping[str, Test]
) -> list[str]:
    placed, modelled = cohort.having("strata"), cohort.having("covariates")
    warnings = [*cohort.source.warnings, *diagnostics.copies(cohort.having())]
    warnings += diagnostics.sparsity(placed)
    warnings += diagnostics.imbalance(placed, batch(placed), design)
    warnings += diagnostics.diverging(modelled, batch(modelled))
    if cohort.ordered_by is None and any(test.follows_arrivals for test in tests.values()):
        warnings += diagnostics.suspect_order(placed)
    return warnings


def analyze_source(
    source: Source, columns: ColumnRoles, design: Design | str, options: Options
) -> Analysis:
    columns = columns.found_in(source)
    design = fitting_design(design, columns.strata)
    chosen = named_tests(options.tests, design)
    cohort = read_cohort(source, columns)
    tests = chosen or named_tests(default_tests(design, cohort), design)
    plan = Resampling(Stream.named(options.seed, "analysis"), np.arange(1), options.resamples)

    @cache
    def batch(trial: Trial) -> Trials:
        covariates = standardize(trial.covariates[None])
        return Trials(trial.time[None], trial.event[None], covariates, trial.strata, plan)

    settings = {"control": cohort.arms[0], "treated": cohort.arms[1], "design": design.settings()}
    return Analysis(
        _test_results(cohort, batch, design, tests, options),
        _hazard_ratios(cohort, batch, options.ties),
        _counts(cohort),
        [*cohort.source.notes, *_assumptions(cohort, design, tests, options)],
        _warnings(cohort, batch, design, tests),
        settings | options.model_dump(exclude={"tests"}),
        cohort.having(),
    )
