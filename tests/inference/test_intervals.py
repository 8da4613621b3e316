from functools import partial

import numpy as np
import plain
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats
from support import one_trial, patients_of, results_of

from carsurv import Minimization, PermutedBlock, Simple, Urn
from carsurv.inference.testing.registry import from_text
from carsurv.inference.testing.running import run_tests
from carsurv.inference.trials import compare
from carsurv.simulation.cases.patients import cut, follow_up, planned_looks

CALLS = [
    f"{call}variance={variance})"
    for call in ("logrank(", "logrank(stratified=true,", "cox(", "rmst(tau=1,", "milestone(time=1,")
    for variance in ("usual", "design", "rerandomization")
]


@pytest.mark.parametrize(("side", "alpha"), [("two-sided", 0.05), ("less", 0.025)])
@pytest.mark.parametrize("design", [Urn(), PermutedBlock(allocation="2/3")], ids=str)
def test_an_interval_excludes_no_effect_exactly_when_its_test_rejects(design, side, alpha):
    time = "ceil(8 * exponential(rate=exp(theta*treated + z - 1))) / 8"
    case = {"covariates": {"z": "bernoulli(0.5)"}, "strata": "z", "censoring_time": 3}
    patients = patients_of(60, 200, event_time=time, **case)
    arms = patients.assign(design)
    trials = cut(follow_up(patients, -0.55, arms), *planned_looks(patients.scenario)).trials(79)
    texts = [*CALLS, "logrank_calibrated", "logrank_bootstrap", "wald_model"]
    tests = {text: from_text(text).with_estimates() for text in texts}
    for text, result in run_tests([(compare(trials, design, arms), tests)], [side])[0].items():
        estimate, _, lower, upper = result.estimates.values()
        below, above = upper <= 0, lower >= 0
        favours_treatment = below if tests[text].statistic.estimand.is_ratio else above
        excludes = favours_treatment if side == "less" else below | above
        assert (excludes == (result.pvalue(side) <= alpha)).all() and 20 < excludes.sum() < 180, (
            text
        )
        assert ((lower < estimate) & (estimate < upper))[result.failure == 0].all()


@settings(max_examples=30)
@given(
    st.integers(0, 10**6), st.booleans(), st.booleans(), st.sampled_from([Simple(), Minimization()])
)
def test_the_log_rank_interval_solves_its_equation(seed, tied, stratified, design):
    time, event, treated, w, z = plain.random_trial(seed, tied=tied)
    text, strata = f"logrank({stratified=},variance=design)", z * stratified
    result = results_of(one_trial(time, event, w, [z], 49), design, treated, [text])[text]
    estimate, se, lower, upper = (values[0] for values in result.estimates.values())
    c, at = result.design_effect[0], partial(plain.tied_score, time, event, treated, strata=strata)
    q = stats.norm.ppf(0.975) if design.nu == 1 else stats.t.ppf(0.975, 49)
    for theta, sign in ((lower, 1), (estimate, 0), (upper, -1)):
        score, variance, _ = at(theta)
        assert score == pytest.approx(sign * q * np.sqrt(c * variance), abs=1e-5)
    steepness = (at(estimate - 1e-6)[0] - at(estimate + 1e-6)[0]) / 2e-6
    assert se == pytest.approx(np.sqrt(c * at(estimate)[1]) / steepness, rel=1e-5)


@pytest.mark.filterwarnings("error")
def test_an_arm_with_no_events_has_one_limit_and_no_estimate():
    time, event, treated, w, _ = plain.random_trial(8)
    event &= ~treated
    result = results_of(one_trial(time, event, w), Simple(), treated, ["logrank"])["logrank"]
    estimate, _, lower, upper = (values[0] for values in result.estimates.values())
    assert result.failure[0] == 0 and np.isnan(estimate) and lower == -np.inf
    score, information = plain.score_at(time, event, treated, upper)
    assert score / np.sqrt(information) == pytest.approx(-1.959964)


def test_too_few_reruns_to_reject_give_the_whole_line():
    time, event, treated, w, z = plain.random_trial(9)
    tests = ["logrank_rerandomization", "rmst(tau=1,variance=rerandomization)"]
    for result in results_of(one_trial(time, event, w, [z], 18), Urn(), treated, tests).values():
        assert (result.estimates["lower"][0], result.estimates["upper"][0]) == (-np.inf, np.inf)
