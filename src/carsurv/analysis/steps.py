"""From a table and one endpoint's plan to its findings, step by step."""

from itertools import product

from carsurv.analysis.advice import Advice
from carsurv.analysis.all_arms import AllArms
from carsurv.analysis.by_arm import describe_arms
from carsurv.analysis.choice import default_tests
from carsurv.analysis.compute import analyze_pair
from carsurv.analysis.findings import Findings
from carsurv.analysis.monitoring import Monitor
from carsurv.analysis.prepared import Prepared, arms_as_members
from carsurv.analysis.several_arms import as_family
from carsurv.analysis.testing import at_last_look, run_family


def analyze_prepared(trial: Prepared, endpoint: str) -> Findings:
    """If the plan has `hypotheses`, those decide, and so nothing is set against a level here."""
    plan, design, cohorts = trial.plan, trial.design, trial.cohorts
    members = arms_as_members(trial)
    monitor = Monitor(members, plan) if plan.looks and not plan.hypotheses else None
    others = default_tests(design, cohorts[0], bool(plan.looks)) if plan.runs_default_tests else {}
    tests, everyone = plan.chosen | others | plan.planned, AllArms.of(cohorts)
    trial.require_allocation(tests.values())
    by_arm = describe_arms(everyone, cohorts[0], tests, plan)
    for cohort, note in product(cohorts, everyone.source.notes if plan.baseline else []):
        cohort.source.note(note)

    by_test = monitor.follow(tests) if monitor else {}
    looks = [{name: each.looks[k] for name, each in by_test.items()} for k in range(len(cohorts))]
    if monitor or plan.hypotheses:
        results = [at_last_look(b, tests, looks[k], plan) for k, b in enumerate(trial.batches)]
    else:
        results = run_family(members, tests, plan, plan.alphas)
    advice, pairs = Advice(trial.batches, tests, results, plan), []
    for k, cohort in enumerate(cohorts):
        its_arms = by_arm.of(cohort.arms)
        pairs.append(pair := analyze_pair(trial, advice, k, looks[k], its_arms, endpoint))
        if monitor:
            ended = ((name, each.after_stopping[k]) for name, each in by_test.items())
            pair.after_stopping.update({name: each for name, each in ended if each})
            pair.notes.extend([*monitor.notes(), *monitor.notes_on(k, by_test, advice.primary)])
            pair.warnings.extend(monitor.warnings_on(k, by_test))
        if trial.cuts:
            pair.notes.extend(trial.cuts[k].notes())
            pair.warnings.extend(trial.cuts[k].warnings())
    return as_family(pairs, by_arm, everyone) if len(pairs) > 1 else pairs[0]
