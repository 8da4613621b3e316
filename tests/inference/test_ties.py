"""Tied times pull no hazard ratio towards 1: no estimate, interval, margin, bound or true value."""

import numpy as np
import pandas as pd
import plain
import pytest
import yaml
from hypothesis import given, settings
from hypothesis import strategies as st
from lifelines import CoxPHFitter
from support import DATA, DEFAULTS, default_analysis, one_trial, results_of

import carsurv
from carsurv.inference.fits.two_groups import TwoGroups
from carsurv.inference.testing.registry import from_text
from carsurv.inference.trials import Comparison
from carsurv.randomization.coins import Simple

pytestmark = pytest.mark.usefixtures("unmeasured")
VISITS = pd.read_csv(DEFAULTS / "visits.csv")
STUDY = yaml.safe_load((DEFAULTS / "visits_margin.yaml").read_text())


def analysis(data=VISITS, **keys):
    return default_analysis(data, **keys)


def interval(result):
    return result.estimate, result.lower, result.upper


def with_changes(case=None, **study):
    cases, studies = {"c": STUDY["cases"]["c"] | (case or {})}, STUDY["studies"]["s"] | study
    return STUDY | {"cases": cases, "studies": {"s": studies}, "theory_patients": 200_000}


@pytest.mark.parametrize(
    "row", [*pd.read_csv(DATA / "ties.csv").itertuples()], ids=lambda r: r.file
)
def test_the_reference_values(row):
    data = pd.read_csv(DATA / row.file).rename(columns={"months": "time", "died": "event"})
    control = 0 if "visits" in row.file else "placebo"
    found = analysis(data, control=control, tests=["logrank", "logrank(margin=1.3)", "cox"])
    logrank, at_margin, cox = found.tests.values()
    numbers = logrank.statistic, at_margin.statistic, *interval(logrank), cox.estimate
    assert numbers == pytest.approx(row[2:], abs=1e-6)
    assert found.hazard_ratios["cox"].estimate == cox.estimate
    assert interval(at_margin) == pytest.approx(interval(logrank))


def test_a_time_worked_by_hand():
    """Two of four die, both treated. At a ratio of 2, μ is 4/6 and then (8/3) / (8/3 + 5/3)."""
    trial = one_trial([1, 1, 2, 2], [1, 1, 0, 0], np.empty((4, 0)))
    found = TwoGroups.of(trial.risk_sets, np.array([[1, 1, 0, 0]], bool)).score(np.log([2]))
    assert found.value[0] == pytest.approx(2 - 2 / 3 - 8 / 13)
    assert found.variance[0] == pytest.approx(2 / 3 * (2 / 9 + 40 / 169))


@pytest.mark.parametrize("theta", [-3, 0.4, 3])
def test_a_time_at_which_everyone_dies_tells_nothing(theta):
    trial = one_trial([1] * 5, [1] * 5, np.empty((5, 0)))
    table, thetas = (
        TwoGroups.of(trial.risk_sets, np.array([[1, 1, 0, 0, 0]], bool)),
        np.array([theta]),
    )
    found = table.score(thetas)
    assert [*found.value, *found.variance, *table.contributions(thetas)[0]] == pytest.approx(
        [0] * 7
    )


@given(st.integers(0, 10**6), st.booleans(), st.booleans(), st.floats(-3, 3))
def test_the_score_against_its_formula(seed, tied, stratified, theta):
    time, event, treated, w, z = plain.random_trial(seed, tied=tied)
    sets, thetas = one_trial(time, event, w, [z]).risk_sets_within(stratified), np.array([theta])
    score, variance, phi = plain.tied_score(time, event, treated, theta, z * stratified)
    table = TwoGroups.of(sets, treated[None])
    found = table.score(thetas)
    assert (found.value[0], found.variance[0]) == pytest.approx((score, variance), abs=1e-9)
    assert table.contributions(thetas)[0] == pytest.approx(phi, abs=1e-9)
    weights = np.exp(0.1 * w[:, 0])
    at_zero = weights @ plain.tied_score(time, event, treated, 0, z * stratified)[2]
    [root] = table.weighted_root(weights[None], np.array([at_zero]), np.array([0.3]))
    assert not np.isnan(root)
    if np.isfinite(root):
        at_root = plain.tied_score(time, event, treated, root, z * stratified)[2]
        assert weights @ at_root == pytest.approx(0, abs=1e-6)
    if not tied:
        cox = plain.score_at(time, event, treated, theta, z * stratified)
        assert (score, variance) == pytest.approx(cox, abs=1e-9)


@settings(max_examples=8)
@given(st.integers(0, 10**6), st.booleans())
def test_efrons_fit_is_that_of_lifelines(seed, stratified):
    time, event, treated, w, z = plain.random_trial(seed, tied=True)
    frame = pd.DataFrame(w).assign(time=time, event=event, treated=treated, z=z * stratified)
    fitted = CoxPHFitter().fit(frame.rename(columns=str), "time", "event", strata="z")
    text = f"cox(covariates=true,{stratified=})"
    found = results_of(one_trial(time, event, w, [z]), Simple(), treated, [text])[text].estimates
    expected = fitted.params_["treated"], fitted.standard_errors_["treated"]
    assert (found["estimate"][0], found["se"][0]) == pytest.approx(expected, abs=1e-4)


def test_efrons_fit_beside_an_infinite_coefficient_is_that_without_those_patients():
    time, event, treated, w, _ = plain.random_trial(5, tied=True)
    is_spared = ~event & (np.arange(len(time)) % 2 == 0)
    trial = one_trial(time, event, np.column_stack([is_spared, w]))
    found = results_of(trial, Simple(), treated, ["wald_model"])["wald_model"]
    theta, variance, _ = plain.wald(*(each[~is_spared] for each in (time, event, treated, w)))
    assert found.statistic[0] == pytest.approx(theta / variance**0.5, abs=1e-6)


def test_a_cox_fit_does_not_depend_on_its_batch():
    time, event, treated, w, z = plain.random_trial(2, tied=True)
    trial, arms = one_trial(time, event, w, [z]), np.array([treated, z == 1, w[:, 0] > z])
    model = from_text("cox(covariates=true)").statistic
    together = model.fit(Comparison(trial.copies(0, 3), Simple(), arms)).theta
    alone = [model.fit(Comparison(trial, Simple(), each[None])).theta[0] for each in arms]
    assert together.tolist() == alone


def test_ties_govern_every_cox_model_and_no_log_rank_test():
    keys = {"tests": ["logrank", "cox", "wald_model", "cox(ties=efron)"], "subgroups": "half"}
    data = VISITS.assign(half=np.arange(len(VISITS)) % 2)
    efron, breslow = analysis(data, **keys), analysis(data, plan=keys | {"ties": "breslow"})
    for found, ratio in ((efron, 0.421), (breslow, 0.493)):
        ratios = [found.tests[name].estimate for name in ("cox", "wald_model")]
        ratios += [found.hazard_ratios["cox"].estimate, found.subgroups["estimate"].iloc[0]]
        assert ratios == pytest.approx([ratio] * 4, abs=5e-4)
    assert efron.tests["logrank"] == breslow.tests["logrank"]
    assert breslow.tests["cox(ties=efron)"] == efron.tests["cox"]


@pytest.mark.parametrize(
    "test", ["logrank", "logrank(adjusted=true)", "logrank(margin=1.3)", "cox"]
)
def test_a_looks_ratios_are_on_the_scale_of_the_estimate(test):
    """A bound that is put at the trial's own z must be shown as about its own estimate."""
    data = VISITS.assign(entry=0, x=np.arange(len(VISITS)) % 7)
    keys = {"tests": test, "covariates": "x", "entry": "entry", "alternative": "less"}
    found = analysis(data, **keys, looks=[99], planned_events=int(data["event"].sum()))
    [look], result = found.looks[test], found.tests[test]
    null = np.log(result.margin or 1)
    at_own_z = null + (np.log(look.bound_hazard_ratio) - null) * -look.statistic / look.bound
    assert np.exp(at_own_z) == pytest.approx(result.estimate, abs=0.025)
    assert look.hazard_ratio == pytest.approx(result.estimate)
    assert interval(found.after_stopping[test]) == pytest.approx(interval(result), rel=1e-4)


def test_a_futility_rule_goes_by_that_scale():
    """Breslow's estimate is 0.49."""
    keys = {"tests": "logrank", "entry": "entry", "looks": [99], "planned_events": 50_000}
    keys |= {"alternative": "greater", "futility": "hazard_ratio=0.45"}
    assert analysis(VISITS.assign(entry=0), **keys).looks["logrank"][0].futile


def test_robincar2s_estimate_is_withheld_where_ties_bias_it():
    data, keys = VISITS.assign(x=np.arange(len(VISITS)) % 7, entry=0), {"covariates": "x"}
    keys["default_tests"] = True
    ours, asked = analysis(data, **keys), analysis(data, **keys, ties="breslow")
    test, ratio = ours.tests["logrank_adjusted"], ours.hazard_ratios["adjusted"]
    assert np.isnan([*interval(test), *interval(ratio)]).all()
    assert "ties=" in test.estimate_failure and "ties=" in ratio.failure
    assert asked.tests["logrank_adjusted"].statistic == test.statistic
    assert asked.hazard_ratios["adjusted"].estimate == pytest.approx(0.49, abs=0.01)
    monitored = analysis(data, **keys, entry="entry", looks=[99], planned_events=100)
    assert np.isnan(monitored.after_stopping["logrank_adjusted"].estimate)


def test_a_treatment_at_its_margin_has_a_type_i_error_near_the_level():
    found = carsurv.run_study(with_changes(replicates=4000))
    assert found["measure"].tolist() == ["type I error"] * 2
    assert (abs(found["truth"] - 1.3) < 4 * found["truth_mcse"] + 0.001).all()
    assert abs(found["rate"][0] - 0.025) < 3 * found["mcse"][0]


@pytest.mark.parametrize("allocation", ["1:1", "2:1"])
def test_intervals_cover_the_ratio_that_generated_the_visits(allocation):
    study = with_changes(n=150, hazard_ratio=0.55, tests=["logrank", "cox"], replicates=3000)
    study["designs"] = {"s": {"method": "simple", "allocation": allocation}}
    replicates = carsurv.simulate(study, progress=False, cores=1).replicates
    for test in ("logrank", "cox"):
        lower, upper = (np.exp(replicates[f"{test}_{end}"]) for end in ("lower", "upper"))
        assert 0.94 < ((lower < 0.55) & (upper > 0.55)).mean() < 0.97


def test_no_true_value_shares_its_estimators_bias():
    case = {"covariates": {"x": "normal(0, 1)"}, "working_model": "x"}
    case["event_time"] = "3 * ceil(exponential(rate=log(2)/4 * exp(theta*treated + x)) / 3)"
    study = with_changes(case, tests="wald_model", ties="breslow", hazard_ratio=0.55, replicates=50)
    [found] = carsurv.simulate(study, progress=False, cores=1).estimates.itertuples()
    assert abs(found.truth - np.log(0.55)) < 4 * found.truth_mcse
    assert found.bias > 0.1
