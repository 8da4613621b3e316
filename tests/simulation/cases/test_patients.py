import numpy as np
import pytest
from scipy import stats
from support import patients_of

from carsurv import Simple
from carsurv.inference.result import Failure
from carsurv.simulation.cases.patients import Look, cut, follow_up, planned_looks


def draw(text, **covariates):
    return patients_of(40_000, covariates=covariates | {"x": text}).covariate("x")[0]


def piecewise_cdf(t):
    return stats.expon.cdf(0.5 * np.minimum(t, 1) + 2 * np.maximum(t - 3, 0))


@pytest.mark.parametrize(
    ("text", "cdf"),
    [
        ("uniform(2, 5)", stats.uniform(2, 3).cdf),
        ("normal(1, 3)", stats.norm(1, 3).cdf),
        ("lognormal(1, 0.5)", stats.lognorm(0.5, scale=np.e).cdf),
        ("exponential(rate=4)", stats.expon(scale=1 / 4).cdf),
        ("exponential(mean=4)", stats.expon(scale=4).cdf),
        ("weibull(shape=1.5, scale=7)", stats.weibull_min(1.5, scale=7).cdf),
        ("gamma(shape=0.6, scale=3)", stats.gamma(0.6, scale=3).cdf),
        ("gompertz(shape=0.2, rate=0.05)", stats.gompertz(0.05 / 0.2, scale=1 / 0.2).cdf),
        ("gompertz(shape=0, rate=2)", stats.expon(scale=0.5).cdf),
        ("piecewise_exponential(rates=[0.5, 0, 2], breaks=[1, 3])", piecewise_cdf),
        ("normal(0, 1) + normal(0, 1)", stats.norm(0, np.sqrt(2)).cdf),
    ],
)
def test_continuous_draws(text, cdf):
    assert stats.kstest(draw(text), cdf).pvalue > 0.001


@pytest.mark.parametrize(
    ("text", "chances"),
    [
        ("1 + bernoulli(0.3)", [0.7, 0.3]),
        ("categorical([0.4, 0.35, 0.25])", [0.4, 0.35, 0.25]),
        (f"categorical({[0.05] * 10 + [0.5]})", [0.05] * 10 + [0.5]),
        ("quantile_group(normal(3, 2), 4)", [0.25] * 4),
        ("quantile_group(normal(0, 1) ** 2 + uniform(0, 1), 3)", [1 / 3] * 3),
    ],
)
def test_discrete_draws(text, chances):
    counts = np.bincount(draw(text).astype(int))[1:]
    assert stats.chisquare(counts, np.multiply(chances, 40_000)).pvalue > 0.001


def test_groups_are_cut_at_the_populations_quantiles():
    patients = patients_of(50, covariates={"x": "normal(0, 1)", "g": "quantile_group(x, 4)"})
    assert (patients.covariate("g") == np.ceil(4 * stats.norm.cdf(patients.covariate("x")))).all()


def test_correlated_covariates():
    patients = patients_of(40_000, covariates={"a": "normal(0, 1)", "b": "normal(0.6*a, 0.8)"})
    assert np.corrcoef(patients.covariate("a"), patients.covariate("b"))[0, 1] == pytest.approx(
        0.6, abs=0.015
    )


def observe(n=200, trials=20, **case):
    patients = patients_of(n, trials, **{"event_time": "exponential(mean=10)"} | case)
    return patients, cut(
        follow_up(patients, 0, patients.assign(Simple())), *planned_looks(patients.scenario)
    )


def test_the_cured_have_no_event():
    _, outcomes = observe(event_time="where(bernoulli(0.3), inf, exponential(mean=1))")
    assert outcomes.event.mean() == pytest.approx(0.7, abs=0.03)


def test_a_cut_by_events():
    patients, outcomes = observe(entry_time="uniform(0, 30)", analysis={"events": 60})
    assert (np.diff(patients.entry) >= 0).all()
    assert (outcomes.event.sum(axis=1) == 60).all()
    last_event = np.where(outcomes.event, patients.entry + outcomes.time, 0).max(axis=1)
    np.testing.assert_allclose(outcomes.date, last_event)
    assert (outcomes.entered == (patients.entry <= last_event[:, None])).all()
    assert not outcomes.entered[:, -1].any()


def test_a_cut_by_date():
    _, outcomes = observe(trials=200, entry_time="uniform(0, 20)", analysis={"time": 10})
    # P(entry + time ≤ 10) = (10 − 10 (1 − 1/e)) / 20.
    assert outcomes.event.mean() == pytest.approx(0.5 / np.e, abs=0.008)
    assert outcomes.entered.sum(axis=1).mean() == pytest.approx(100, abs=2)


def test_a_cut_that_is_never_reached_fails():
    _, outcomes = observe(censoring_time=1, analysis={"events": 150})
    assert (outcomes.failure == Failure.CUT_NOT_REACHED).all()


def test_one_follow_up_serves_several_looks():
    patients = patients_of(200, 20, entry_time="uniform(0, 30)", event_time="exponential(mean=10)")
    followed = follow_up(patients, 0, patients.assign(Simple()))
    early, late, never = (cut(followed, look) for look in (Look({"": 40}), Look({"": 120}), Look()))
    assert (early.event.sum(axis=1) == 40).all() and (late.event.sum(axis=1) == 120).all()
    for before, after in ((early, late), (late, never)):
        assert (before.entered <= after.entered).all() and (before.event <= after.event).all()
        assert (before.time[before.event] == after.time[before.event]).all()
