"""The cumulative incidence and Gray's test, against R and against their definitions."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from support import DATA, one_trial, results_of

from carsurv.analysis.by_arm import SurvivalCurve
from carsurv.inference.result import Failure
from carsurv.inference.statistics.competing import Gray, Incidence
from carsurv.inference.trials import Comparison
from carsurv.randomization.coins import Simple

TRIAL = pd.read_csv(DATA / "competing.csv")
EXPECTED = pd.read_csv(DATA / "competing_expected.csv")


def trials_of(time, status, strata=None):
    status, factors = np.asarray(status), [] if strata is None else [strata]
    trials = one_trial(time, status == 1, np.empty((len(status), 0)), factors, resamples=999)
    return replace(trials, competing=status[None] == 2)


def of_reference(*tests):
    status = TRIAL["outcome"].map({"censored": 0, "relapse": 1, "death": 2})
    trials = trials_of(TRIAL["months"], status, TRIAL["stage"] == "II")
    return results_of(trials, Simple(), TRIAL["arm"] == "drug", tests)


def plain_incidence(time, status, horizon, weights):
    free, incidence = 1.0, 0.0
    for t in np.unique(time[time <= horizon]):
        at_risk = weights[time >= t].sum()
        incidence += free * weights[(time == t) & (status == 1)].sum() / at_risk
        free *= 1 - weights[(time == t) & (status > 0)].sum() / at_risk
    return incidence


def random_trial(seed, n):
    rng = np.random.default_rng(seed)
    time, status = rng.integers(1, 12, n) * 1.0, rng.choice(3, n, p=[0.3, 0.4, 0.3])
    return time, status, np.arange(n) % 3 == 0


def test_gray_matches_cmprsk():
    found = of_reference("gray", "gray(stratified=true)")
    expected = EXPECTED.set_index("quantity")["value"]
    assert found["gray"].statistic == pytest.approx(-np.sqrt(expected["gray_chi_square"]), abs=1e-7)
    stratified = found["gray(stratified=true)"].statistic ** 2
    assert stratified == pytest.approx(expected["gray_chi_square_stratified"], abs=1e-7)


@pytest.mark.parametrize("time", [12, 24])
def test_the_incidence_difference_matches_survfit(time):
    rows = EXPECTED[EXPECTED["time"] == time].set_index(["quantity", "arm"])["value"]
    [found] = of_reference(f"incidence(time={time})").values()
    difference = rows["incidence", "treated"] - rows["incidence", "control"]
    error = np.hypot(*rows["incidence_se"])
    assert found.estimates["estimate"] == pytest.approx(difference, abs=1e-7)
    assert found.estimates["se"] == pytest.approx(error, abs=1e-7)
    assert found.statistic == pytest.approx(difference / error, abs=1e-5)


def test_a_margin_moves_the_incidence_test_and_not_its_interval():
    plain, moved = of_reference("incidence(time=24)", "incidence(time=24,margin=0.1)").values()
    estimate, error = plain.estimates["estimate"], plain.estimates["se"]
    assert moved.statistic == pytest.approx((estimate - 0.1) / error)
    assert moved.estimates["upper"] == pytest.approx(plain.estimates["upper"])


def test_rerandomization_agrees_with_the_usual_tests_under_a_fair_coin():
    names = "gray", "incidence(time=24)"
    exact = "gray(variance=rerandomization)", "incidence(time=24,variance=rerandomization)"
    found = of_reference(*names, *exact)
    for usual, rerun in zip(names, exact, strict=True):
        assert found[rerun].pvalue("less") == pytest.approx(found[usual].pvalue("less"), abs=0.015)


@given(st.integers(0, 10_000), st.integers(6, 30), st.sampled_from([2.5, 6, 11]))
@settings(max_examples=40, derandomize=True, deadline=None)
def test_contributions_are_the_slopes_of_the_incidence_in_each_patients_weight(seed, n, horizon):
    time, status, treated = random_trial(seed, n)
    comparison = Comparison(trials_of(time, status), Simple(), treated[None])
    curves = Incidence(time=horizon).curves(comparison)
    for arm in (0, 1):
        own = time[treated == arm], status[treated == arm]
        ones = np.ones(len(own[0]))
        incidence = plain_incidence(*own, horizon, ones)
        moved = [plain_incidence(*own, horizon, ones + 1e-7 * row) for row in np.diag(ones)]
        slopes = (np.array(moved) - incidence) / 1e-7
        assert 1 - curves.value[0, arm] == pytest.approx(incidence)
        assert -curves.contributions[0, treated == arm] == pytest.approx(slopes, abs=1e-6)

        curve = SurvivalCurve.with_competing(own[0], own[1] == 1, own[1] == 2, 0.95, "log")
        row = curve.row_at(horizon)
        assert (row is not None) == curves.reached[0, arm]
        if row is not None:
            assert 1 - curve.survival[row] == pytest.approx(incidence)
            assert np.nan_to_num(curve.se[row]) == pytest.approx(np.linalg.norm(slopes), abs=1e-6)


def test_with_no_competing_event_the_incidence_test_is_the_milestone_test():
    time, status, treated = random_trial(1, 90)
    tests = "incidence(time=6)", "milestone(time=6)"
    incidence, milestone = results_of(
        trials_of(time, status % 2), Simple(), treated, tests
    ).values()
    assert incidence.statistic == pytest.approx(milestone.statistic)
    assert incidence.estimates["estimate"] == pytest.approx(-milestone.estimates["estimate"])


def test_an_arm_that_ends_in_a_competing_event_is_known_for_ever():
    treated, time = [0, 0, 0, 1, 1, 1], [1, 2, 3, 1, 2, 9]
    for last, failure in ((2, Failure.NONE), (0, Failure.PAST_FOLLOW_UP)):
        trials = trials_of(time, [1, 1, last, 1, 2, 0])
        [found] = results_of(trials, Simple(), treated, ["incidence(time=5)"]).values()
        assert found.failure[0] == failure


@pytest.mark.parametrize("test", ["gray", "gray(stratified=true)", "incidence(time=6)"])
def test_patients_outside_the_analysis_change_nothing(test):
    time, status, treated = random_trial(2, 120)
    strata, kept = np.arange(120) % 2, np.arange(120) % 5 > 0
    masked = trials_of(time, status, strata).restricted_to(kept[None])
    alone = trials_of(time[kept], status[kept], strata[kept])
    found = results_of(masked, Simple(), treated & kept, [test])[test].statistic
    assert found == pytest.approx(
        results_of(alone, Simple(), treated[kept], [test])[test].statistic
    )


def test_grays_contributions_have_its_variance_in_a_large_trial():
    rng = np.random.default_rng(3)
    latent = rng.exponential([[3], [1], [1.5]], (3, 20_000))
    trials = trials_of(latent.min(axis=0), latent.argmin(axis=0))
    comparison = Comparison(trials, Simple(), rng.random((1, 20_000)) < 2 / 3)
    squares = np.square(Gray().contributions(comparison)).sum()
    assert squares == pytest.approx(Gray().score(comparison).variance[0], rel=0.03)
