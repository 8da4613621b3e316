"""Patients from an earlier trial's file, and the model that `fitted` draws from."""

import json
import shlex
import shutil

import numpy as np
import pandas as pd
import pytest
import yaml
from hypothesis import given
from hypothesis import strategies as st
from lifelines import CoxPHFitter, KaplanMeierFitter
from support import DATA, DEFAULTS
from workflows import assert_same_as_in_process, finish, make, stamps

import carsurv
from carsurv.data.patients.earlier import Outcomes
from carsurv.simulation.cases.prognosis import BaselineHazard, fit_model, fit_prognosis
from carsurv.simulation.study.grid import scenarios
from carsurv.simulation.study.loading import load_study_file
from carsurv.simulation.theory.expectations import AssumedTimes

OUTCOME = {"time": "months", "event": "died"}


def earlier_trial(n=400, seed=1, slope=0.7, noise=0):
    rng = np.random.default_rng(seed)
    stage = rng.choice(["I", "II", "III"], n)
    marker = np.round(rng.normal((stage == "III") * 1.0), 6)
    time = 20 * rng.weibull(1.5, n) * np.exp(-slope * (marker + (stage == "III")) / 1.5)
    end = rng.uniform(15, 40, n)
    columns = {"stage": stage, "marker": marker, "Age (years)": rng.integers(40, 80, n)}
    columns |= {"months": np.minimum(time, end).round(3), "died": (time <= end) * 1}
    columns |= {f"x{k}": rng.normal(size=n) for k in range(noise)}
    return pd.DataFrame(columns | {"group": rng.choice(["placebo", "drug"], n)})


def study_of(data, case=None, study=None, **population):
    population = {"file": data, **OUTCOME, "model": ["stage", "marker"]} | population
    one = {"population": population, "event_time": "fitted(hazard_ratio=exp(theta*treated))"}
    one |= {"censoring_time": 20, "strata": ["stage"]} | (case or {})
    main = {"cases": "one", "designs": "blocks", "n": 200, "hazard_ratio": 0.7, "replicates": 30}
    main |= {"tests": ["logrank", "logrank(adjusted=true)"]} | (study or {})
    sections = {"cases": {"one": one}, "designs": {"blocks": "permuted_block"}}
    return {"theory_patients": 0, **sections, "studies": {"main": main}}


def scenario_of(study):
    return scenarios(load_study_file(study), "main")[0]


def outcomes_of(data):
    none = np.zeros(len(data), int)
    return Outcomes(data.months.to_numpy(float), data.died.to_numpy() == 1, none == 1, none)


@pytest.fixture(scope="module")
def data():
    return earlier_trial()


def test_rows_are_drawn_whole_and_evenly(data):
    case = {"entry_time": "uniform(0, 9) + marker/9", "covariates": {"old": "Age_years > 60"}}
    trial = carsurv.simulate_trial(study_of(data, case, {"n": 20_000}))
    rows = data.set_index("marker").loc[trial.marker]
    assert (rows["Age (years)"].to_numpy() == trial.Age_years).all()
    assert (rows.stage.str.len().to_numpy() == trial.stage).all()
    assert (trial.old == (trial.Age_years > 60)).all() and trial.entry.is_monotonic_increasing
    counts = trial.marker.value_counts()
    assert len(counts) == 400 and counts.var() == pytest.approx(50, rel=0.25)


def test_the_model_is_lifelines_shrunk_and_the_draws_follow_it(data):
    study = study_of(data, study={"n": 30_000})
    coefficients, shrinkage, concordance = scenario_of(study).case.pool.found.prognosis

    def fit(table, *outcome):
        return CoxPHFitter().fit(table, *outcome[:2], formula=f"C(stage) + marker{outcome[2]}")

    plain = fit(data, "months", "died", "")
    assert 0.9 < shrinkage <= 1 and 0 < plain.concordance_index_ - concordance < 0.01
    np.testing.assert_allclose(coefficients, shrinkage * plain.params_, atol=0.01)
    again = fit(carsurv.simulate_trial(study), "time", "event", " + treated")
    expected = [*coefficients, np.log(0.7)]
    assert (np.abs(again.params_ - expected) < 3.5 * again.standard_errors_).all()


def test_the_simulated_controls_have_the_files_survival(data):
    times = AssumedTimes(scenario_of(study_of(data)), -1).in_order("", "event_time", 0)
    curve = KaplanMeierFitter().fit(data.months, data.died)
    for time in (3, 10, 20, 30):
        assert (times > time).mean() == pytest.approx(curve.predict(time), abs=0.015)


def test_the_baseline_is_rs_with_ties():
    """survfit's, of a coxph model with Efron's ties and a coefficient of 0.03, at age 60."""
    tied = pd.read_csv(DATA / "tied.csv")
    baseline = BaselineHazard.fit(outcomes_of(tied), np.exp(0.03 * (tied.age.to_numpy() - 60)))
    expected = [0.2308137392, 0.3761732666, 0.7803409856, 1.0413078074]
    np.testing.assert_allclose(baseline.at(np.array([3, 6, 12, 18])), expected, rtol=1e-8)


def test_beyond_the_file_the_late_hazard_goes_on():
    time = np.arange(1.0, 121)
    outcomes = outcomes_of(pd.DataFrame({"months": time, "died": time % 2}))
    baseline = BaselineHazard.fit(outcomes, np.ones(120))
    assert (baseline.end, baseline.late_from) == (111, 74)
    assert np.diff(baseline.at(np.array([200, 201]))) == pytest.approx(23 / (46 * 47 / 2))


@given(st.lists(st.tuples(st.integers(0, 30), st.booleans()), max_size=40), st.floats(0.01, 9))
def test_a_draw_inverts_the_cumulative_hazard(rows, hazard):
    table = pd.DataFrame([*rows, *((k, True) for k in range(1, 11))], columns=["months", "died"])
    baseline = BaselineHazard.fit(outcomes_of(table), np.linspace(0.5, 2, len(table)))
    time = baseline.time_of(np.array([hazard]))
    assert time == 0 if hazard < baseline.at(0) else baseline.at(time) == pytest.approx(hazard)


@pytest.mark.parametrize("seed", range(3))
def test_noise_promises_no_saving(seed):
    """The variance of the log hazard is about the share of patients that adjusting can save."""
    noisy, names = earlier_trial(300, seed, slope=0, noise=25), [f"x{k}" for k in range(25)]
    matrix = noisy[names].to_numpy().T
    plain = CoxPHFitter().fit(noisy[[*names, *OUTCOME.values()]], *OUTCOME.values()).params_
    shrunk = fit_prognosis(matrix, outcomes_of(noisy)).coefficients
    assert np.var(plain.to_numpy() @ matrix) > 0.06 and np.var(shrunk @ matrix) < 0.03


def test_noise_gives_the_adjusted_test_no_more_power():
    noisy, names = earlier_trial(300, slope=0, noise=25), [f"x{k}" for k in range(25)]
    study = study_of(noisy, {"strata": []}, {"n": 400, "replicates": 1500}, model=names)
    [row] = carsurv.simulate(study, progress=False).differences.itertuples()
    assert row.difference < 2 * row.mcse


def test_a_delay_and_a_ratio(data):
    case = {"event_time": "fitted(hazard_ratio=exp(theta*treated), delay=4)"}
    scenario = scenario_of(study_of(data, case))
    control, treated = AssumedTimes(scenario, np.log(0.5)).times[""]["event_time"]
    at = scenario.case.pool.baseline.at
    assert (control == treated)[control < 4].all()
    np.testing.assert_allclose(
        (at(treated) - at(4))[control > 4], 2 * (at(control) - at(4))[control > 4]
    )


def test_a_fitted_time_takes_an_end_and_a_quantile(data):
    case = {"event_time": "fitted(hazard_ratio=exp(theta*treated), until=4, quantile=0.9)"}
    scenario = scenario_of(study_of(data, case))
    control, treated = AssumedTimes(scenario, np.log(0.5)).times[""]["event_time"]
    pool, is_late = scenario.case.pool, control > 4
    at = pool.baseline.at
    np.testing.assert_allclose(np.unique(at(control)), np.unique(np.log(10) / pool.risk))
    np.testing.assert_allclose(at(treated[is_late]) - at(control[is_late]), at(4) / 2)


def test_a_stated_curve_holds_for_a_populations_rows(data):
    case = {"event_time": "survival(median=9, risk=exp(marker), hazard_ratio=exp(theta*treated))"}
    times = AssumedTimes(scenario_of(study_of(data, case)), 0).in_order("", "event_time", 0)
    assert np.quantile(times, [0.5, 0.75]) == pytest.approx([9, 18], rel=0.002)


def test_every_arm_gives_its_rows_and_the_control_its_curve(data):
    slower = data.assign(months=data.months * np.where(data.group == "drug", 3, 1))
    scenario = scenario_of(study_of(slower, treatment="group", control="placebo"))
    controls = slower[slower.group == "placebo"]
    median = KaplanMeierFitter().fit(controls.months, controls.died).median_survival_time_
    assert len(scenario.case.pool) == 400
    assert np.median(AssumedTimes(scenario, 0).times[""]["event_time"]) == pytest.approx(
        median, rel=0.1
    )
    assert len(scenario_of(study_of(data, where={"group": "placebo"})).case.pool) == len(controls)


def test_however_the_file_is_saved_the_numbers_are_the_same(data, tmp_path, write_study):
    extra = {"tests": ["logrank(adjusted=[Age_years, stage])", "logrank(stratified=[group])"]}
    expected = carsurv.run_study(study_of(data, study=extra))
    data.to_csv(tmp_path / "a.csv", index=False, sep=";", decimal=",", encoding="utf-16")
    data.rename(columns=str.upper).to_excel(tmp_path / "a.xlsx", index=False)
    data.to_parquet(tmp_path / "a.parquet")
    for name in ("a.csv", "a.xlsx", "a.parquet"):
        found = carsurv.run_study(write_study(study_of(name, study=extra)))
        pd.testing.assert_frame_equal(found, expected)


def test_a_population_needs_no_outcome_and_its_words_can_be_compared(data, tmp_path):
    data.to_csv(path := tmp_path / "a.csv")
    time = 'where(stage == "III", 1, 2) + 4*(group != "drug") + nothing'
    case = {"population": path, "event_time": time, "covariates": {"nothing": "0*marker"}}
    trial = carsurv.simulate_trial(study_of(data, case, {"hazard_ratio": 1}))
    assert (trial.time == 2 - (trial.stage == 3) + 4 * (trial.group == 2)).all()


def test_a_hypothesis_in_a_population_of_a_column(data):
    graph = {"hypotheses": {"late": {"where": 'stage == "III"', "weight": 1}}}
    rows = carsurv.simulate(study_of(data, study=graph), progress=False).replicates
    share = rows['logrank[stage == "III"]_patients'].mean() / 200
    assert share == pytest.approx((data.stage == "III").mean(), abs=0.03)


def test_gaps_are_dropped_on_request(data):
    gappy = data.assign(site=np.where(data.index < 7, np.nan, data.index % 3))
    assert len(scenario_of(study_of(gappy, {"strata": "site"})).case.pool) == 400
    assert len(scenario_of(study_of(gappy, {"strata": "site"}, drop_missing=True)).case.pool) == 393
    tests = {"tests": "logrank(stratified=[site])"}
    with pytest.raises(carsurv.InputError, match="name it under `columns`"):
        scenario_of(study_of(gappy, study=tests, drop_missing=True))
    assert scenario_of(study_of(gappy, study=tests, drop_missing=True, columns="site"))


@pytest.mark.parametrize(
    ("case", "population", "said"),
    [
        ({}, {"file": "none.csv"}, "cases.one.population: none.csv: No such file"),
        ({}, {"model": "stgae"}, "population.model: a.csv: unknown column 'stgae'; did you mean"),
        ({}, {"where": "group=plcebo"}, "population.where: a.csv: column 'group'"),
        ({}, {"time": None, "event": None, "model": []}, "`fitted` needs the file's outcome"),
        ({}, {"where": "months<0.5"}, "needs 10 events on control"),
        ({}, {"treatment": "group"}, "`treatment` and `control` go together"),
        ({}, {"found": {"path": "b.csv"}}, "unknown key 'found'"),
        ({"time_unit": "years"}, {"time_unit": "months"}, "give `convert_to`"),
        ({"population": None, "strata": []}, {}, "give the case a `population`"),
        ({"strata": "marker"}, {}, "`marker` is continuous"),
        ({"strata": "died"}, {}, "'died' is not known at baseline"),
        ({"strata": "stag"}, {}, "did you mean 'stage'"),
        ({"strata": "stage > 1"}, {}, 'stage holds words; compare it, as in stage == "III"'),
        ({"strata": 'stage == "IV"'}, {}, "'IV'"),
        ({"covariates": {"marker": "normal(0, 1)"}}, {}, "'marker' has another meaning"),
        ({"covariates": {"t": "fitted()"}}, {}, "not known at baseline"),
        ({"covariates": {"t": 1}, "strata": 't == "a"'}, {}, "only a population's column"),
        ({"event_time": "fitted(0.7)"}, {}, "write fitted(hazard_ratio=..., delay=..., until="),
        ({"event_time": "fitted(hazard_ratio=theta*treated)"}, {}, "must not be negative"),
    ],
)
def test_mistakes(data, tmp_path, monkeypatch, write_study, command, case, population, said):
    monkeypatch.chdir(tmp_path)
    data.to_csv("a.csv", index=False)
    write_study(study_of("a.csv", case, **population))
    status, _, errors = command("check", "study.yaml")
    assert status == 2 and said in errors and "study.yaml, line" in errors


def test_a_plan_that_leans_on_the_tail_is_warned_of(data, tmp_path, write_study, command):
    data.assign(died=data.died * (data.months < 12), months=data.months.clip(0, 12)).to_csv(
        tmp_path / "a.csv"
    )
    path = write_study(study_of("a.csv", time_unit="months"))
    said = "events come over 12 months after entry"
    assert said in " ".join(command("check", path)[1].split())
    assert said in command("size", path, flags="--replicates 100")[2]
    with pytest.warns(UserWarning, match=said):
        carsurv.simulate(path, progress=False).report(tmp_path / "a.md")
    assert said in (tmp_path / "a.md").read_text()
    path = write_study(study_of("a.csv", {"censoring_time": 12}))
    assert "Warning" not in command("check", path)[1]


def test_check_says_how_the_file_was_read_and_the_model_made(data, tmp_path, write_study, command):
    data.to_csv(tmp_path / "earlier.csv", index=False)
    printed = command("check", write_study(study_of("earlier.csv", missing_value="zz")))[1]
    assert all(part in printed for part in ("utf-8", "from died", "3 categories", "'zz'"))


@pytest.mark.usefixtures("blank_pictures")
def test_a_run_follows_its_file_and_keeps_no_row(data, tmp_path, write_study, command):
    (tmp_path / "data").mkdir()
    data.to_csv(file := tmp_path / "data" / "last.csv", index=False)
    path, out = write_study(study_of("data/last.csv")), tmp_path / "out"
    finish(path, out)
    assert_same_as_in_process(path, out)
    page = (out / "results" / "report.html").read_text()
    assert "cross-validation its concordance is 0.7" in page and "In the file (95%" in page
    assert "assumed to stay at its mean" in page and str(tmp_path) not in page
    stored = b"".join(each.read_bytes() for each in out.rglob("*") if each.is_file())
    for value in data.marker[:50]:
        assert str(abs(value)).encode() not in stored and np.float64(value).tobytes() not in stored
    [job] = out.glob(".snakemake/carsurv/jobs/simulate/main/*.json")
    cases = json.loads(job.read_text())["settings"]["job"]["cases"]
    assert cases["one"]["population"]["found"]["path"] == str(file)

    before = stamps(out)
    shutil.move(tmp_path / "data", tmp_path / "moved")
    make(path := write_study(study_of("moved/last.csv")), out)
    assert stamps(out) == before
    data[:300].to_csv(tmp_path / "moved" / "last.csv", index=False)
    make(path, out)
    assert len(stamps(out)) == 2
    assert_same_as_in_process(path, out)
    printed = command("replay", path, "--out", tmp_path / "one.csv")[1]
    assert "holds the covariates of real patients" in printed and "3 = III" in printed


def test_a_file_that_changes_during_a_run_is_refused(data, tmp_path):
    data.to_csv(path := tmp_path / "a.csv")
    file = load_study_file(study_of(path))
    data[1:].to_csv(path)
    with pytest.raises(ValueError, match="changed while it was in use"):
        file.model_validate(json.loads(json.dumps(file.as_data())))


@pytest.mark.usefixtures("unmeasured")
def test_a_margin_with_endpoints_arms_looks_and_a_subgroup(data, tmp_path, write_study, command):
    """The simulation and the analysis of its replay agree."""
    data.to_csv(tmp_path / "earlier.csv", index=False)
    case = {
        "event_time": None,
        "times": {"death": "fitted(hazard_ratio=exp(theta*(arm == 2)))"},
        "endpoints": {"pfs": "min(death, exponential(rate=0.05))", "os": "death"},
        "accrual": 30,
        "analysis": {"events": {"pfs": [120, 200]}},
    }
    graph = {
        "first": {"endpoint": "pfs", "arm": 1, "weight": 1, "passes": "late"},
        "late": {"endpoint": "os", "arm": 2, "where": 'stage == "III"'},
    }
    main = {"n": 300, "tests": "logrank(margin=1.3,adjusted=true)", "hypotheses": graph}
    study = study_of("earlier.csv", case, main) | {"alpha": 0.025, "alternative": "less"}
    study["designs"]["blocks"] = {"method": "minimization", "ratio": [1, 1, 1]}
    path = write_study(study)
    rows = carsurv.simulate(path, progress=False).replicates.query("replicate == 0 and arm == 2")
    replayed = command("replay", path, "--out", tmp_path / "trial.csv")[1]
    plan = write_study(shlex.split(replayed.splitlines()[-1])[-1], "plan.yaml")
    late = carsurv.analyze(tmp_path / "trial.csv", plan=plan).hypotheses["late"]
    expected = rows[f'{main["tests"]}[os; stage == "III"]'].tolist()
    assert [look.statistic for look in late.looks] == pytest.approx(expected, abs=1e-6)


def test_a_rare_strong_factor_is_fitted():
    """A full step of Newton's method from 0 overshoots here, and never comes back."""
    pool = load_study_file(DEFAULTS / "rare_factor.yaml").cases["c"].pool
    matrix, outcomes, prognosis = pool.matrix[0], pool.trial.outcomes, pool.found.prognosis
    without_ridge = np.exp(fit_model(matrix, outcomes, outcomes.arm, ridge=0))
    assert without_ridge == pytest.approx([9.199735, 1.708458], abs=1e-5)  # R's coxph.
    fitted = np.exp(np.divide(prognosis.coefficients, prognosis.shrinkage))
    assert fitted == pytest.approx(without_ridge, rel=0.01)
    sizes = carsurv.find_size(DEFAULTS / "rare_factor.yaml", tests="logrank", progress=False)
    assert sizes["lower"][0] < 530 < sizes["upper"][0]


def test_a_fit_that_fails_is_an_error(monkeypatch):
    monkeypatch.setattr("carsurv.inference.fits.efron._MOST_ITERATIONS", 2)
    study = yaml.safe_load((DEFAULTS / "rare_factor.yaml").read_text())
    study["cases"]["c"]["population"]["file"] = pd.read_csv(DEFAULTS / "rare_factor.csv")[1:]
    with pytest.raises(carsurv.InputError, match=r"population\.model: .*did not converge"):
        load_study_file(study)


def test_columns_that_would_have_one_name_are_refused_if_it_is_used():
    with pytest.raises(carsurv.InputError, match=r"'ER\+' and 'ER-'"):
        load_study_file(DEFAULTS / "alike_headings.yaml")
    study = yaml.safe_load((DEFAULTS / "rare_factor.yaml").read_text())
    data = pd.read_csv(DEFAULTS / "rare_factor.csv").assign(**{"ER+": 1, "ER-": 0, "rare?": 0})
    population = study["cases"]["c"]["population"]
    population["file"] = data
    assert load_study_file(study).cases["c"].pool.terms == ["rare", "score"]
    for term in ("ER+", "rare?"):
        population["model"] = [term, "score"]
        with pytest.raises(carsurv.InputError, match="would all be called"):
            load_study_file(study)
