"""Plug-ins that read other endpoints, named columns and continuous covariates."""

import numpy as np
import pandas as pd
import pytest
import yaml
from support import from_manual, patients_of, small_study, study_of_endpoints

import carsurv
from carsurv.plugins.loading import load_plugins
from carsurv.randomization.registry import make_design

COLUMNS = {"time": "time", "event": "event", "treatment": "treated", "control": 0}
SEED = 10**30


@pytest.fixture(autouse=True)
def with_the_manuals(forgetting_plugins, tmp_path):
    (tmp_path / "mine.py").write_text(from_manual("plug-ins.md", "mine.py"), encoding="utf-8")
    load_plugins([tmp_path / "mine.py"])


def heart(**changes):
    study = yaml.safe_load(from_manual("plug-ins.md", "mine.yaml"))
    study["studies"]["mine"] |= {"designs": "simple", "tests": "wins"} | changes
    return study


def analysis(data, **changes):
    plan = {"treatment": "treated", "control": 0, "design": "simple", "tests": "win_ratio"}
    plan["endpoints"] = {
        e: {"time": f"{e}_time", "event": f"{e}_event"} for e in ("death", "hospital")
    }
    return carsurv.analyze(data, plan=plan | changes).endpoints["death"]


def test_the_win_ratio_counts_the_pairs_however_the_file_holds_the_endpoints():
    data, wins = carsurv.simulate_trial(heart(n=40, theta=-0.5)), []
    treated, controls = (data[data["treated"] == arm].to_dict("records") for arm in (1, 0))
    for one, other in ((one, other) for one in treated for other in controls):
        for time, event in (("death_time", "death_event"), ("hospital_time", "hospital_event")):
            if min(one, other, key=lambda row: row[time])[event]:
                wins.append(one[time] > other[time])
                break
    expected = np.log(np.mean(wins) / (1 - np.mean(wins)))
    assert analysis(data).tests["win_ratio"].estimate == pytest.approx(expected)
    long = pd.concat(
        data.assign(PARAMCD=e, time=data[f"{e}_time"], event=data[f"{e}_event"]).sample(
            frac=1, random_state=k
        )
        for k, e in enumerate(("death", "hospital"))
    )[["patient", "treated", "PARAMCD", "time", "event"]].reset_index(drop=True)
    endpoints = {e: {"where": f"PARAMCD={e}"} for e in ("death", "hospital")}
    found = analysis(long, endpoints=endpoints, time="time", event="event", id="patient")
    assert found.tests["win_ratio"].estimate == pytest.approx(expected)


def test_an_effect_on_any_endpoint_that_it_reads_makes_a_power_and_a_true_value():
    study = heart(estimates=True, tests=["wins", "logrank"], replicates=300, theta=-0.5)
    study["cases"]["heart"]["endpoints"]["death"] = "exponential(rate=0.005)"
    study["cases"]["heart"]["censoring_time"] = 20
    study["cases"]["heart"]["times"]["risk"] = "exp(theta*treated)"
    result = carsurv.simulate(study | {"theory_patients": 100_000}, progress=False)
    results = result._results("summary")
    assert [*map(results.measure, result.summary.itertuples())] == ["power", "type I error"]
    # Where neither dies, hospital decides in the ratio of the hazards.
    alive, either = np.exp(-2 * 0.005 * 20), 1 - np.exp(-0.06 * (1 + np.exp(-0.5)) * 20)
    wins, losses = (1 - alive) / 2 + alive * either / (1 + np.exp([-0.5, 0.5]))
    ours, logrank = result.estimates.itertuples()
    assert ours.truth == pytest.approx(np.log(wins / losses), abs=4 * ours.truth_mcse)
    assert logrank.truth == 0 and ours.coverage > 0.92


def test_endpoints_and_columns_are_those_of_each_look_in_a_simulated_and_a_real_trial(
    write_study, command, tmp_path
):
    @carsurv.statistic
    def mixed(trial):
        time, event = trial.endpoints["os"]
        scores = event - 0.01 * time + trial.columns["x"] - trial.endpoints["pfs"].event
        parts = (trial.treated - 0.5) * (scores - scores.mean())
        return carsurv.Score(parts.sum(), parts @ parts, parts)

    study = study_of_endpoints({"working_model": "z"}, tests="mixed", replicates=2)
    stored = carsurv.simulate(study, progress=False).replicates.query("replicate == 0")
    files = tmp_path / "trial.csv", tmp_path / "plan.yaml"
    assert command("replay", write_study(study), "--out", files[0], "--save-plan", files[1])[0] == 0
    looks = carsurv.analyze(files[0], plan=files[1]).hypotheses["os"].looks
    assert [look.statistic for look in looks] == pytest.approx(list(stored["mixed[os]"]))
    assert stored["mixed[os]"].nunique() == 3


def test_a_real_trials_columns_keep_their_words_and_gaps_and_lack_the_arm():
    seen = {}

    @carsurv.statistic
    def peek(trial):
        seen.update(trial.columns, arm="treated" in trial.columns)
        return carsurv.Score(trial.columns["tim"], 1)

    data = carsurv.simulate_trial(small_study(), design="blocks", theta=0)
    data = data.assign(sex=["F", "M", None] * 20, x=data["x"].mask(data.index == 4))
    found = carsurv.analyze(data, **COLUMNS, design="simple", tests="peek", rows_in_order=True)
    assert list(seen["sex"]) == ["F", "M", None] * 20 and not seen["arm"]
    np.testing.assert_array_equal(seen["x"], data["x"])
    assert "did you mean 'time'" in str(found)


def test_atkinsons_coin_loses_a_fifth_of_a_patient_for_each_column():
    """Simple randomization loses a whole one (Burman, 1996)."""
    terms = {"a": "normal(0, 1)", "b": "uniform(0, 9)", "c": "categorical([0.5, 0.3, 0.2])"}
    patients = patients_of(150, 100, covariates=terms, working_model=["a", "b", "factor(c)"])
    losses = []
    for trial, arms in enumerate(patients.assign(make_design({"method": "atkinson"}))):
        columns = np.column_stack([np.ones(150), patients.strata.covariates(trial)])
        imbalance = (2.0 * arms - 1) @ columns
        losses.append(imbalance @ np.linalg.solve(columns.T @ columns, imbalance))
    assert np.mean(losses) == pytest.approx(5 / 5, abs=3 * np.std(losses) / 10)


@pytest.fixture
def twins():
    """One rule, which finds the same number among the factors or among the covariates."""

    def chances(earlier, own, arms):
        lean = np.tanh((2 * arms - 1) @ (earlier[:, 0] * own[0]))
        return [(1 + lean) / 2, (1 - lean) / 2]

    @carsurv.design
    def by_factor(history, patient):
        return chances(history.factors, patient.factors, history.arms)

    @carsurv.design
    def twin(history, patient):
        assert np.array_equal(history.covariates, history.factors)
        return chances(history.covariates, patient.covariates, history.arms)


@pytest.mark.usefixtures("twins")
def test_covariates_follow_their_patients_through_every_rerun():
    case = {"covariates": {"k": "floor(uniform(-3, 4))"}, "strata": "k", "working_model": "k"}
    case |= {
        "event_time": "exponential(rate=1)",
        "entry_time": "uniform(0, 2)",
        "analysis": {"time": 1.5},
    }
    tests = ["logrank_design", "logrank_bootstrap", "rmst(tau=0.2, variance=rerandomization)"]
    grid = {
        "case": case,
        "n": 40,
        "tests": tests,
        "replicates": 2,
        "resamples": 19,
        "balance": True,
    }
    for design in ("twin", {"method": "twin", "ratio": [1, 1]}):
        result = carsurv.simulate(design=design, progress=False, **grid)
        assert not result.summary["failed"].any() and not result.balance["failed"].any()


@pytest.mark.usefixtures("twins", "unmeasured")
@pytest.mark.parametrize("options", [{}, {"rows_in_order": True}, {"where": "x>0"}])
def test_a_real_trial_is_rerun_on_its_covariates(options):
    data = carsurv.simulate_trial(small_study(n=30), design="blocks", theta=0)
    data["k"] = np.arange(30) % 7 - 3
    keys = COLUMNS | options | {"strata": "k", "covariates": "k", "tests": "logrank_design"}
    found = [carsurv.analyze(data, design=d, resamples=100, **keys) for d in ("by_factor", "twin")]
    assert len({each.tests["logrank_design"].statistic for each in found}) == 1


def test_allocating_by_covariates():
    ages, so_far = np.random.default_rng(0).normal(60, 9, 12), pd.DataFrame(columns=["age", "arm"])
    trial = {"treatment": "arm", "design": "atkinson", "covariates": "age", "seed": SEED}
    trial |= {"control": "0", "treated": "1"}
    for age in ages:
        step = carsurv.allocate(so_far, patient={"age": age}, **trial)
        so_far.loc[step.number] = age, step.arm
    slopes = np.polyfit(ages[:-1], 2 * so_far["arm"][:-1].astype(int) - 1, 1)
    lean = np.polyval(slopes, ages[-1])
    assert step.probabilities["1"] == pytest.approx((1 - lean) ** 2 / (2 + 2 * lean**2))
    audit = carsurv.audit(so_far, **trial)
    assert audit.differences == [] and list(audit.patients["age"]) == list(ages)
    arms = carsurv.randomize(so_far, design="atkinson", covariates="age", seed=1)
    assert arms[:8].equals(
        carsurv.randomize(so_far[:8], design="atkinson", covariates="age", seed=1)
    )
    for changes, cause in [
        ({"patient": {}}, "age: expected a number"),
        ({"covariates": None, "patient": {}}, "reads covariates, and there are none"),
        ({"design": "urn"}, "balances only the strata"),
    ]:
        with pytest.raises(carsurv.InputError, match=cause):
            carsurv.allocate(so_far, **trial | {"patient": {"age": 1}} | changes)
