"""Studies with several endpoints, a graph of hypotheses, or a competing event."""

import copy
import math

import numpy as np
import pandas as pd
import pytest
from support import DATA, ROOT, patients_of, study_of_arms, study_of_endpoints

import carsurv
from carsurv import InputError
from carsurv.randomization.coins import Simple
from carsurv.simulation.cases.patients import cut, follow_up, planned_looks
from carsurv.simulation.jobs import Job, simulate_study
from carsurv.simulation.store.coverage import plan_study, read_spans, take_inventory
from carsurv.simulation.store.files import run_job
from carsurv.simulation.study.loading import load_study_file
from carsurv.simulation.study.warnings import study_warnings
from carsurv.simulation.summaries.rows import as_frame, families_of
from carsurv.simulation.summaries.study import summarize

REFERENCE = pd.read_csv(DATA / "pfs_os_power.csv").set_index("quantity")
GRAPH = study_of_endpoints()["studies"]["main"]["hypotheses"]
ILLNESS_DEATH = {
    "pfs": "min(progression, early_death)",
    "os": "where(early_death < progression, early_death, late_death)",
}


def simulated(study):
    return carsurv.simulate(study, progress=False)


def illness_death(h01, h02, h12, **case):
    times = {
        "progression": f"exponential(rate={h01})",
        "early_death": f"exponential(rate={h02})",
        "late_death": f"progression + exponential(rate={h12})",
    }
    return {"times": times, "endpoints": ILLNESS_DEATH} | case


def one_study(case, design, **study):
    keys = {"cases": "one", "designs": "one", "tests": "logrank", "alternative": "less"}
    return {"cases": {"one": case}, "designs": {"one": design}, "studies": {"main": keys | study}}


def assert_rate(quantity, rate, runs):
    """Against the reference's separate code, and against the article where that has it."""
    row = REFERENCE.loc[quantity]
    for value, its_runs in (row[["own", "own_runs"]], row[["published", "published_runs"]]):
        error = math.sqrt(row["own"] * (1 - row["own"]) * (1 / runs + 1 / its_runs))
        assert math.isnan(value) or abs(rate - value) < 3 * error, quantity


def test_fastsurvivals_trial():
    death, event = "log(2)/where(treated, 18, 14)", "log(2)/where(treated, 9, 6)"
    case = illness_death(
        f"{event} - {death}",
        death,
        death,
        # The article holds the entry to 18 months: a fifth of the patients in the first 6.
        covariates={"u": "uniform(0, 1)"},
        entry_time="where(u < 0.2, 30*u, 6 + 15*(u - 0.2))",
        censoring_time="exponential(rate=-log(0.9)/12)",
        analysis={"events": {"pfs": [200, 300, 400]}},
    )
    pfs = {"weight": 1, "looks": [2, 3], "passes": "os", "futility": {"z": [0, "none"]}}
    os, runs = {"looks": [2, 3], "spending": "pocock"}, 4000
    study = one_study(case, "permuted_block", n=600, alpha=0.025, replicates=runs, look_back=False)
    study["studies"]["main"]["hypotheses"] = {"pfs": pfs, "os": os}
    found = simulated(study)
    looks = found.looks.set_index(["hypothesis", "look"])
    rates = found.hypotheses.set_index("hypothesis")["rate"]
    assert_rate("futility_stop", looks.loc[("os", 1), "trial_ends"], runs)
    assert_rate("pfs_by_look_2", looks.loc[("pfs", 2), "efficacy"], runs)
    assert_rate("pfs_power", rates["pfs"], runs)
    assert_rate("os_after_pfs_maurer_bretz", rates["os"], runs)
    bounds = [2.3397, 2.0118, 2.0599, 2.2516]
    assert list(found.bounds["bound"]) == pytest.approx(bounds, abs=0.003)

    z = found.replicates.pivot(index="replicate", columns="look")
    crosses = {name: -z[f"logrank[{name}]"][[2, 3]] for name in ("pfs", "os")}
    by_pfs, by_os = crosses["pfs"] >= bounds[:2], crosses["os"] >= bounds[2:]
    assert_rate("os_alone_by_look_2", by_os[2].mean(), runs)
    assert_rate("os_alone_power", by_os.any(axis=1).mean(), runs)
    in_turn = (by_pfs[2] & by_os.any(axis=1)) | (by_pfs[3] & ~by_os[2] & by_os[3])
    assert_rate("os_after_pfs_first_crossing", (in_turn & (z["logrank[pfs]"][1] < 0)).mean(), runs)
    for look, row in looks.loc["os"].iterrows():
        for quantity, column in (("os_events", "mean_events"), ("date", "mean_time")):
            expected = REFERENCE.loc[f"{quantity}_look_{look}", "own"]
            assert row[column] == pytest.approx(expected, abs=3.2 * row[f"{column}_mcse"])
        expected = REFERENCE.loc[f"corr_pfs_os_look_{look}", "own"]
        correlation = z["logrank[pfs]"][look].corr(z["logrank[os]"][look])
        assert correlation == pytest.approx(expected, abs=3.2 * (1 - expected**2) / runs**0.5)


def test_trialsimulators_trial():
    by_arm = [(0.075, 0.051, 0.040), (0.024, 0.026, 0.030), (0.090, 0.062, 0.047)]
    rates = (f"where(arm == 0, {a}, where(arm == 1, {b}, {c}))" for a, b, c in by_arm)
    case = illness_death(
        *rates,
        accrual={"rates": [30, 50], "breaks": 10},
        censoring_time="exponential(rate=-log(0.9)/18)",
        analysis={"events": {"control_and_high": 450, "os": 550}},
    )
    counted = {"control_and_high": f"where(arm == 1, inf, {ILLNESS_DEATH['pfs']})"}
    graph = {
        f"{endpoint}_{dose}": {"endpoint": endpoint, "arm": arm, "weight": 0.25}
        for endpoint in ILLNESS_DEATH
        for arm, dose in ((1, "low"), (2, "high"))
    }
    case["endpoints"], design = ILLNESS_DEATH | counted, {"method": "permuted_block"}
    study = {"n": 1000, "alpha": 0.05, "replicates": 3000, "hypotheses": graph}
    found = simulated(one_study(case, design | {"ratio": [1, 1, 1]}, **study)).hypotheses
    for row in found.head(4).itertuples():
        assert_rate(f"{row.hypothesis}_power", row.rate, 3000)


@pytest.mark.parametrize(("progression", "death"), [(0, 0), (-3, 0), (0, -1)])
def test_the_familys_error_under_minimization(progression, death):
    """An effect on progression alone leaves os true, and one on later death alone leaves pfs."""
    times = {
        "progression": f"exponential(rate=0.05 * exp(z + {progression}*treated))",
        "early_death": "exponential(rate=0.003 * exp(z))",
        "late_death": f"progression + exponential(rate=0.05 * exp(z + {death}*treated))",
    }
    if progression:
        times["early_death"], times["late_death"] = "exponential(rate=0.03*exp(z))", "early_death"
    runs, tests = 3000, ["logrank(adjusted=true)"]
    study = study_of_endpoints({"times": times}, designs="minimized", hazard_ratio=1, tests=tests)
    study["studies"]["main"]["replicates"] = runs
    rates = simulated(study).hypotheses.set_index("hypothesis")["rate"]
    true, false = ("os", "pfs") if progression else ("pfs", "os") if death else ("any", None)
    assert 0.01 < rates[true] < 0.025 + 4 * math.sqrt(0.025 * 0.975 / runs)
    assert false is None or rates[false] > 0.8


def test_endpoints_share_their_times_and_a_cut_waits_for_any_of_them():
    analysis = [{"events": {"os": 60}}, {"events": {"pfs": 70}}, {"events": {"pfs": 90, "os": 80}}]
    analysis += [{"events": {"os": 500}}, {"time": 45}]
    case = illness_death(0.08, 0.02, 0.1, event_time=None, accrual=20, analysis=analysis)
    patients = patients_of(150, 40, **case, censoring_time="uniform(0, 200)")
    followed = follow_up(patients, 0, patients.assign(Simple()))
    pfs, os = followed.by_endpoint.values()
    assert (pfs.time <= os.time).all() and (pfs.time == os.time)[~pfs.event].all()
    looks = planned_looks(patients.scenario)
    counts = {
        e: np.array([cut(followed, k, e).event.sum(axis=1) for k in looks]) for e in ILLNESS_DEATH
    }
    dates = np.array([cut(followed, look).date for look in looks])
    assert (counts["os"][0] == 60).all() and (counts["os"][2] == 80).all()
    assert (counts["pfs"][1] > 70).all() and (dates[1] == dates[0]).all()
    assert (dates[3:] == 45).all()


def test_the_results_by_hypothesis_add_up():
    found = simulated(study_of_endpoints(estimates=True) | {"theory_patients": 100_000})
    counts = found.hypotheses.pivot(index="test", columns="hypothesis", values="rejections")
    assert (counts["pfs"] + counts["os"] == counts["any"] + counts["all"]).all()
    assert list(counts["any"]) == list(found.summary.sort_values("test")["rejections"])
    by_look = found.looks.groupby(["test", "hypothesis"])[["efficacy", "trial_ends"]].sum()
    assert by_look["efficacy"].unstack().values == pytest.approx(
        counts[["os", "pfs"]].values / 60, abs=1e-5
    )
    assert list(by_look["trial_ends"]) == pytest.approx([1] * 4, abs=1e-5)
    levels = found.bounds.groupby("hypothesis")["level"].unique().map(list).to_dict()
    assert levels == {"pfs": [0.005, 0.025], "os": [0.02, 0.025]}
    estimates = found.estimates.set_index("hypothesis")
    assert (estimates.loc["pfs", "truth"] < estimates.loc["os", "truth"].min()).all()
    assert (estimates["bias"].abs() < 0.1).all()


def test_a_population_is_analysed_alone_but_randomized_with_everyone():
    """The design does not balance x > 0, so within it the design's variance is nearly the usual."""
    case = {"covariates": {"z": "categorical([0.5, 0.5])", "x": "normal(0, 1)"}}
    case["times"] = dict.fromkeys(
        ["progression", "early_death"], "exponential(rate=0.001*exp(2.5*z))"
    )
    case["times"]["late_death"] = "progression + 1"
    graph = {"few": {"endpoint": "pfs", "where": "x > 1", "weight": 1}}
    study = {"hypotheses": graph, "hazard_ratio": 1, "n": 400, "replicates": 600, "resamples": 99}
    found = simulated(study_of_endpoints(case | {"analysis": None}, **study)).replicates
    assert found["logrank[pfs; x > 1]_patients"].mean() == pytest.approx(400 * 0.1587, rel=0.02)
    assert found["logrank[pfs]"].std() < 0.85
    assert found["logrank_design[pfs; x > 1]"].std() == pytest.approx(1, abs=0.1)


def test_holm_and_a_fixed_sequence_work_with_looks_and_are_those_graphs():
    def decisions(**changes):
        study = study_of_arms(
            {"analysis": {"events": [70, 130, 190]}}, hazard_ratio=0.55, **changes
        )
        study["cases"]["one"]["event_time"] = "exponential(rate=0.012 * exp(theta*treated + z))"
        batches = simulate_study(load_study_file(study), "main")
        return np.vstack([families_of(b)["logrank"].rejected(("less", 0.025)) for b in batches])

    def graph(weight, back):
        first = {"arm": 1, "weight": weight, "passes": "high"}
        return {"low": first, "high": {"arm": 2, "weight": 1 - weight, "passes": {"low": back}}}

    holm, bonferroni = decisions(multiplicity="holm"), decisions()
    assert (holm == decisions(hypotheses=graph(0.5, 1))).all()
    assert (decisions(multiplicity="fixed_sequence") == decisions(hypotheses=graph(1, 0))).all()
    assert (holm >= bonferroni).all() and holm.sum() > bonferroni.sum()


def test_another_graph_simulates_nothing_and_stored_results_are_those_in_memory(tmp_path):
    own = {"endpoint": "os", "where": "z == 1", "test": "modest(t_star=6)", "weight": 0}
    first = study_of_endpoints(hypotheses=GRAPH | {"early": own})

    def coverage(study):
        file, inventory = load_study_file(study), take_inventory(tmp_path.iterdir())
        return file, inventory, plan_study(file, "main", inventory)

    for name, job in coverage(first)[2].missing.items():
        run_job(Job.from_data(job.as_data()), tmp_path / name)
    in_turn = {"os": {"weight": 1, "passes": "early", "looks": [2, 3], "spending": "pocock"}}
    for graph in (in_turn | {"early": own}, GRAPH, None):
        study = study_of_endpoints(hypotheses=graph)
        file, inventory, found = coverage(study)
        assert not found.missing
        rows = summarize(file, "main", read_spans(tmp_path, inventory, found.stored))
        in_memory = simulated(study)
        for name in ("summary", "hypotheses", "looks", "bounds"):
            pd.testing.assert_frame_equal(as_frame(rows[name]), getattr(in_memory, name))
    other = study_of_endpoints(hypotheses=GRAPH | {"early": own | {"where": "z == 2"}})
    assert coverage(other)[2].missing


def test_a_competing_event_ends_follow_up():
    times = {"event_time": "exponential(rate=0.1)", "competing_time": "exponential(rate=0.05)"}
    study = one_study(times | {"censoring_time": "uniform(0, 40)"}, "simple", n=40_000)
    trial = carsurv.simulate_trial(study)
    keys = {"time": "time", "event": "event", "treatment": "treated", "control": 0}
    found = carsurv.analyze(trial, **keys, design="simple", competing_value=2, survival_at=10)
    expected = 1 - math.exp(-1.5)
    assert list(found.incidence["estimate"]) == pytest.approx([expected * 2 / 3] * 2, abs=0.015)
    assert list(found.incidence["competing"]) == pytest.approx([expected / 3] * 2, abs=0.015)


def test_an_effect_on_the_competing_event_moves_the_incidence_and_not_the_hazard(tmp_path):
    times = {"event_time": "exponential(rate=0.1)"}
    times["competing_time"] = "exponential(rate=0.05 * exp(theta*treated))"
    tests = ["logrank", "gray", "incidence(time=10)"]
    study = one_study(times, "simple", n=300, hazard_ratio=3, tests=tests, estimates=True)
    found = simulated(study | {"theory_patients": 100_000})
    assert list(found.summary["rate"] > 0.8) == [False, True, True]
    truth = 0.4 * (1 - math.exp(-2.5)) - 2 / 3 * (1 - math.exp(-1.5))
    row = found.estimates.iloc[-1]
    assert row["truth"] == pytest.approx(truth, abs=0.006)
    assert row["coverage"] == pytest.approx(0.95, abs=0.02)
    assert "cause-specific log-rank" in repr(found) and "cause-specific gray" not in repr(found)


@pytest.mark.parametrize("aim", ["os", "all"])
@pytest.mark.parametrize("solve", ["patients", "events"])
def test_size_aims_at_a_hypothesis_or_at_all(aim, solve):
    study = study_of_endpoints(tests="logrank", hazard_ratio=0.5, n=320)
    study["studies"]["main"]["hypotheses"]["os"]["planned_events"] = 143
    asked = {"solve": solve, "replicates": 500, "power": 0.7, "progress": False}
    [size] = carsurv.find_size(study, hypothesis=aim, **asked).itertuples()
    assert size.events > carsurv.find_size(study, **asked)["events"][0]

    scale, sized = size.events / 130, copy.deepcopy(study)
    for each in sized["cases"]["one"]["analysis"]:
        each["events"] = {name: round(count * scale) for name, count in each["events"].items()}
    sized["studies"]["main"] |= {"n": size.n, "replicates": 1500}
    sized["studies"]["main"]["hypotheses"]["os"]["planned_events"] = round(143 * scale)
    rates = simulated(sized | {"seed": 99}).hypotheses.set_index("hypothesis")["rate"]
    assert rates[aim] == pytest.approx(0.7, abs=0.06)


def changed_graph(**os):
    return {"hypotheses": GRAPH | {"os": GRAPH["os"] | os}}


@pytest.mark.parametrize(
    ("case", "study", "message"),
    [
        ({"event_time": 1}, {}, "give either `event_time` or `endpoints`"),
        ({"endpoints": {f"e{k}": 1 for k in range(7)}}, {}, "endpoints: the limit is 6"),
        ({"strata": "progression > 1"}, {}, "the time 'progression' is not known at baseline"),
        ({"times": {"z": 1}}, {}, "times.z: 'z' has another meaning"),
        (
            {"endpoints": {"pfs": "progression - 1", "os": 1}},
            {},
            "endpoints.pfs.event_time: a time",
        ),
        ({"analysis": {"events": [50, 90, 99]}}, {}, "say whose events these are"),
        ({"analysis": [{"events": {"pf": 5}}]}, {}, "unknown endpoint 'pf'; did you mean 'pfs'"),
        ({"analysis": [{"time": 9}, {"time": 8}, {"time": 20}]}, {}, "must rise, but 8 follows 9"),
        ({"analysis": [{"time": [1, 2, 3, 4, 5, 6]}] * 2}, {}, "give from 1 to 10 looks"),
        ({}, {"n": 135}, "135 patients cannot have the 140 events"),
        ({}, changed_graph(weight=0.9), "the weights must add up to at most 1, but make 1.1"),
        ({}, changed_graph(passes="dfs"), "os.passes.dfs: unknown hypothesis 'dfs'"),
        ({}, changed_graph(passes="os"), "cannot pass alpha to itself"),
        ({}, changed_graph(looks=[2, 4]), "os.looks: case 'one' has 3 looks"),
        ({}, changed_graph(arm=2), "os.arm: design 'blocks' has 1 arm besides the control"),
        ({}, changed_graph(where="z"), "os.where: write a condition that is true or false"),
        ({}, changed_graph(where="treated == 1"), "os.where: in case 'one': treated belongs"),
        ({}, changed_graph(test="maxcombo"), "os.test: maxcombo cannot be used with interim"),
        ({}, changed_graph(futility={"z": [0, 0, 0]}), "one for each of the 2 looks before its"),
        ({}, {"hypotheses": {"first": {"weight": 1}}}, "name its `endpoint`: one of pfs, os"),
        ({}, {"hypotheses": {"os": None}}, "give at least one hypothesis a `weight`"),
        ({}, {"hypotheses": {"all": {"weight": 1}}}, "'all' stands for all of the hypotheses"),
        ({}, {"multiplicity": "holm"}, "`hypotheses` share out alpha themselves"),
        ({}, {"planned_events": 100}, "each hypothesis has events of its own"),
        ({}, {"hypotheses": None, "multiplicity": "dunnett"}, "dunnett is for several arms"),
    ],
)
def test_mistakes(case, study, message):
    with pytest.raises(InputError, match=message):
        load_study_file(study_of_endpoints(case, **study))


def test_check_warns_of_a_hypothesis_without_alpha_and_of_looks_that_coincide():
    analysis = [{"events": {"os": 90}}, {"events": {"pfs": 60}}, {"events": {"os": 130}}]
    study = study_of_endpoints({"analysis": analysis}, hypotheses={"pfs": {"weight": 1}, "os": {}})
    never, same = study_warnings(load_study_file(study), "main")
    assert "the hypothesis os can never be rejected" in never
    assert "look 1" in same and "in 100% of trials it falls on the date of the next look" in same


@pytest.mark.usefixtures("forgetting_plugins")
def test_a_hypothesis_may_have_a_plug_in_whose_failures_are_shown():
    @carsurv.statistic
    def fussy(trial):
        if trial.time.argmax() % 4 == 0:
            raise ValueError("not this one")
        return carsurv.Score(float(trial.event[trial.treated].sum() - trial.event.sum() / 2), 30.0)

    graph = {"pfs": {"weight": 1, "passes": "os"}, "os": {"test": "fussy"}}
    study = study_of_endpoints({"analysis": None}, hypotheses=graph, tests="logrank")
    with pytest.warns(UserWarning, match="The test fussy failed in some replicates"):
        found = simulated(study)
    assert 0 < found.summary["failed"][0] == found.replicates["fussy[os]"].isna().sum()


def test_the_tests_of_incidence_keep_their_level_with_looks():
    example = load_study_file(ROOT / "config" / "examples" / "competing.yaml").as_data()
    example["studies"]["looks"] |= {"designs": "unequal", "replicates": 1500, "resamples": 49}
    found = carsurv.run_study(example, study="looks")
    assert not found["failed"].any()
    assert list(found["rate"]) == pytest.approx([0.025] * 5, abs=4 * math.sqrt(0.025 / 1500))
