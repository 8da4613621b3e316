from itertools import product
from typing import Literal

import numpy as np
import plain
import pytest
from support import one_trial

from carsurv import Minimization, PermutedBlock, Simple
from carsurv.inference.result import Failure, Validity
from carsurv.inference.statistics.logrank import LogRank
from carsurv.inference.statistics.statistic import Numerator, Statistic
from carsurv.inference.testing.registry import TESTS, VARIANCES, make_test
from carsurv.inference.testing.running import run_tests
from carsurv.inference.testing.test import Test
from carsurv.inference.trials import Comparison
from carsurv.inference.variances.variance import Variance


class EventExcess(Statistic):
    """A new statistic that says no more than it must."""

    method: Literal["event_excess"] = "event_excess"

    def score(self, comparison):
        terms = comparison.trials.event * (comparison.treated - comparison.pi)
        value = terms.sum(axis=1)
        return Numerator(value, np.square(terms).sum(axis=1))

    def usual_validity(self, design):
        return Validity.OF_PLUGIN

    @property
    def nanoseconds(self):
        return 2


def test_a_new_statistic_runs_and_gets_no_limit():
    time, event, treated, w, _ = plain.random_trial(1)
    test, trials = Test(statistic=EventExcess()), one_trial(time, event, w)
    arms = [treated, np.ones_like(treated)]
    found, one_arm = run_tests([(Comparison(trials, Simple(), a[None]), {"t": test}) for a in arms])
    excess = event[treated].sum() - event.sum() / 2
    assert found["t"].statistic[0] == pytest.approx(excess / np.sqrt(event.sum() / 4))
    assert one_arm["t"].failure[0] == Failure.ONE_ARM and not test.with_estimates().estimates
    assert test.limit is None and test.validity(Simple()) is Validity.OF_PLUGIN


def test_validity_and_cost_cannot_be_left_out():
    class Silent(Statistic):
        def score(self, comparison): ...

    class Quiet(Variance):
        def standardize(self, request, resampled): ...

    with pytest.raises(TypeError, match=r"nanoseconds.*usual_validity"):
        Silent(method="silent")
    with pytest.raises(TypeError, match="validity"):
        Quiet()


@pytest.mark.parametrize(
    ("statistic", "variance"),
    [
        *product(
            [EventExcess(), LogRank(stratified=True)],
            ["bootstrap", "calibrated", "calibrated_by_arm", "model"],
        ),
        (EventExcess(), "design"),
    ],
)
def test_a_pair_that_does_not_work_is_refused_by_name(statistic, variance):
    with pytest.raises(
        ValueError, match=f"{variance} does not work with method: {statistic.method}"
    ):
        Test(statistic=statistic, variance=VARIANCES[variance])


def test_settings_give_the_test_back():
    for test in TESTS.values():
        again = make_test(test.settings())
        assert (again.statistic, again.variance) == (test.statistic, test.variance)
    assert len({str(test.settings()) for test in TESTS.values()}) == 17


def test_the_limits_are_those_of_the_paper():
    without = {name for name, test in TESTS.items() if test.limit is None}
    assert without == {"logrank_stratified", "logrank_adjusted", "logrank_adjusted_stratified"}
    assert TESTS["wald_model"].limit == TESTS["score_model"].limit == ("score", "information")
    assert TESTS["logrank"].limit == ("logrank", "fair_coin")
    assert TESTS["score_bootstrap"].limit == ("score", "design")


@pytest.mark.parametrize(
    ("test", "design", "words"),
    [
        ("logrank", Simple(), "valid"),
        ("logrank", PermutedBlock(), "conservative: ignores the design"),
        ("score_robust", Minimization(), "conservative if the model is wrong"),
        ("wald_model", Simple(), "valid only if the model is right"),
        ("score_calibrated_by_arm", PermutedBlock(), "valid: calibrated with ν = 0"),
        (
            "score_calibrated",
            Minimization(),
            "valid only if the model is right: the design has no ν",
        ),
        ("logrank_design", Minimization(), "valid: re-runs the design"),
        ("logrank_stratified", Minimization(), "valid"),
    ],
)
def test_validity(test, design, words):
    assert TESTS[test].validity(design).words(design) == words
