"""`carsurv.analyze`."""

from collections.abc import Mapping, Sequence
from typing import Any

import pandas as pd

from carsurv.analysis.plan import EarlierLooks, SubgroupVariance
from carsurv.analysis.plan_file import Plans, PlanSource, read_plan
from carsurv.analysis.steps import analyze_plans
from carsurv.analysis.survival_curve import ConfidenceType
from carsurv.api.analysis import Analysis, FilePath
from carsurv.decisions.multiplicity import Multiplicity
from carsurv.inference.fits.efron import Ties
from carsurv.inference.result import Alternative
from carsurv.randomization.design import Design
from carsurv.reading.columns.times import DateOrder, TimeUnit
from carsurv.reading.source import Decimal


def analyze(
    data: pd.DataFrame | FilePath,
    *,
    plan: PlanSource | None = None,
    time: str | None = None,
    start: str | None = None,
    end: str | None = None,
    event: str | None = None,
    censor: str | None = None,
    treatment: str | None = None,
    control: Any = None,
    design: Design | str | None = None,
    treated: Any = None,
    strata: str | Sequence[str] | None = None,
    covariates: str | Sequence[str] | None = None,
    tests: str | Sequence[str] | None = None,
    alternative: Alternative | None = None,
    ties: Ties | None = None,
    order: str | None = None,
    where: Mapping[str, Any] | str | Sequence[str] | None = None,
    id: str | Sequence[str] | None = None,
    event_value: Any = None,
    censored_value: Any = None,
    competing_value: Any = None,
    missing_value: Any = None,
    drop_missing: bool | None = None,
    date_order: DateOrder | None = None,
    decimal: Decimal | None = None,
    resamples: int | None = None,
    seed: int | None = None,
    entry: str | None = None,
    looks: Any = None,
    planned_events: int | Sequence[int] | None = None,
    planned_hazard_ratio: float | None = None,
    used_bounds: float | Sequence[float | None] | None = None,
    spending: str | Mapping[str, Any] | None = None,
    futility: str | Mapping[str, Any] | None = None,
    alpha: float | None = None,
    final: bool | None = None,
    time_unit: TimeUnit | None = None,
    multiplicity: Multiplicity | None = None,
    primary: str | None = None,
    confidence: float | None = None,
    confidence_type: ConfidenceType | None = None,
    survival_at: float | Sequence[float] | None = None,
    tau: float | Sequence[float] | None = None,
    subgroups: str | Sequence[str] | None = None,
    convert_to: TimeUnit | None = None,
    first_day: int | None = None,
    baseline: str | Sequence[str] | None = None,
    default_tests: bool | None = None,
    subgroup_variance: SubgroupVariance | None = None,
    sheet: str | None = None,
    encoding: str | None = None,
    labels: Mapping[str, Any] | None = None,
    label: str | None = None,
    event_label: str | None = None,
    endpoints: Mapping[str, Mapping[str, Any]] | None = None,
    hypotheses: Mapping[str, Mapping[str, Any]] | None = None,
    look_back: bool | None = None,
    title: str | None = None,
    xlabel: str | None = None,
    ylabel: str | None = None,
    ticks: float | Sequence[float] | None = None,
    show: str | Sequence[str] | None = None,
    ylim: Sequence[float] | None = None,
    cumulative: bool | None = None,
    rows_in_order: bool | None = None,
    earlier_looks: EarlierLooks | None = None,
) -> Analysis:
    """Test for a treatment effect in a survival trial, allowing for its design.

    Parameters
    ----------
    data
        One row for each patient: a DataFrame, or the path of a file that the command can read.
    plan
        The path of a plan file, or a mapping like one. Its keys are the keywords below, and any
        of those that is given takes the place of the plan's, but `where` and `labels` add to it.
    time
        The column of times to the event or to censoring.
    start, end
        In place of `time`, two columns of dates. The time is the days between them.
    event, censor
        One of the two names the status column. `event` is coded 0/1, 1/2 (2 is the event, as in
        R) or in words. `censor` is 0 for an event and above 0 for censored, as CDISC's CNSR is.
    treatment, control
        The column of arms, and the control's value.
    treated
        With more than two arms, each is compared with the control. One value picks one of them;
        a list of all gives their order, for the design's `ratio` and for a fixed sequence.
    design
        How the patients were randomized: a design, a method's name for its default settings, or a
        call such as ``"minimization(p=0.8)"``. A plug-in goes by its name too.
    strata
        The columns that the design balanced.
    covariates
        The columns of the working model. Text, and ``"factor(site)"``, are taken as categories.
    tests
        Names, or calls such as ``"rmst(tau=24, variance=design)"``; each text is its result's key.
        By default, the plain log-rank test and those that suit the design.
    primary
        The test that the trial's plan names, which is run too. By default, the first valid one.
    default_tests
        Also run the tests that suit the design, for the report's appendix. By default they are run
        if no `tests` are named, or with a plan, if it names no test at all.
    confidence
        The level of every interval; by default 0.95.
    confidence_type
        The scale of the intervals for survival and its quantiles: ``"log-log"`` (the default), or
        ``"log"`` as in R.
    survival_at, tau
        The times at which to give each arm's survival or incidence, and up to which its restricted
        mean. By default, those of the tests; with no RMST test, `tau` is a time that all reach.
    subgroups
        Columns, or cuts such as ``"age>=65"``. Each level gets a hazard ratio, and each factor a
        test of interaction.
    subgroup_variance
        ``"primary"`` follows the primary test's variance, strata and adjustment, and is a plan's
        default. ``"design"`` is otherwise the default, unless the first test is adjusted.
        ``"usual"`` gives the intervals of R's coxph.
    baseline
        The columns of the table of baseline characteristics. By default, those in use.
    time_unit, convert_to
        What `time` counts, and another unit to analyse it in. Every other time, but for `entry`
        and `looks`, is then in the new unit.
    alternative
        ``"two-sided"`` by default. ``"less"`` is the alternative of fewer events on treatment.
    ties
        For every Cox model: ``"efron"`` by default, as in R, or ``"breslow"``. No log-rank test or
        its estimate depends on it.
    order
        A column of numbers or dates that gives the order of arrival. By default, `entry` or
        `start`. Where the order is not known, reruns of the design take random orders.
    rows_in_order
        The rows are in order of arrival. Beside a column that gives it, they settle its ties.
    where
        Keep only some rows: ``{"PARAMCD": "OS", "stage": ["I", "II"], "form": None}``, where None
        is an empty cell, or conditions such as ``["PARAMCD=OS", "age>=65"]``. The design is still
        rerun on every patient, so choose a subgroup here and not by filtering `data`.
    id
        The column or columns that identify a patient, who must have one row. By default usual
        names such as ``patient_id`` are recognized; ``""`` says that there is none.
    event_value
        The value or values of the status that mean an event, for any other coding.
    censored_value
        Those that mean censored, though they look like missing values. ``""`` is an empty cell.
    competing_value
        Those that mean a competing event, which rules the event out. The arms then get their
        cumulative incidences, and tests other than ``incidence`` and ``gray`` are cause-specific.
    missing_value
        Further marks of a missing value, such as ``"refused"``, or ``"age=999"`` for one column.
    drop_missing
        Leave each patient with a missing value out of the analyses that need that value. By
        default a missing value is an error.
    date_order, decimal
        For text that could be read in two ways: the order within a date, and the decimal mark.
    resamples, seed
        For the tests that resample or re-run the design. By default there are 10,000, and up to a
        million while a decision could turn on the seed. A number that is given is kept to.
        The seed is 0 by default.
    looks, planned_events
        To monitor the trial: the dates of its looks so far, and the events of its final analysis.
        The data are cut at each date, and each test is set against its bound there. With the
        events of every planned look, conditional power counts those that are still to come.
    planned_hazard_ratio
        Also give the conditional power under this hazard ratio.
    used_bounds
        What the earlier looks spent, as the z of the bound that each used. Events that are
        reported late then move none of them.
    earlier_looks
        ``"went_on"`` if no earlier look crossed its bound at the time, or ``"recomputed"`` to judge
        them all on today's data. It is asked for only if one of them crosses on those data.
    entry
        With `time`, each patient's entry. For `looks` or a plug-in, dates need a `time_unit`.
    first_day
        With `entry`: the time in days of an event on the day of entry. It is 1 in most ADaM data,
        and otherwise 0. It is asked for only if the data don't show it and a look's events turn
        on it.
    spending, futility
        As in a study file: ``"power(rho=2)"``, and ``{"conditional_power": 0.1}``. By default,
        O'Brien–Fleming spending and no futility rule.
    alpha
        What the looks or the `hypotheses` spend in all.
        By default 0.05, or 0.025 if the test is one-sided.
    final
        The last look is the final analysis, though it has fewer events than were planned.
    multiplicity
        With several arms: ``"holm"`` (the default), ``"bonferroni"`` (the default with `looks`),
        ``"dunnett"``, ``"fixed_sequence"`` or ``"none"``.
    sheet, encoding
        For a file: its sheet, member or zipped file if it has several, and its text's encoding.
    labels
        By column, its label, or ``{"label": "Sex", "levels": {0: "Female", 1: "Male"}}``. The
        levels are shown in that order, and a list gives the order alone. No number changes.
    label, event_label
        What the endpoint and its event are called, such as "overall survival" and "death".
    endpoints
        By a short name, the keywords that differ for each endpoint. Its `where` and `labels` add
        to the others. The result's `endpoints` then has each one's analysis.
    hypotheses
        A graph across endpoints, arms and populations, as in a study file. Each has a ``weight``,
        ``passes`` its alpha on, and is decided by its own ``test`` or its endpoint's primary one.
    look_back
        With `looks`: whether alpha that is passed on also counts at earlier looks, as by default.
    title, xlabel, ylabel, ticks, show, ylim, cumulative
        For the Kaplan–Meier figure, as in `Analysis.plot`. The title heads the report.

    Raises
    ------
    InputError
        If the data or the arguments have a mistake, or could be read in two ways.
    """
    given = {key: value for key, value in locals().items() if value is not None}
    given.pop("data", None)
    document = read_plan(given.pop("plan")) if "plan" in given else None
    return analyze_plans(data, Plans(document, given), Analysis)
