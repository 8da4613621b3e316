"""A user's statistic: its numbers, what it is given, and its mistakes."""

import math

import numpy as np
import pandas as pd
import plain
import pytest
from support import COLUMNS, DATA, monitored_study, simple_analysis, small_study, study_of_arms

import carsurv
from carsurv import InputError, Score
from carsurv.simulation import engine

pytestmark = pytest.mark.usefixtures("example_plugins")
TIED = pd.read_csv(DATA / "tied.csv")
PAIRS = {"logrank": "plain", "logrank_design": "plain(variance=design)"}
PAIRS["logrank(adjusted=true)"] = "plain(adjusted=true)"
PAIRS["logrank(flexible=true)"] = "plain(flexible=true)"


def simulated(study):
    return carsurv.simulate(study, progress=False)


@pytest.mark.parametrize("make", [small_study, monitored_study, study_of_arms])
def test_a_numpy_logrank_gives_our_statistics(make):
    result = simulated(make(tests=[*PAIRS, *PAIRS.values()], replicates=12))
    rows = result.replicates
    for ours, theirs in PAIRS.items():
        assert rows[ours].notna().all()
        np.testing.assert_allclose(rows[theirs], rows[ours], atol=1e-9)
    if make is monitored_study:
        bounds = result.looks.set_index("test")["bound"]
        np.testing.assert_allclose(bounds["plain(variance=design)"], bounds["logrank_design"])
        np.testing.assert_allclose(bounds["plain"], bounds["logrank"], atol=0.02)
    rates = result.summary.set_index("test")["rate"]
    assert np.array_equal(rates["plain(variance=design)"], rates["logrank_design"])


def test_and_does_so_on_a_subgroup_of_a_real_trial():
    options = {"design": "minimization", "where": "age>55", "resamples": 200}
    found = carsurv.analyze(TIED, **COLUMNS, **options, tests=[*PAIRS, *PAIRS.values()])
    for ours, theirs in PAIRS.items():
        assert found.tests[theirs].pvalue == pytest.approx(found.tests[ours].pvalue)
    assert found.tests["plain"].validity.startswith("not known")
    assert found.tests["plain"].level == pytest.approx(found.tests["logrank"].level, abs=0.03)
    assert "design-calibrated plain test (a plug-in)" in found.methods
    assert "plug-in plain" in found.provenance["versions"]


def test_an_adjusted_estimate_keeps_the_plugins_scale():
    tests = ["logrank(adjusted=true)", "one_step(adjusted=true)", "one_step"]
    found = carsurv.analyze(TIED, **COLUMNS, design="permuted_block", tests=tests, resamples=200)
    ours, theirs, unadjusted = found.tests.values()
    assert theirs.statistic == pytest.approx(ours.statistic)
    se = unadjusted.estimate / unadjusted.statistic * math.sqrt(1 - theirs.variance_saved)
    assert theirs.estimate == pytest.approx(theirs.statistic * se)
    assert theirs.upper - theirs.estimate == pytest.approx(1.959964 * se, rel=0.01)
    assert theirs.variance_saved == pytest.approx(ours.variance_saved)
    with pytest.raises(InputError, match=r"no contributions, which .*`adjusted`"):
        simple_analysis(TIED, tests="noisy(adjusted=true)")
    with pytest.raises(InputError, match="one_step can test only for no effect"):
        simple_analysis(TIED, tests="one_step(margin=0.2)")


def test_a_plugins_own_setting_wins_over_adjusted_and_margin():
    @carsurv.statistic
    def own(trial, margin=0.0, adjusted=False, flexible=False):
        return Score(margin + adjusted * flexible, 1.0)

    found = simple_analysis(TIED, tests="own(margin=2,adjusted=true,flexible=true)")
    [result] = found.tests.values()
    assert (result.statistic, result.margin, result.variance_saved) == (3, None, None)


def test_an_estimate_gets_intervals_and_a_truth_of_its_own(tmp_path):
    tests = ["logrank", "one_step(variance=design)", "plain"]
    study = small_study(tests=tests, estimates=True, designs="blocks", replicates=30)
    study["cases"]["one"]["event_time"] = (
        "ceil(exponential(rate=0.01 * exp(theta*treated + z))) / 10"
    )
    result = simulated(study | {"theory_patients": 100_000})
    rows, name = result.replicates, tests[1]
    rejects = (rows[f"{name}_lower"] > 0) | (rows[f"{name}_upper"] < 0)
    assert rejects.equals(rows[f"{name}_p_two_sided"] <= 0.05) and rejects.any()
    truths = result.estimates.query("theta > 0").set_index("test")
    assert list(truths.index) == tests[:2] and set(truths["estimand"]) == {"log hazard ratio"}
    assert truths.loc[name, "truth"] == pytest.approx(truths.loc["logrank", "truth"], abs=0.02)
    real = simple_analysis(TIED, tests="one_step")
    found = real.tests["one_step"]
    assert found.upper - found.estimate == pytest.approx(
        1.959964 * found.estimate / found.statistic
    )
    assert f"log hazard ratio {found.estimate:.3f} ({found.lower:.3f} to " in str(real)


def test_a_pvalue_alone(unmeasured):
    @carsurv.statistic
    def theirs(trial):
        u, v = plain.logrank_parts(trial.time, trial.event, trial.treated, 0 * trial.strata)
        return Score(pvalue=math.erfc(abs(u) / math.sqrt(2 * v)))

    @carsurv.statistic
    def fixed(trial, p, side="two-sided"):
        return Score(-1, pvalue=p, alternative=side)

    rows = simulated(small_study(tests=["logrank", theirs], replicates=5)).replicates
    np.testing.assert_allclose(rows["theirs"], rows["logrank"].abs())
    tests = [f"fixed(p={p})" for p in (0, 0.05, 0.0500001, 1)]
    summary = simulated(small_study(tests=tests, replicates=3)).summary
    assert list(summary["rate"][:4]) == [1, 1, 0, 0] and not summary["failed"].any()
    less = simple_analysis(TIED, tests="fixed(p=0.025,side=less)", alternative="less").to_frame()
    assert tuple(less.iloc[0][["statistic", "pvalue"]]) == pytest.approx((-1.959964, 0.025))
    for test in ("theirs", "theirs(variance=rerandomization)"):
        with pytest.raises(InputError, match=r"theirs.* has no p-value for the alternative `less`"):
            simulated(small_study(tests=test, designs="blocks", alternative="less", resamples=3))
    with pytest.raises(InputError, match="no p-value for the alternative"):
        simple_analysis(TIED, tests=theirs, alternative="less")


def test_rerandomization_needs_no_contributions(unmeasured):
    tests = ["noisy(spread=0,variance=rerandomization)", "cox(variance=rerandomization)"]
    found = simple_analysis(TIED, design="urn", strata="stage", tests=tests, resamples=300)
    assert found.to_frame()["pvalue"].std() < 0.02


def test_what_it_is_given(unmeasured):
    seen = []

    @carsurv.statistic
    def spy(trial):
        arrays = trial.time, trial.event, trial.treated, trial.entry, trial.strata, trial.covariates
        seen.append(np.column_stack(arrays))
        for array in arrays:
            array[:] = 0
        return Score(0, 1)

    case = {"analysis": {"events": 40}, "working_model": ["x", "factor(z)"]}
    case["covariates"] = {"z": "categorical([0.4, 0.6])", "x": "normal(0, 1)"}
    study = monitored_study(case, tests=[spy, "logrank"])
    data = carsurv.simulate_trial(study, replicate=3)
    options = {
        "time": "time",
        "event": "event",
        "treatment": "treated",
        "control": 0,
        "strata": "z",
    }
    real = simple_analysis(
        data, **options, covariates=["x", "factor(z)"], entry="entry", tests=[spy, "logrank"]
    )
    expected = data[["time", "event", "treated", "entry"]].assign(
        strata=data["z"] - data["z"].min(), x=data["x"]
    )
    expected = np.column_stack([expected, pd.get_dummies(data["z"], drop_first=True)])
    assert len(data) < 200 and len(seen) == 2
    for each in seen:
        np.testing.assert_allclose(each, expected)
    alone = simple_analysis(data, **options, tests="logrank")
    assert real.tests["logrank"].statistic == alone.tests["logrank"].statistic
    simple_analysis(data, **options, tests=spy)
    assert np.isnan(seen[-1][:, 3]).all()


def test_random_numbers_do_not_depend_on_the_batches(monkeypatch):
    tests = ["noisy", "plain", "noisy(variance=rerandomization)"]
    study = small_study(tests=tests, replicates=5, resamples=19)
    study["designs"]["blocks"] = "moody"
    whole = simulated(study).replicates
    monkeypatch.setattr(engine, "batch_size_for", lambda cells, resamples: 2)
    pd.testing.assert_frame_equal(simulated(study).replicates, whole)
    assert (whole["noisy"] - whole["plain"]).round(6).nunique() == len(whole)
    study["studies"]["main"]["tests"] = "noisy"
    assert not simulated(study | {"seed": 8}).replicates["noisy"].equals(whole["noisy"])


def test_settings(unmeasured):
    seen = []

    @carsurv.statistic
    def spy(trial, anything, count: int = 1, rho=0, *, on=False, word="a", limit=math.inf):
        seen.append((anything, count, rho, on, word, limit))
        return Score(0, 1)

    tests = ["spy(anything=[1,2/4,x,true],rho=0.5,on=true,word=7,limit=3)", "spy(anything=2,rho=3)"]
    simple_analysis(TIED, tests=tests)
    expected = [((1, 0.5, "x", True), 1, 0.5, True, "7", 3), (2, 1, 3, False, "a", math.inf)]
    assert repr(seen) == repr(expected)
    mistakes = {"spy": "needs the setting `anything`", "spy(anything=1,rho=x)": "rho: expected a"}
    mistakes |= {"spy(anything=1,count=0.5)": "whole number", "spy(rh=1)": "did you mean 'rho'"}
    for text, said in mistakes.items():
        with pytest.raises(InputError, match=said):
            simple_analysis(TIED, tests=text)


@pytest.fixture(scope="module")
def first_times():
    """The first patient's in each replicate."""
    study = small_study(designs="blocks", theta=0, tests="logrank")
    return np.array([carsurv.simulate_trial(study, replicate=r)["time"][0] for r in range(40)])


@pytest.mark.parametrize(
    ("fault", "reason", "said"),
    [
        (lambda n: 1 / 0, "plugin_raised", "1 / 0.*ZeroDivisionError"),
        (lambda n: Score(math.nan, 1), "plugin_nan", "gave NaN or infinity as its `value`"),
        (lambda n: Score(pvalue=math.nan), "plugin_nan", "as its `pvalue`"),
        (lambda n: Score(1, 1, np.ones(n)), "bad_contributions", "sum to 60, and not to its value"),
    ],
)
def test_a_fault_fails_its_replicate_alone(fault, reason, said, first_times, unmeasured):
    @carsurv.statistic
    def fragile(trial, always=False):
        return fault(len(trial.time)) if always or trial.time[0] < 2 else Score(-3, 1)

    study = small_study(tests=["fragile", "logrank"], designs="blocks", theta=0)
    with pytest.warns(UserWarning, match=f"(?s)The test fragile failed.*{said}") as caught:
        result = simulated(study)
    failed = np.flatnonzero(first_times < 2)
    theirs, ours = result.summary.itertuples()
    assert (theirs.failures, theirs.rate, ours.failed) == (f"{reason}={len(failed)}", 1, 0)
    call = str(caught[0].message).splitlines()[-1]
    assert f"replicate={failed[0]})" in call
    with pytest.warns(UserWarning, match=f"(?s){said}"):
        eval(call, {"carsurv": carsurv, "source": study})
    with pytest.raises(InputError, match=f"(?s)failed in every trial that was tried.*{said}"):
        simulated(small_study(tests="fragile(always=true)", replicates=10_000_000))
    real = simple_analysis(TIED.head(60), tests=["fragile(always=true)", "logrank"])
    assert real.primary == "logrank" and real.warnings[-1].startswith("The plug-in fragile ")


@pytest.mark.parametrize(
    ("score", "test", "said"),
    [
        (0.3, "odd", "must return a carsurv.Score, not float"),
        (Score(1), "odd", "a `value` and a `variance`, or else a `pvalue`"),
        (Score(1, 1, pvalue=0.5), "odd", "can have no variance"),
        (Score(pvalue=1.5), "odd", "not from 0 to 1"),
        (Score([1, 2], 1), "odd", "as its `value` a number"),
        (Score(1, 1, [1]), "odd", "a number for each of its 60 patients"),
        (Score(1, 1, estimate=1, se=1), "odd", "all three or none"),
        (Score(1, 1), "odd(variance=design)", "gives no contributions"),
    ],
)
def test_a_misuse_stops_the_run(score, test, said):
    @carsurv.statistic
    def odd(trial):
        return score

    with pytest.raises(InputError, match=f"the plug-in odd .*{said}"):
        simulated(small_study(tests=test))


def test_looks_need_contributions_and_random_numbers_the_generator():
    with pytest.raises(
        InputError, match=r"noisy gives no contributions, which .* interim analyses"
    ):
        simulated(monitored_study(tests="noisy"))

    @carsurv.statistic
    def unseeded(trial):
        return Score(np.random.default_rng().normal(), 1)

    with pytest.raises(InputError, match=r"two results for one trial.*trial.rng"):
        simulated(small_study(tests="unseeded"))


def test_functions_that_cannot_be_plugins():
    def logrank(trial): ...
    def clash(trial, variance=1): ...
    def loose(trial, **more): ...
    def empty(): ...

    mistakes = {logrank: "carsurv's own methods", clash: "own use for the name `variance`"}
    mistakes |= {loose: "a keyword of its own", empty: r"must take \(trial\)"}
    for function, said in (mistakes | {lambda trial: 0: "needs a name", 3: "a function"}).items():
        with pytest.raises(InputError, match=said):
            carsurv.statistic(function)
