"""Imputing those who left early, against lifelines, closed forms and trials run one by one."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from lifelines import CoxPHFitter
from scipy import stats
from support import one_trial

import carsurv
from carsurv.inference import imputation
from carsurv.inference.imputation import Imputations, rubin_interval, rubin_statistic
from carsurv.inference.testing.registry import from_text
from carsurv.inference.testing.running import run_tests
from carsurv.inference.trials import Comparison
from carsurv.numerics.streams import Stream


def trial(n, seed=0, stay=30.0):
    """The hazard is 0.05 exp(x + stage / 2) on control, and half of that on treatment."""
    rng = np.random.default_rng(seed)
    x, stage, treated = rng.normal(size=n), rng.integers(3, size=n), rng.random(n) < 0.5
    hazard = 0.05 * np.exp(x + stage / 2) / (1 + treated)
    time, leaves, ends = rng.exponential([1 / hazard, np.full(n, stay), np.full(n, 15.0)])
    seen = np.min([time, leaves, ends + 3], axis=0)
    trials = one_trial(seen, seen == time, x[:, None], [stage], resamples=50)
    return (
        Comparison(trials, carsurv.Minimization(), treated[None]),
        seen == leaves,
        ends + 3,
        hazard,
    )


def imputed(comparison, left, ends, text="logrank(adjusted=true)", count=20):
    return Imputations(comparison, from_text(text), left, ends, Stream.named("test"), count)


def test_the_model_is_the_cox_fit_of_the_sample(monkeypatch):
    monkeypatch.setattr(imputation, "_RIDGE", 0)
    comparison, *_ = trial(200)
    [time], [event], [columns] = (
        getattr(comparison.trials, k) for k in ("time", "event", "covariates")
    )
    sample = np.random.default_rng(0).integers(200, size=200)
    [risk], [steps] = imputation._fitted(time, event, columns, sample[None])
    table = pd.DataFrame({"t": time, "d": event, "x": columns[0]}).iloc[sample]
    beta = CoxPHFitter().fit(table.reset_index(drop=True), "t", "d").params_["x"]
    assert risk == pytest.approx(np.exp(beta * columns[0]), rel=1e-4)
    for day, step in zip(np.unique(time[event]), steps, strict=True):
        at_risk, died = risk[sample][table.t >= day], risk[sample][(table.t == day) & table.d]
        efron = sum(1 / (at_risk.sum() - k * died.mean()) for k in range(len(died)))
        assert step == pytest.approx(efron)


@pytest.mark.parametrize("delta", [0.3, 1, 4])
def test_those_who_left_have_their_own_hazard_times_delta_if_treated(delta):
    comparison, left, ends, hazard = trial(12_000)
    [treated], [time] = comparison.treated, comparison.trials.time
    _, event, _ = imputed(comparison, left, ends).outcomes(delta)
    chance = -np.expm1(-hazard * delta**treated * (ends - time))[left]
    for group in np.unique(groups := (2 * treated + (hazard > 0.06))[left]):
        own = groups == group
        assert event[:, own].mean() == pytest.approx(chance[own].mean(), abs=0.025)


def test_an_unknown_end_is_drawn_from_those_of_the_patients_who_stayed():
    comparison, left, ends, _ = trial(12_000)
    known, drawn = (imputed(comparison, left, e).outcomes(1)[1] for e in (ends, ends * np.nan))
    assert drawn.mean() == pytest.approx(known.mean(), abs=0.02)


@given(st.integers(0, 999), st.floats(0.1, 10), st.booleans())
@settings(max_examples=15)
def test_a_higher_delta_only_hastens_the_events_of_the_treated(seed, delta, is_tied):
    comparison, left, ends, _ = trial(60, seed)
    if is_tied:
        tied = replace(comparison.trials, time=np.ceil(comparison.trials.time))
        comparison, ends = replace(comparison, trials=tied), np.ceil(ends)
    found, time = imputed(comparison, left, ends, count=5), comparison.trials.time[0, left]
    (late, event, _), (early, _, _) = found.outcomes(delta), found.outcomes(2 * delta)
    assert (early <= late).all() and (early == late)[:, ~comparison.treated[0, left]].all()
    assert (late <= ends[left]).all() and (late >= time).all() and (late > time)[event].all()


@pytest.mark.parametrize(
    "text",
    [
        *("logrank(flexible=true)", "logrank_design", "logrank(margin=1.2,variance=design)"),
        *("cox(stratified=true)", "rmst(tau=8,adjusted=true)", "logrank_adjusted"),
    ],
)
def test_the_batch_is_rubins_rules_on_each_completed_trial(text, monkeypatch):
    monkeypatch.setattr(imputation, "_VALUES_IN_BATCH", 500)
    comparison, left, ends, _ = trial(150)
    found, test, results = imputed(comparison, left, ends, text, 7), from_text(text), []
    for own_time, own_event, _ in zip(*found.outcomes(2), strict=True):
        time, event = comparison.trials.time.copy(), comparison.trials.event.copy()
        time[0, left], event[0, left] = own_time, own_event
        completed = replace(comparison, trials=replace(comparison.trials, time=time, event=event))
        [result] = run_tests([(completed, {"": test.with_estimates()})])[0].values()
        results.append([result.statistic[0], result.variance[0], result.estimates["estimate"][0]])
    z, variance, estimate = np.transpose(results)
    between = (1 + 1 / 7) * np.var(z * variance**0.5, ddof=1)
    t = np.mean(z * variance**0.5) / np.sqrt(variance.mean() + between)
    tail = stats.t.cdf(t, 6 * (1 + variance.mean() / between) ** 2)
    combined = found.combined(2, test, 0.05)
    assert stats.norm.cdf(combined.statistic) == pytest.approx(tail)
    assert combined.estimate == pytest.approx(estimate.mean()) and combined.failed == 0


def test_rubins_rules_by_hand():
    """The within variance is 1 and the between 4/3 × 1, with 2 × (7/4)² degrees of freedom."""
    values, q = np.array([1.0, 2, 3]), stats.norm.ppf(0.95)
    t, error = stats.t(2 * (7 / 4) ** 2), (7 / 3) ** 0.5
    assert stats.norm.sf(rubin_statistic(values, np.ones(3))) == pytest.approx(t.sf(2 / error))
    found = rubin_interval({"estimate": values, "lower": values - q, "upper": values + q}, 0.1)
    assert found == pytest.approx((2, *(2 + error * t.ppf([0.05, 0.95]))))


def test_a_competing_event_is_imputed_too():
    """One trial's share has a standard deviation of about 0.016."""
    shares = []
    for seed in range(10):
        comparison, left, ends, _ = trial(4000, seed)
        event = comparison.trials.event
        competing = event & (np.random.default_rng(seed + 1).random(event.shape) < 0.4)
        split = replace(comparison.trials, event=event & ~competing, competing=competing)
        _, event, competing = imputed(replace(comparison, trials=split), left, ends).outcomes(1)
        assert not (event & competing).any()
        shares.append(competing.sum() / (event | competing).sum())
    assert np.mean(shares) == pytest.approx(0.4, abs=0.02)
