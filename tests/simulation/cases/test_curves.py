"""`survival()` against its stated curve and its hazard, and `per_trial` and `min_follow_up`."""

from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import integrate, optimize, stats
from support import monitored_study, patients_of

import carsurv
from carsurv.simulation.cases.patients import Patients, cut, follow_up, planned_looks
from carsurv.simulation.study.loading import load_study_file

CURVE = "at=[12, 24, 36], share=[0.62, 0.41, 0.30]"
FACTORS = {
    "frail": "bernoulli(0.3)",
    "stage": "categorical([0.5 - 0.3*frail, 0.3, 0.2 + 0.3*frail])",
}
RISKS = np.array([1.6, 1.6**2, 1.6**3]) * [[1], [3]]
SHARES = np.array([[0.5, 0.3, 0.2], [0.2, 0.3, 0.5]]) * [[0.7], [0.3]]


def stated(time):
    """The cumulative hazard of `CURVE`."""
    points = -np.log([1, 0.62, 0.41, 0.30])
    late = (points[3] - points[2]) / 12 * np.maximum(time - 36, 0)
    return np.interp(time, [0, 12, 24, 36], points) + late


def times_of(text, arm=0, n=2000, **case):
    patients = patients_of(n, event_time=text, **case)
    return patients, patients.outcome_times(0, np.full((1, n), arm))[""]["event_time"][0]


def baseline(time):
    """By a root, for `RISKS`."""
    together = np.exp(-stated(time))
    return optimize.brentq(
        lambda x: (SHARES * np.exp(-RISKS * x)).sum() - together, 0, 99, xtol=1e-15
    )


def test_each_patients_time_has_their_own_cumulative_hazard():
    text = f"survival({CURVE}, risk=3**frail * 1.6**stage, quantile=u, "
    text += "hazard_ratio=ratio**treated, delay=start, until=stop)"
    own = {"u": "uniform(0, 1)", "ratio": "uniform(0, 2)", "start": "uniform(0, 20)"}
    own["stop"] = "where(bernoulli(0.2), inf, uniform(0, 60))"
    patients, times = times_of(text, 1, 300, covariates=FACTORS | own)
    frail, stage, u, ratio, start, stop = (patients.covariate(k)[0] for k in FACTORS | own)
    ends = times, np.minimum(times, start), np.minimum(times, np.maximum(start, stop))
    whole, before, by_stop = np.vectorize(baseline)(ends)
    cumulative = 3**frail * 1.6**stage * (whole + (ratio - 1) * (by_stop - before))
    assert cumulative == pytest.approx(-np.log(1 - u), rel=1e-8)


@pytest.mark.parametrize(
    ("risk", "distribution"),
    [
        ("exp(normal(0, 1.5))", stats.lognorm(1.5)),
        ("gamma(shape=0.5, scale=2)", stats.gamma(0.5, scale=2)),
        ("exp(normal(0, 0.6) + normal(0, 0.8))", stats.lognorm(1)),
    ],
)
def test_a_continuous_risk_leaves_the_curve_as_stated(risk, distribution):
    """A patient's time gives the baseline's cumulative hazard there, which is then integrated."""
    text, own = f"survival({CURVE}, risk=r, quantile=u)", {"r": risk, "u": "uniform(0, 1)"}
    patients, times = times_of(text, n=12, covariates=own)
    cumulative = -np.log(1 - patients.covariate("u")[0]) / patients.covariate("r")[0]
    together, _ = integrate.quad_vec(lambda p: np.exp(-distribution.ppf(p) * cumulative), 0, 1)
    assert together == pytest.approx(np.exp(-stated(times)), abs=1e-4)


def test_a_risk_with_thousands_of_values_leaves_the_curve_as_stated():
    ratios = np.linspace(1.1, 2.3, 13)
    own = {f"b{k}": "bernoulli(0.5)" for k in range(13)} | {"u": "uniform(0, 1)"}
    own["r"] = " * ".join(f"{ratio}**b{k}" for k, ratio in enumerate(ratios))
    patients, times = times_of(f"survival({CURVE}, risk=r, quantile=u)", n=30, covariates=own)
    cumulative = -np.log(1 - patients.covariate("u")[0]) / patients.covariate("r")[0]
    risks = np.prod(ratios ** (np.arange(2**13)[:, None] >> np.arange(13) & 1), axis=1)
    together = np.exp(-np.outer(cumulative, risks)).mean(axis=1)
    assert together == pytest.approx(np.exp(-stated(times)), abs=1e-6)


def test_simulated_patients_have_the_stated_curve():
    covariates = FACTORS | {"centre": "ceil(400 * uniform(0, 1))", "x": "normal(0, 1)"}
    covariates["group"] = "quantile_group(x, 3)"
    text = f"survival({CURVE}, risk=3**frail * 2**group * frailty)"
    _, times = times_of(
        text, n=200_000, covariates=covariates, times={"frailty": "lognormal(0, 1)"}
    )
    assert stats.kstest(stated(times), "expon").pvalue > 0.001


@given(st.floats(0.01, 1e4), st.floats(1, 1e3), st.floats(0.001, 0.999))
@settings(max_examples=15, derandomize=True, deadline=None)
def test_half_have_the_event_by_the_median(median, ratio, share):
    text = f"survival(median={median}, risk={ratio}**frail, quantile=u)"
    case = {"frail": f"bernoulli({share})", "u": "uniform(0, 1)"}
    patients, times = times_of(text, n=50, covariates=case)
    x = -np.log(1 - patients.covariate("u")[0]) / ratio ** patients.covariate("frail")[0]
    together = share * np.exp(-ratio * x) + (1 - share) * np.exp(-x)
    assert together == pytest.approx(0.5 ** (times / median), abs=1e-8)


@pytest.mark.parametrize(
    ("text", "time"),
    [
        ("median=6, quantile=0.5", 6),
        ("median=6 + 6*treated, quantile=0.75", 24),
        ("at=12, share=0.97, quantile=1 - 0.97**2", 24),
        ("at=[10, 20], share=[0.5, 0.5], quantile=0.6", np.inf),
        ("at=[10, 20], share=[1, 0.5], quantile=0.5", 20),
        ("median=6, hazard_ratio=0.5, delay=2, quantile=0.5", 10),
        ("median=6, hazard_ratio=0, delay=2, until=5, quantile=0.5", 9),
        ("median=6, hazard_ratio=0, quantile=0.5", np.inf),
        ("median=6, hazard_ratio=0.5, delay=4, until=3, quantile=0.5", 6),
        ("median=6, hazard_ratio=0.5, delay=inf, quantile=0.5", 6),
        ("median=6, risk=7, quantile=0.5", 6),
    ],
)
def test_by_hand(text, time):
    assert times_of(f"survival({text})", 1, 4)[1] == pytest.approx(time)


def test_a_ratio_of_one_hides_the_arm_to_the_last_digit():
    text = "survival(median=6, risk=2**frail, hazard_ratio=1**treated, delay=treated, until=stops)"
    case = {"covariates": FACTORS, "times": {"stops": "survival(median=9 - 4*treated)"}}
    assert np.array_equal(times_of(text, 0, **case)[1], times_of(text, 1, **case)[1])


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("survival(6)", r"write survival\(median=...\) or survival\(at=..., share=...\)"),
        ("survival(median=6, at=3, share=0.5)", "write survival"),
        ("survival(at=3)", "write survival"),
        ("survival(at=[3, 6], share=0.5)", "one share for each time"),
        ("survival(at=[], share=[])", "one share for each time"),
        ("survival(at=12, share=62)", "above 0 and at most 1, but is 62"),
        ("survival(at=[12, 24], share=[0.3, 0.6])", "must not rise"),
        ("survival(at=[12, 12], share=[0.6, 0.3])", "rise from 0"),
        ("survival(median=0)", "median must be above 0"),
        ("survival(median=6, risk=x)", "risk must be finite and above 0"),
        ("survival(median=6, risk=z - 1)", "risk must be finite and above 0"),
        ("survival(median=6, risk=2**(z*treated))", "cannot depend on treated"),
        ("survival(median=6*z, risk=2**z)", "`median` both depend on z"),
        ("survival(median=6, risk=exp(x), quantile=normal_cdf(x))", "`quantile` both depend on x"),
        ("survival(median=6, quantile=x)", "quantile must lie between 0 and 1"),
        ("survival(median=6, until=-1)", "until must not be negative"),
        ("exp(per_trial(3))", "needs a draw"),
        ("exp(per_trial(normal(x, 1)))", "x varies within a trial"),
        ("exp(per_trial(normal(theta*treated, 1)))", "treated varies within a trial"),
        ("from_hazard(per_trial(uniform(0, 1) * t), up_to=9)", "cannot depend on the time"),
    ],
)
def test_refused(text, cause):
    study = monitored_study({"event_time": text}, hazard_ratio=None)
    with pytest.raises(carsurv.InputError, match=cause):
        load_study_file(study)


def test_a_trial_has_one_value_of_a_prior_whatever_its_batch_and_covariates():
    covariates = {"x": "normal(0, 1)", "mean": "per_trial(normal(0, 3))", "sum": "mean + 0*x"}
    case = {"covariates": covariates, "event_time": "sum + per_trial(normal(mean, 4))"}
    patients = patients_of(8, 4000, entry_time="uniform(0, 1)", **case)
    values = patients.outcome_times(0, 0)[""]["event_time"]
    assert (values == values[:, :1]).all()
    assert stats.kstest(values[:, 0], stats.norm(0, 52**0.5).cdf).pvalue > 0.001
    alone = Patients(replace(patients.scenario, strength=0), 1, 8, np.array([7]))
    assert np.array_equal(alone.outcome_times(0, 0)[""]["event_time"][0], values[7])


@pytest.mark.parametrize(
    "analysis", [{}, {"events": 60}, {"time": 15}, {"events": 60, "time": 14.5}]
)
def test_a_cut_also_waits_for_the_least_follow_up(analysis):
    case = {"accrual": 10, "event_time": "survival(median=6)"}
    patients = patients_of(100, 200, analysis=analysis | {"min_follow_up": 4}, **case)
    followed = follow_up(patients, 0, np.zeros(patients.shape, np.uint8))
    waits = {"events": followed.event_dates("")[:, 59], "time": np.full(200, analysis.get("time"))}
    otherwise = np.min([waits[key] for key in analysis], axis=0) if analysis else 0
    earliest = patients.entry.max(axis=1) + 4
    dates = cut(followed, *planned_looks(patients.scenario)).date
    assert np.array_equal(dates, np.maximum(earliest, otherwise))
    assert not analysis or 0.1 < (dates == earliest).mean() < 0.9
