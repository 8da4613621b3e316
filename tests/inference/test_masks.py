"""A patient outside the analysis changes nothing, whatever their data."""

import numpy as np
import plain
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from lifelines.statistics import logrank_test
from support import one_trial, results_of

from carsurv import Minimization, PermutedBlock, Simple, Urn
from carsurv.inference.result import Failure
from carsurv.inference.testing.registry import TESTS, from_text
from carsurv.inference.testing.running import run_tests
from carsurv.inference.trials import compare

CALLS = [
    f"{call}variance={variance})"
    for call in ("modest(t_star=2,stratified=true,", "maxcombo(", "rmst(tau=1,", "cox(")
    for variance in ("usual", "design", "rerandomization")
]
CALLS += [f"{call}adjusted=true)" for call in ("logrank(", "maxcombo(", "rmst(tau=1,margin=-0.1,")]
CALLS += ["logrank(flexible=true)", "maxcombo(flexible=true)"]
EVERY = {text: from_text(text).with_estimates() for text in (*TESTS, *CALLS)}


@settings(max_examples=40)
@given(
    st.integers(0, 10**6),
    st.booleans(),
    st.sampled_from([2, 30]),
    st.sampled_from([PermutedBlock(allocation="2/3"), Minimization(), Urn(), Simple()]),
    st.sampled_from([0, 1e12, np.inf, np.nan]),
)
def test_a_mask_gives_what_leaving_out_gives(seed, tied, strata, design, rubbish):
    time, event, treated, w, z = plain.random_trial(seed, n=120, tied=tied, strata=strata)
    kept = np.random.default_rng(seed + 1).random(120) < 0.6
    small = one_trial(time[kept], event[kept], w[kept], [z[kept]], resamples=19)
    expected = results_of(small, design, treated[kept], EVERY)

    whole = one_trial(np.where(kept, time, rubbish), event, w, [z], resamples=19)
    whole.covariates[..., ~kept] = rubbish
    comparison = compare(whole.restricted_to(kept[None]), design, treated[None].view(np.uint8))
    for name, found in run_tests([(comparison, EVERY)])[0].items():
        assert found.failure == expected[name].failure
        np.testing.assert_allclose(found.statistic, expected[name].statistic, atol=1e-6)
        np.testing.assert_allclose(found.pvalue("less"), expected[name].pvalue("less"), atol=1e-6)
        for key, values in found.estimates.items():
            np.testing.assert_allclose(values, expected[name].estimates[key], atol=1e-6)


@pytest.mark.filterwarnings("error")
def test_nobody_in_the_analysis_is_a_failure():
    time, event, treated, w, z = plain.random_trial(1)
    trials = one_trial(time, event, w, [z], resamples=19).restricted_to(np.zeros((1, 80), bool))
    [found] = run_tests([(compare(trials, PermutedBlock(), treated[None].view(np.uint8)), EVERY)])
    assert {result.failure[0] for result in found.values()} == {Failure.NO_EVENTS}


def test_each_of_three_arms_against_the_control():
    class OneOneTwo(Simple):
        def for_pair(self, arm):
            return Simple(allocation=arm / (arm + 1))

    time, event, _, w, _ = plain.random_trial(2, n=200)
    arms = np.random.default_rng(3).choice(np.uint8([0, 1, 2, 2]), 200)
    for arm, pi in ((1, 1 / 2), (2, 2 / 3)):
        comparison = compare(one_trial(time, event, w), OneOneTwo(), arms[None], arm)
        [found] = run_tests([(comparison, {"logrank": TESTS["logrank"]})])
        a, b = arms == 0, arms == arm
        expected = logrank_test(time[a], time[b], event[a], event[b]).test_statistic
        assert found["logrank"].statistic[0] ** 2 == pytest.approx(expected)
        assert comparison.pi == pi and comparison.trials.sizes[0] == (a | b).sum()
