"""A decision does not turn on the seed: the reruns go on, or it is too close to call."""

import math

import pandas as pd
import pytest
from support import REPORTED

from carsurv import analyze
from carsurv.analysis import plan, testing

pytestmark = pytest.mark.usefixtures("unmeasured", "few_futures")
BORDERLINE = pd.read_csv(REPORTED / "borderline.csv")
TRIAL = {"time": "time", "event": "event", "treatment": "treated", "control": 0}
TRIAL |= {"design": "minimization(p=0.8)", "strata": ["region", "stage", "frail"]}
LOOKS = {"entry": "entry", "looks": [21, 27.4], "planned_events": 400, "alternative": "less"}
SMALL = BORDERLINE.tail(150)


def monitored(**options):
    return analyze(BORDERLINE, **TRIAL | LOOKS | options, tests="logrank_design")


def small(test, **options):
    return analyze(SMALL, **TRIAL | options, tests=test)


def test_at_a_bound_the_seed_does_not_decide():
    """With 10,000 reruns these two fall on either side of it."""
    fixed = [monitored(seed=seed, resamples=10_000) for seed in (0, 1)]
    assert [each.looks["logrank_design"][1].crossed for each in fixed] == [False, True]
    assert all("is too close to call at look 2, at time 27.4" in str(each) for each in fixed)
    found = monitored(seed=0)
    first, second = found.looks["logrank_design"]
    assert first == fixed[0].looks["logrank_design"][0] and not first.too_close
    assert second.resamples == 1_000_000 and second.crossed
    assert second.statistic == found.tests["logrank_design"].statistic
    assert second.too_close and "after 1,000,000 reruns" in str(found)
    assert "estimated from 10,000 to 1,000,000 reruns" in found.methods


def test_more_reruns_settle_a_look_that_is_merely_near():
    [_, look] = monitored(planned_events=395).looks["logrank_design"]
    assert (look.resamples, look.crossed, look.too_close) == (100_000, True, False)


def test_a_futility_bound_is_a_bound_too():
    z = monitored(looks=[21]).looks["logrank_design"][0].statistic
    [look] = monitored(looks=[21], futility={"z": z}, resamples=10_000).looks["logrank_design"]
    assert look.too_close


@pytest.mark.parametrize(
    ("test", "most"),
    [
        ("logrank_design", 1_000_000),
        ("logrank_rerandomization", 1_000_000),
        ("maxcombo(variance=design)", 1_000_000),
        ("logrank_bootstrap", 100_000),
        ("rmst(tau=5,variance=rerandomization)", 100_000),
    ],
)
def test_a_pvalue_at_alpha_is_rerun_to_its_limit(test, most, monkeypatch):
    """With a tenth of the usual resamples and of their limit."""
    for module in (testing, plan):
        monkeypatch.setattr(module, "USUAL_RESAMPLES", 1000)
    monkeypatch.setattr(testing, "MOST_RESAMPLES", 100_000)
    most //= 10
    exact = small(test, resamples=most, alternative="less").tests[test]
    found = small(test, confidence=1 - 2 * exact.pvalue, alternative="less")
    result = found.tests[test]
    assert (result.pvalue, result.resamples, result.too_close) == (exact.pvalue, most, True)
    assert f"at {100 * exact.pvalue:.6g}% is too close to call, after {most:,}" in str(found)
    assert f"{most:,}" in found.methods and found.to_dict()["resamples"] == 1000


def test_a_clear_decision_takes_no_more_reruns():
    found = analyze(BORDERLINE, **TRIAL, tests=["logrank", "logrank_design"])
    assert [(each.resamples, each.too_close) for each in found.tests.values()] == [
        (None, False),
        (10_000, False),
    ]
    assert "close" not in str(found)


def test_with_several_arms_it_is_the_adjusted_pvalue_that_decides():
    data = BORDERLINE.assign(treated=BORDERLINE["treated"] * (1 + BORDERLINE.index % 2))
    options = TRIAL | {"design": "permuted_block(ratio=[2,1,1])", "tests": "logrank_design"}
    options |= {"resamples": 10_000, "multiplicity": "bonferroni"}
    results = analyze(data, **options).to_frame()
    first = results.iloc[results["pvalue"].argmax()]
    for alpha, is_close in ((first.pvalue, False), (first.adjusted_pvalue, True)):
        found = analyze(data, **options, confidence=1 - alpha).to_frame()
        assert found.loc[first.name, "too_close"] == is_close


def test_a_subgroups_interval_that_ends_at_one_is_rerun():
    def limit(**options):
        found = analyze(BORDERLINE, **TRIAL | options, tests="logrank", subgroups="frail")
        return found.subgroups.loc["frail", "0"], " ".join(found.notes)

    level, _ = limit(resamples=100_000)
    confidence = math.erf(abs(level.log_estimate / level.log_se) / math.sqrt(2))
    again, notes = limit(confidence=confidence)
    assert again.log_se == level.log_se and "100,000 for frail" in notes
    assert "In the subgroups by frail, whether" in notes
