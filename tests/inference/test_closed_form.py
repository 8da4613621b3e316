import numpy as np
import pandas as pd
import plain
import pytest
from hypothesis import given
from hypothesis import strategies as st
from lifelines import CoxPHFitter
from lifelines.statistics import logrank_test
from support import one_trial, results_of

from carsurv import PermutedBlock, Simple, Urn
from carsurv.inference.fits.cox import fit_cox, fit_with_treatment
from carsurv.inference.result import Failure
from carsurv.inference.testing.registry import TESTS

CLOSED = [name for name, test in TESTS.items() if not test.resamples]
seeds = st.integers(0, 10**6)


def statistics(time, event, treated, w, z, design=None, tests=CLOSED):
    found = results_of(one_trial(time, event, w, [z]), design or PermutedBlock(), treated, tests)
    return {name: result.statistic[0] for name, result in found.items()}


def test_a_hand_worked_trial_with_ties():
    # Deaths / at risk / treated at risk: 2/6/3 at time 1, 1/3/2 at time 3 and 1/2/1 at time 4.
    time, event, treated = [1, 1, 2, 3, 4, 5], [1, 1, 0, 1, 1, 0], [1, 0, 0, 1, 0, 1]
    score = (1 - 1) + (1 - 2 / 3) + (0 - 1 / 2)
    found = statistics(
        time, event, treated, np.zeros((6, 0)), [0] * 6, tests=["logrank", "score_model"]
    )
    assert found["logrank"] == pytest.approx(score / np.sqrt(2 / 4 * 4 / 5 + 2 / 9 + 1 / 4))
    assert found["score_model"] == pytest.approx(score / np.sqrt(2 / 4 + 2 / 9 + 1 / 4))


@given(
    seeds,
    st.integers(0, 7),
    st.booleans(),
    st.sampled_from([1, 3, 25]),
    st.sampled_from([PermutedBlock(), PermutedBlock(allocation="2/3"), Urn(), Simple()]),
)
def test_against_the_plain_formulas(seed, p, tied, strata, design):
    trial = plain.random_trial(seed, p=p, tied=tied, strata=strata)
    expected = plain.closed_form(*trial, design.allocation, design.nu)
    assert statistics(*trial, design, list(expected)) == pytest.approx(expected, abs=1e-6)


def test_against_lifelines():
    time, event, treated, w, z = plain.random_trial(1, n=300, p=3)
    frame = pd.DataFrame(w, columns=list("abc")).assign(treated=treated, time=time, event=event)
    theirs = CoxPHFitter().fit(
        frame, "time", "event", fit_options={"precision": 1e-12, "r_precision": 1e-15}
    )
    fit = fit_cox(np.column_stack([w, treated]).T[None], one_trial(time, event, w).risk_sets)
    np.testing.assert_allclose(fit.beta[0], theirs.params_, atol=1e-6)
    found = statistics(time, event, treated, w, z)
    assert found["wald_model"] == pytest.approx(theirs.summary.loc["treated", "z"], abs=1e-6)
    logrank = logrank_test(time[treated], time[~treated], event[treated], event[~treated])
    assert found["logrank"] ** 2 == pytest.approx(logrank.test_statistic)


@given(seeds, st.integers(-12, 12), st.integers(-(10**6), 10**6), st.booleans())
def test_units_origins_row_order_and_arm_names_do_not_matter(seed, exponent, origin, tied):
    time, event, treated, w, z = plain.random_trial(seed, tied=tied)
    order, unit = np.random.default_rng(seed).permutation(len(time)), 10.0**exponent
    changed = (each[order] for each in (time * unit, event, ~treated, (w + origin) * unit, 5 - z))
    mirrored = {name: -value for name, value in statistics(*changed).items()}
    assert mirrored == pytest.approx(statistics(time, event, treated, w, z), abs=1e-6)


@given(seeds, st.sampled_from([30, -1e3, 1e6]), st.sampled_from([np.argmin, np.argmax]))
def test_an_outlying_covariate(seed, outlier, where):
    time, event, _, w, _ = plain.random_trial(seed)
    w[where(time), 0] = outlier
    trial = one_trial(time, event, w)
    assert trial.fit("score").converged[0]
    np.testing.assert_allclose(
        trial.residuals("score")[0], plain.residuals(time, event, w), atol=1e-6
    )


@given(seeds)
def test_a_diverging_coefficient_gives_the_limit(seed):
    time, event, _, w, z = plain.random_trial(seed)
    event &= z > 0
    trial = one_trial(time, event, np.column_stack([w, z == 0]))
    # In the limit the group with no events leaves every risk set.
    expected = np.zeros(len(time))
    expected[z > 0] = plain.residuals(time[z > 0], event[z > 0], w[z > 0])
    np.testing.assert_allclose(trial.residuals("score")[0], expected, atol=1e-6)
    assert trial.fit("score").unbounded[0].tolist() == [False, False, True]


def test_collinear_and_constant_columns_change_nothing():
    time, event, treated, w, z = plain.random_trial(2)
    more = np.column_stack([w[:, 0], np.ones(80), w[:, 1], w @ [2, -3]])
    assert statistics(time, event, treated, more, z) == pytest.approx(
        statistics(time, event, treated, w, z), abs=1e-6
    )


@pytest.mark.parametrize(
    ("event", "treated", "test", "failure"),
    [
        ([0, 0, 0, 0], [0, 1, 0, 1], "logrank", Failure.NO_EVENTS),
        ([1, 1, 0, 1], [1, 1, 1, 1], "score_robust", Failure.ONE_ARM),
        ([0, 0, 0, 1], [0, 1, 0, 1], "logrank", Failure.NO_VARIANCE),
        ([1, 0, 1, 0], [1, 0, 1, 0], "wald_model", Failure.INFINITE_EFFECT),
    ],
)
def test_a_failure_has_a_reason_and_no_statistic(event, treated, test, failure):
    result = results_of(
        one_trial([1, 2, 3, 4], event, np.zeros((4, 0))), Simple(), treated, [test]
    )[test]
    assert result.failure[0] == failure and np.isnan(result.statistic[0])


@pytest.mark.parametrize("stratified", [False, True])
@given(seeds)
def test_treatment_alone_has_the_general_fit(stratified, seed):
    time, event, treated, w, z = plain.random_trial(seed)
    trial = one_trial(np.round(time, 1), event, w, z)
    sets, arms = trial.risk_sets_within(stratified), treated[None] > 0
    quick = fit_with_treatment(trial.covariates[:, :0], arms, sets)
    general = fit_cox(arms[:, None] * 1.0, sets)
    for name in ("beta", "information", "share"):
        np.testing.assert_allclose(getattr(quick, name), getattr(general, name), atol=1e-6)


def test_an_outlier_in_one_trial_changes_no_bit_of_its_neighbours_fit():
    """It sends all the lanes down the path that guards against overflow."""
    time, event, _, w, _ = plain.random_trial(3)
    sets = one_trial(time, event, w).copies(0, 2).risk_sets
    ordinary, wild = w.T.copy(), w.T.copy()
    wild[0, time.argmin()] = 1e9
    calm, beside = (fit_cox(np.array([ordinary, other]), sets) for other in (ordinary, wild))
    assert beside.converged.all() and (beside.beta[1] != calm.beta[1]).all()
    for mine, same in zip(calm, beside, strict=True):
        np.testing.assert_array_equal(mine[0], same[0])
