"""Analyse a real trial with the simulation's kernels, as a batch of one."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from carsurv.analysis import diagnostics
from carsurv.analysis.choice import default_tests, named_tests
from carsurv.analysis.options import Options, as_names, as_source, fitting_design
from carsurv.analysis.result import Analysis, HazardRatio, TestResult
from carsurv.inference.comparison import Comparison
from carsurv.inference.cox import standardize
from carsurv.inference.effects import Ties, adjusted_effect, cox_effect
from carsurv.inference.result import Alternative, Failure, Result
from carsurv.inference.test import Test
from carsurv.inference.testing import run_tests
from carsurv.inference.trials import Resampling, Trials
from carsurv.numerics.streams import Stream
from carsurv.randomization.design import Design
from carsurv.trials.source import Source
from carsurv.trials.trial import ColumnRoles, Trial, read_trial


def _test_result(test: Test, result: Result, design: Design, options: Options) -> TestResult:
    statistic, pvalue = result.statistic[0], result.pvalue(options.alternative)[0]
    error = 0.0
    if result.pvalues:
        error = np.sqrt(pvalue * (1 - pvalue) / options.resamples)
    elif result.variance_error is not None:  # By the delta method.
        density = np.exp(-(statistic**2) / 2) / np.sqrt(2 * np.pi)
        sides = 2 if options.alternative == "two-sided" else 1
        error = sides * density * abs(statistic) * result.variance_error[0] / 2
    failure = Failure(result.failure[0]).reason or None
    return TestResult(float(statistic), float(pvalue), float(error), test.validity(design), failure)


def _hazard_ratios(trial: Trial, trials: Trials, ties: Ties) -> dict[str, HazardRatio]:
    treated, none = trial.treated[None], trials.covariates[:, :0]
    has_covariates, has_strata = bool(trial.covariate_names), len(trial.stratum_names) > 1
    effects = {"cox": cox_effect(none, treated, trials.risk_sets, ties)}
    if has_strata:
        effects["cox_stratified"] = cox_effect(none, treated, trials.stratified_risk_sets, ties)
    if has_covariates:
        effects["cox_covariates"] = cox_effect(trials.covariates, treated, trials.risk_sets, ties)
    if has_strata or has_covariates:
        effects["adjusted"] = adjusted_effect(trials, treated, stratified=False)
    if has_strata and has_covariates:
        effects["adjusted_stratified"] = adjusted_effect(trials, treated, stratified=True)
    return {name: HazardRatio.from_log(*effect) for name, effect in effects.items()}


def _counts(trial: Trial) -> pd.DataFrame:
    columns = {}
    for arm, in_arm in (("control", ~trial.treated), ("treated", trial.treated)):
        for what, rows in (("patients", in_arm), ("events", in_arm & trial.event)):
            counts = np.bincount(trial.strata.codes[0, rows], minlength=trial.strata.count)
            columns[f"{arm}_{what}"] = counts[list(trial.stratum_names)]
    return pd.DataFrame(columns, pd.Index(trial.stratum_names.values(), name="stratum"))


def _assumptions(
    trial: Trial, design: Design, tests: Mapping[str, Test], options: Options
) -> list[str]:
    unstated = [key for key in design.settings() if key not in {*design.model_fields_set, "method"}]
    strata = ", ".join(map(str, trial.columns.strata))
    notes = [f"Design: {design}, {f'on {strata}' if strata else 'with no strata'}."]
    if unstated:
        notes[0] += f" Not stated, so assumed: {', '.join(unstated)}."
    if any(test.resamples for test in tests.values()):
        notes.append(
            f"Resamples: {options.resamples:,}; seed: {options.seed}; ± is the Monte Carlo error."
        )
    if any(test.follows_arrivals for test in tests.values()):
        first = f"{trial.columns.order}, then " if trial.columns.order else ""
        notes.append(f"Order of arrival: {first}the order of the rows.")
    if options.ties == "efron":
        notes.append("Ties: Efron's method in the cox hazard ratios, Breslow's elsewhere.")
    return notes


def analyze_source(
    source: Source, columns: ColumnRoles, design: Design, options: Options
) -> Analysis:
    chosen = named_tests(options.tests, design)
    trial = read_trial(source, columns)
    tests = chosen or named_tests(default_tests(design, trial), design)
    plan = Resampling(Stream.named(options.seed, "analysis"), np.arange(1), options.resamples)
    covariates = standardize(trial.covariates[None])
    trials = Trials(trial.time[None], trial.event[None], covariates, trial.strata, plan)
    [results] = run_tests([(Comparison(trials, design, trial.treated[None]), tests)])

    warnings = [*diagnostics.sparsity(trial), *diagnostics.imbalance(trial, trials, design)]
    warnings += diagnostics.diverging(trial, trials)
    if any(test.follows_arrivals for test in tests.values()):
        warnings += diagnostics.suspect_order(trial)
    settings = {"control": trial.arms[0], "treated": trial.arms[1], "design": design.settings()}
    return Analysis(
        {name: _test_result(test, results[name], design, options) for name, test in tests.items()},
        _hazard_ratios(trial, trials, options.ties),
        _counts(trial),
        [*trial.notes, *_assumptions(trial, design, tests, options)],
        warnings,
        settings | options.model_dump(exclude={"tests"}),
        trial,
    )


def analyze(
    data: pd.DataFrame,
    *,
    time: str,
    event: str | None = None,
    censor: str | None = None,
    treatment: str,
    control: Any,
    design: Design | str,
    treated: Any = None,
    strata: str | Sequence[str] = (),
    covariates: str | Sequence[str] = (),
    tests: str | Sequence[str] = (),
    alternative: Alternative = "two-sided",
    ties: Ties = "breslow",
    order: str | None = None,
    where: Mapping[str, Any] | None = None,
    event_value: Any = (),
    drop_missing: bool = False,
    resamples: int = 10_000,
    seed: int = 0,
) -> Analysis:
    """Test for a treatment effect in a two-arm survival trial, allowing for its design.

    Parameters
    ----------
    data
        One row for each patient.
    time
        The column of times to the event or to censoring.
    event, censor
        One of the two names the status column. `event` is coded 0/1, 1/2 (2 is the event, as in
        R) or in words. `censor` is 0 for an event and above 0 for censored, as CDISC's CNSR is.
    treatment, control, treated
        The column of arms, the control's value and, if there are more than two, the other's.
    design
        How the patients were randomized: a design, or a method's name for its default settings.
    strata
        The columns that the design balanced.
    covariates
        The columns of the working model. Text, and ``"factor(site)"``, are taken as categories.
    tests
        By default, the plain log-rank test and those that are valid under the design.
    alternative
        ``"less"`` is the alternative of fewer events on treatment.
    ties
        The handling of ties in the Cox hazard ratios. The tests always use Breslow's.
    order
        A column of numbers or dates that gives the order of arrival. By default, the row order.
    where
        Keep only the rows with these values, such as ``{"PARAMCD": "OS"}``.
    event_value
        The value or values of the status that mean an event, for any other coding.
    drop_missing
        Leave out patients with a missing value, and say how many. By default they are an error.
    resamples, seed
        For the tests that resample or re-run the design.

    Raises
    ------
    InputError
        If the data or the arguments have a mistake, or could be read in two ways.
    """
    columns = ColumnRoles(
        time=time,
        treatment=treatment,
        control=control,
        event=event,
        censor=censor,
        event_values=as_names(event_value),
        treated=treated,
        strata=as_names(strata),
        covariates=as_names(covariates),
        order=order,
        where=where or {},
        drop_missing=drop_missing,
    )
    options = Options.checked(
        tests=as_names(tests), alternative=alternative, ties=ties, resamples=resamples, seed=seed
    )
    return analyze_source(as_source(data), columns, fitting_design(design, columns.strata), options)
