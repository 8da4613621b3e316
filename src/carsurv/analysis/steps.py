"""From a table and the user's choices to its analysis, step by step."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

from carsurv.analysis.advice import Advice
from carsurv.analysis.by_arm import describe_arms
from carsurv.analysis.choice import default_tests, refuse_unusable
from carsurv.analysis.compute import analyze_pair, batches_of
from carsurv.analysis.family import as_family
from carsurv.analysis.monitoring import Monitor, monitors_of
from carsurv.analysis.options import Monitoring, Options
from carsurv.analysis.pairs import AnyDesign, choose_pairs
from carsurv.analysis.result import Analysis
from carsurv.analysis.testing import at_last_look, run_family
from carsurv.common.caller import argument, argument_name
from carsurv.common.errors import InputError
from carsurv.decisions.multiplicity import Multiplicity, by_default, why_not_with_looks
from carsurv.reading.columns.times import holds_dates
from carsurv.reading.patients.roles import ColumnRoles
from carsurv.reading.patients.steps import read_cohort
from carsurv.reading.table.source import Source


def _arriving_by_entry(source: Source, columns: ColumnRoles) -> ColumnRoles:
    """Start dates give the order already. With looks, so does a start that is a number."""
    if columns.order or (columns.start and holds_dates(source, columns.start)):
        return columns
    return replace(columns, order=columns.entry or columns.start)


def _multiplicity(options: Options, comparisons: int, has_looks: bool) -> Multiplicity:
    method = options.multiplicity or by_default(has_looks)
    if options.multiplicity and comparisons == 1:
        raise InputError(f"{argument('multiplicity')} needs several comparisons, and there is one")
    if has_looks and (reason := why_not_with_looks(method)):
        raise InputError(f"{argument_name('multiplicity')}: {reason}")
    return method


def analyze_source(
    source: Source,
    columns: ColumnRoles,
    treated: Sequence[Any],
    design: AnyDesign,
    options: Options,
    monitoring: Monitoring | None = None,
) -> Analysis:
    """`treated` is as for `find_arms`."""
    columns, has_looks = columns.found_in(source), bool(monitoring)
    columns = _arriving_by_entry(source, columns) if has_looks or columns.entry else columns
    design, roles = choose_pairs(source, columns, treated, design, options.multiplicity)
    refuse_unusable(options.chosen | options.planned, design, has_looks)
    method = _multiplicity(options, len(roles), has_looks)
    # Each comparison has notes and warnings of its own.
    cohorts = [
        read_cohort(replace(source, notes=[*source.notes], warnings=[*source.warnings]), each)
        for each in roles.values()
    ]
    monitors: Sequence[Monitor | None] = [None] * len(cohorts)
    if monitoring:
        if len(roles) < design.arms - 1:
            cause = f"with {argument('ratio')}, the looks count the events of all the arms"
            raise InputError(f"{cause}; leave out {argument('treated')}")
        monitors = monitors_of(cohorts, monitoring, options.alternative, method)
    analysed = [m.cohort if m else cohort for cohort, m in zip(cohorts, monitors, strict=True)]
    tests = (options.chosen or default_tests(design, analysed[0], has_looks)) | options.planned
    by_arm = describe_arms(analysed, tests, options)
    batches = [
        batches_of(cohort, design.for_pair(arm), options, monitor)
        for arm, cohort, monitor in zip(roles, cohorts, monitors, strict=True)
    ]
    monitored = zip(monitors, batches, strict=True)
    looks = [monitor.looks(each, tests, options) if monitor else {} for monitor, each in monitored]
    if has_looks:
        results = [at_last_look(each, tests, looks[k], options) for k, each in enumerate(batches)]
    else:
        results = run_family(batches, tests, method, design, options)
    advice, pairs = Advice(batches, tests, results, options, has_looks), []
    for k, (cohort, monitor) in enumerate(zip(cohorts, monitors, strict=True)):
        pair = analyze_pair(advice, k, looks[k], design, options, by_arm.of(cohort.arms))
        pairs.append(monitor.added_to(pair) if monitor else pair)
    return as_family(pairs, method, by_arm) if len(pairs) > 1 else pairs[0]
