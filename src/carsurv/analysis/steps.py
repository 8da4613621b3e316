"""From a table and a plan to the findings, step by step."""

from itertools import product

from carsurv.analysis.advice import Advice
from carsurv.analysis.all_arms import AllArms
from carsurv.analysis.by_arm import describe_arms
from carsurv.analysis.choice import default_tests, refuse_unusable
from carsurv.analysis.compute import analyze_pair, batches_of
from carsurv.analysis.findings import Findings
from carsurv.analysis.monitoring import Monitor
from carsurv.analysis.pairs import choose_pairs
from carsurv.analysis.plan import Plan
from carsurv.analysis.several_arms import as_family
from carsurv.analysis.testing import at_last_look, run_family
from carsurv.common.caller import argument
from carsurv.common.errors import InputError, about, argument_mistake
from carsurv.decisions.multiplicity import why_not_with_looks
from carsurv.inference.testing.test import factors_of, terms_of
from carsurv.randomization.design import Design
from carsurv.reading.columns.covariates import column_of
from carsurv.reading.columns.times import holds_dates
from carsurv.reading.patients.roles import ColumnRoles
from carsurv.reading.patients.steps import read_cohorts
from carsurv.reading.table.source import Source


def _arriving_by_entry(source: Source, columns: ColumnRoles) -> ColumnRoles:
    """Start dates give the order already. With looks, so does a start that is a number."""
    if columns.order or (columns.start and holds_dates(source, columns.start)):
        return columns
    return columns.changed(order=columns.entry or columns.start)


def _check_several(plan: Plan, design: Design, comparisons: int) -> None:
    if plan.multiplicity and comparisons == 1:
        with about("multiplicity"):
            cause = "needs several comparisons, and there is one"
            raise InputError(f"{argument('multiplicity')} {cause}")
    if plan.looks and (reason := why_not_with_looks(plan.rule.multiplicity)):
        raise argument_mistake(reason, "multiplicity")
    if plan.looks and comparisons < design.arms - 1:
        cause = f"with {argument('ratio')}, the looks count the events of all the arms"
        raise InputError(f"{cause}; leave out {argument('treated')}")


def _check_columns_of_tests(source: Source, plan: Plan) -> None:
    for key, tests in (("tests", plan.chosen.values()), ("primary", plan.planned.values())):
        with about(key):
            for name in (*factors_of(tests), *map(column_of, terms_of(tests))):
                source.position(name)


def analyze_source(source: Source, plan: Plan, endpoint: str) -> Findings:
    columns, has_looks = plan.columns.found_in(source), bool(plan.looks)
    _check_columns_of_tests(source, plan)
    columns = _arriving_by_entry(source, columns) if has_looks or columns.entry else columns
    design, roles = choose_pairs(source, columns, plan.design, plan.multiplicity)
    refuse_unusable(plan.chosen, design, has_looks, "tests")
    refuse_unusable(plan.planned, design, has_looks, "primary")
    _check_several(plan, design, len(roles))
    cohorts = read_cohorts(source, list(roles.values()))
    monitor = Monitor(cohorts, design, plan) if has_looks else None
    analysed = [cuts.cohort for cuts in monitor.cuts] if monitor else cohorts
    others = default_tests(design, analysed[0], has_looks) if plan.runs_default_tests else {}
    tests, everyone = plan.chosen | others | plan.planned, AllArms.of(analysed)
    by_arm = describe_arms(everyone, analysed[0], tests, plan)
    for cohort, note in product(analysed, everyone.source.notes if plan.baseline else []):
        cohort.source.note(note)
    batches = [
        batches_of(cohorts[k], design.for_pair(arm), plan, monitor.cuts[k] if monitor else None)
        for k, arm in enumerate(roles)
    ]

    by_test = monitor.looks(batches, tests) if monitor else {}
    looks = [{name: each[k] for name, each in by_test.items()} for k in range(len(batches))]
    if monitor:
        results = [at_last_look(each, tests, looks[k], plan) for k, each in enumerate(batches)]
    else:
        results = run_family(batches, tests, design, plan)
    advice, pairs = Advice(batches, tests, results, plan), []
    for k, cohort in enumerate(cohorts):
        its_arms = by_arm.of(cohort.arms)
        pairs.append(pair := analyze_pair(advice, k, looks[k], design, plan, its_arms, endpoint))
        if monitor:
            pair.notes.extend([*monitor.notes(), *monitor.cuts[k].notes()])
            pair.warnings.extend(monitor.cuts[k].warnings())
    return as_family(pairs, by_arm, everyone) if len(pairs) > 1 else pairs[0]
