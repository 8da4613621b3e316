"""Statistics at a hypothesized effect other than none."""

import numpy as np
import pandas as pd
import plain
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats
from support import DATA, one_trial

from carsurv import PermutedBlock, Simple
from carsurv.inference.testing.registry import from_text
from carsurv.inference.testing.running import run_tests
from carsurv.inference.trials import Comparison

CALLS = ["logrank", "logrank(stratified=true)", "cox", "cox(covariates=true)"]
CALLS += ["rmst(tau=3)", "milestone(time=3)"]


def result_of(text, comparison):
    return run_tests([(comparison, {text: from_text(text).with_estimates()})])[0][text]


def random_comparison(seed, tied=False, design=None):
    time, event, treated, w, z = plain.random_trial(seed, tied=tied)
    time = time if tied else 6 * time  # The tied times are in sixths.
    return Comparison(one_trial(time, event, w, [z], 99), design or Simple(), treated[None])


@pytest.mark.parametrize("row", [*pd.read_csv(DATA / "at_an_effect.csv").itertuples()])
def test_the_score_and_wald_tests_at_a_hazard_ratio_are_those_of_r(row):
    data = pd.read_csv(DATA / row.file)
    factors = [pd.factorize(data[name])[0] for name in ("stage", "region")]
    trials = one_trial(data["months"], data["died"], np.empty((len(data), 0)), factors)
    comparison = Comparison(trials, Simple(), (data["arm"] != "placebo").to_numpy()[None])
    supposed = comparison.supposing(np.log(row.null_hazard_ratio))
    logrank = f"logrank(stratified={row.stratified})"
    wald = result_of(f"cox(stratified={row.stratified},ties=breslow)", supposed)
    assert wald.statistic[0] == pytest.approx(row.wald, abs=1e-7)
    if row.file != "tied.csv":  # R's score is Breslow's.
        phi = from_text(logrank).statistic.contributions(supposed)
        found = (
            result_of(logrank, supposed).statistic[0],
            phi.sum(),
            phi.sum() / np.linalg.norm(phi),
        )
        expected = row.statistic_tie_scaled, row.U, row.statistic_robust
        assert found == pytest.approx(expected, abs=1e-7)


@settings(max_examples=30)
@given(st.integers(0, 10**6), st.booleans(), st.sampled_from(CALLS))
def test_an_interval_ends_where_its_test_begins_to_reject(seed, tied, text):
    comparison = random_comparison(seed, tied)
    found = result_of(text, comparison).estimates
    ends = [result_of(text, comparison.supposing(found[end])) for end in ("lower", "upper")]
    middle = result_of(text, comparison.supposing(found["estimate"]))
    assert [abs(each.statistic[0]) for each in ends] == pytest.approx([stats.norm.ppf(0.975)] * 2)
    assert ends[0].statistic[0] * ends[1].statistic[0] < 0
    assert middle.statistic[0] == pytest.approx(0, abs=1e-6)
    assert middle.estimates["estimate"] == pytest.approx(found["estimate"])


@pytest.mark.parametrize("text", [*CALLS, "logrank_design", "logrank_adjusted"])
def test_an_effect_of_0_is_no_effect(text):
    comparison = random_comparison(3, tied=True, design=PermutedBlock())
    expected = result_of(text, comparison).statistic
    assert result_of(text, comparison.supposing(0)).statistic == pytest.approx(expected)


@pytest.mark.parametrize("text", ["maxcombo", "logrank_rerandomization", "logrank_calibrated"])
def test_a_test_of_no_effect_alone_refuses_another(text):
    with pytest.raises(ValueError, match="can test only for no effect"):
        result_of(text, random_comparison(3).supposing(0.2))
