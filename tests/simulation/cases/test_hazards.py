"""`from_hazard` against closed forms and numerical integrals, and the further draws."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import integrate, stats
from support import small_study

import carsurv
from carsurv.report.study.results import effect_axis, effect_name
from carsurv.simulation.cases.case import Case, Scenario
from carsurv.simulation.cases.evaluation import start_evaluator
from carsurv.simulation.cases.expressions import parse
from carsurv.simulation.study.loading import load_study_file

RNG = np.random.default_rng(0)
U = np.append(RNG.random(598), [1e-9, 1 - 1e-6])
KNOWN = {"x": RNG.normal(size=600), "z": RNG.integers(2, size=600) * 1.0}
KNOWN["change"] = RNG.uniform(0, 30, 600)


def drawn(text, patients=slice(None), uniforms=U):
    """Every draw of the expression gets the same uniform numbers."""
    scenario = Scenario("", Case.model_validate({"event_time": 1}), {})
    evaluator = start_evaluator(scenario, lambda *draw: uniforms[patients])
    return evaluator.evaluate("", parse(text), **{k: v[patients] for k, v in KNOWN.items()})


@pytest.mark.parametrize(
    ("hazard", "closed"),
    [
        ("0.05", "exponential(rate=0.05)"),
        ("0.05 * exp(x) / (1 + z)", "exponential(rate=0.05 * exp(x) / (1 + z))"),
        ("0.3/20 * (t/20)**-0.7", "weibull(shape=0.3, scale=20)"),
        ("exp(x/3)/20 * (t/20)**(exp(x/3) - 1)", "weibull(shape=exp(x/3), scale=20)"),
        ("exp(0.1*x*t - 3 - z)", "gompertz(shape=0.1*x, rate=exp(-3 - z))"),
        ("exp(exp(t)) * exp(t)", "log(log(exponential(rate=1) + exp(1)))"),
        ("where(t < 6.1, 0.02, 0.1*z)", "piecewise_exponential([0.02, 0.1*z], [6.1])"),
        ("0.02 * 5**(t >= change)", "piecewise_exponential([0.02, 0.1], [change])"),
        ("0.02 * 5**(t**3 > change**3)", "piecewise_exponential([0.02, 0.1], [change])"),
        ("20 * (abs(t - 7) < 0.01)", "piecewise_exponential([0, 20, 0], [6.99, 7.01])"),
        ("0.01 * ceil(t/25)", "piecewise_exponential([0.01, 0.02, 0.03], [25, 50])"),
        ("-0.001 * exp(x) * -t", "weibull(shape=2, scale=sqrt(2000 / exp(x)))"),
    ],
)
def test_it_is_the_closed_form(hazard, closed):
    """To within the manual's error in the cumulative hazard."""
    ours = drawn(f"from_hazard({hazard}, up_to=60)")
    nearby = (np.maximum(1 - (1 - U) * np.exp(-error), 0) for error in (-1e-6, 1e-6))
    low, high = (drawn(closed, uniforms=uniforms) for uniforms in nearby)
    assert (np.where(low > 60, np.inf, low) <= ours).all()
    assert (np.where(high > 60, np.inf, high) >= ours).all()
    assert np.isfinite(ours).sum() > 100


@settings(max_examples=25)
@given(st.floats(-2, 2), st.floats(0.5, 30), st.floats(1, 50), st.floats(0.5, 5))
def test_the_hazard_adds_up_to_the_draw(theta, half_life, peak, width):
    text = f"0.05*exp({theta} * 0.5**(t/{half_life})) + exp(-((t - {peak})/{width})**2) / 5"
    times = drawn(f"from_hazard({text}, up_to=60)", slice(12))

    def hazard(t):
        return eval(text, {"exp": np.exp, "t": t})

    for time, wanted in zip(times, -np.log1p(-U), strict=False):
        reached = integrate.quad(hazard, 0, min(time, 60), points=[min(peak, time)], limit=200)[0]
        assert reached == pytest.approx(wanted, abs=1e-6) if time < 60 else reached < wanted


@pytest.mark.parametrize(
    "hazard", ["0.05*exp(x + z*0.5**(t/6))", "0.05*exp(x*t/20 + (t > change))"]
)
def test_no_patient_depends_on_the_others(hazard):
    text = f"from_hazard({hazard}, up_to=40 + 10*z)"
    together = drawn(text)
    assert list(together[:9]) == [drawn(text, slice(k, k + 1))[0] for k in range(9)]
    assert list(together[300:]) == list(drawn(text, slice(300, None)))


def test_a_bad_hazard_spoils_only_those_who_reach_it():
    times, good = drawn("from_hazard(0.1 - 0.01*t, up_to=60)"), -np.log1p(-U) <= 0.5
    assert list(np.isfinite(times)) == list(good) and np.isnan(times[~good]).all()
    assert list(np.isnan(drawn("from_hazard(sqrt(x) * t, up_to=60)"))) == list(KNOWN["x"] < 0)
    assert np.isinf(drawn("from_hazard(0 * t, up_to=60)")).all()


def with_time(text, changes=None, **case):
    study = small_study(**changes or {})
    study["cases"]["one"] |= {"event_time": text, **case}
    return study


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("from_hazard(0.1 - 0.01*t, up_to=60)", "can be negative"),
        ("from_hazard(1/t, up_to=60)", "infinite integral"),
        ("from_hazard(0.01 * (1000*t - floor(1000*t)), up_to=60)", "5,000 steps"),
        ("from_hazard(0.1, up_to=inf)", "up_to must be finite"),
        ("from_hazard(0.1)", "write from_hazard"),
        ("from_hazard(0.1, up_to=t)", "not in `up_to`"),
        ("from_hazard(uniform(0, t), up_to=9)", "another draw"),
        ("from_hazard(quantile_group(t, 2), up_to=9)", "cannot depend on the time"),
        ("exponential(rate=t)", "unknown name 't'"),
        ("poisson(-1)", "mean must not be negative"),
        ("beta(0, 1)", "a must be above 0"),
        ("abs(student_t(0))", "df must be above 0"),
    ],
)
def test_refused(text, cause):
    with pytest.raises(carsurv.InputError, match=cause):
        load_study_file(with_time(text, {"theta": 0}))


def test_a_case_keeps_its_own_t_elsewhere():
    load_study_file(with_time("exponential(rate=t)", {"theta": 0}, parameters={"t": 2}))
    with pytest.raises(carsurv.InputError, match="rename the case's own t"):
        load_study_file(with_time("from_hazard(t, up_to=9)", {"theta": 0}, parameters={"t": 2}))


@pytest.mark.parametrize(
    ("effect", "name"), [("theta*treated", "HR"), ("theta*treated * 0.5**(t/6)", "exp(θ)")]
)
def test_only_a_constant_ratio_is_called_the_hazard_ratio(effect, name):
    text = f"from_hazard(0.01*t * exp(x + {effect}), up_to=60)"
    file = load_study_file(with_time(text, {"theta": None, "hazard_ratio": 0.7}))
    assert effect_name(file, "main") == name
    assert (effect_axis(file, "main") == "Hazard ratio") == (name == "HR")


@pytest.mark.parametrize(
    ("time", "name"),
    [
        ("exponential(rate=0.17 * exp(theta*treated))", "HR"),
        ("lognormal(1.5 - theta*treated, 1)", "exp(θ)"),
    ],
)
def test_events_that_are_seen_at_visits_keep_their_hazard_ratio(time, name):
    file = load_study_file(with_time(f"3 * ceil({time} / 3)", {"theta": None, "hazard_ratio": 1.3}))
    assert effect_name(file, "main") == name


@pytest.mark.parametrize(
    ("text", "distribution"),
    [
        ("beta(2, 1 + z)", stats.beta(2, 1 + KNOWN["z"])),
        ("student_t(3)", stats.t(3)),
        ("normal_cdf(normal(0, 1))", stats.uniform()),
    ],
)
def test_further_draws(text, distribution):
    assert distribution.cdf(drawn(text)) == pytest.approx(U, rel=1e-6)


def test_poisson_is_a_discrete_draw():
    counts, mean = drawn("poisson(3*z)"), 3 * KNOWN["z"]
    assert (stats.poisson.cdf(counts - 1, mean) < U).all()
    assert (stats.poisson.cdf(counts, mean) >= U).all()
    load_study_file(
        small_study()
        | {"imbalance": {"covariates": {"k": "poisson(1)"}, "design": "blocks", "n": 9}}
    )
