"""Studies with interim analyses."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats
from support import DATA, difference_rows, estimate_rows, look_rows, monitored_study, summary_rows

import carsurv
from carsurv.simulation.engine import simulate
from carsurv.simulation.jobs import simulate_study
from carsurv.simulation.large_samples import estimate_truths, truth_samples
from carsurv.simulation.store.coverage import plan_study, read_spans, take_inventory
from carsurv.simulation.store.files import run_job
from carsurv.simulation.study.grid import cells
from carsurv.simulation.study.model import StudyFile


def run(study):
    file = StudyFile.model_validate(study)
    batches = list(simulate_study(file, "main"))
    summary, looks = (
        pd.DataFrame(each(file, "main", batches)) for each in (summary_rows, look_rows)
    )
    return summary, looks, batches


def by_look(batches, value):
    """(replicates, looks)."""
    return np.hstack([[value(look) for look in batch.looks] for batch in batches]).T


@pytest.mark.parametrize("ratio", [0.7, 0.85, 1])
def test_the_trial_of_rpact_and_lrstat(ratio):
    case = {
        "accrual": "500/18",
        "event_time": "exponential(rate=log(2)/12 * exp(theta*treated))",
        "analysis": {"events": [120, 240, 350]},
    }
    runs = 8000
    study = monitored_study(n=500, hazard_ratio=ratio, tests="logrank", replicates=runs)
    summary, looks, _ = run(study | {"cases": {"one": case}})
    rows = pd.read_csv(DATA / "sequential.csv").query(f"hazard_ratio == {ratio}")
    expected = {name: each.to_numpy() for name, each in rows.groupby("quantity")["value"]}
    within = 4 * np.sqrt(1 / runs + 1 / 100_000)
    for found, shares in ((summary["rate"], "power"), (looks["efficacy"], "stop_efficacy")):
        p = expected[shares]
        assert (np.abs(found - p) < within * np.sqrt(p * (1 - p))).all()
    ending = [*expected["stop_efficacy"][:2], 1 - expected["stop_efficacy"][:2].sum()]
    for column, mean, at_looks, noise in (
        ("mean_events", "expected_events", [120, 240, 350], 0),
        ("mean_duration", "expected_duration", expected["analysis_time"], 1.3),
    ):
        spread = np.hypot(np.sqrt(np.cov(at_looks, aweights=ending, ddof=0)), noise)
        assert summary[column][0] == pytest.approx(expected[mean][0], abs=within * spread)
    # rpact's are large-sample formulas.
    assert looks["bound"].to_numpy() == pytest.approx(expected["efficacy_z"], abs=0.002)
    assert looks["mean_time"].to_numpy() == pytest.approx(expected["analysis_time"], rel=0.005)
    assert looks["mean_patients"].to_numpy() == pytest.approx(expected["patients"], rel=0.005)
    assert looks["bound_hazard_ratio"].tolist() == pytest.approx(
        [0.5132, 0.7269, 0.8078], abs=0.002
    )
    assert looks["bound_p"].to_numpy() == pytest.approx(stats.norm.sf(looks["bound"]), rel=0.001)


def test_the_designs_variance_keeps_its_level_where_the_usual_one_is_conservative():
    study = monitored_study(hazard_ratio=1, spending="pocock", replicates=8000, resamples=99)
    usual, design = run(study)[0]["rate"]
    assert usual < 0.018 and design == pytest.approx(0.025, abs=4 * np.sqrt(0.025 * 0.975 / 8000))


def test_the_summaries_follow_each_trial_to_its_stop():
    study = monitored_study(tests="logrank", futility={"z": [0, -0.8]}, replicates=300)
    summary, looks, batches = run(study)
    z = by_look(batches, lambda look: look.results["logrank"].statistic)
    # The trials' own bounds differ from their mean in the third decimal.
    crosses, futile = z <= -looks["bound"].to_numpy(), z > [0, -0.8, np.inf]
    last = (crosses | futile | [False, False, True]).argmax(axis=1)
    at_stop = np.arange(300), last
    assert looks["futility"].tolist() == pytest.approx(
        np.bincount(last[futile[at_stop]], minlength=3) / 300, 1e-5
    )
    assert looks["efficacy"].tolist() == pytest.approx(
        np.bincount(last[crosses[at_stop]]) / 300, abs=1.1 / 300
    )
    assert summary["rate"][0] == pytest.approx(looks["efficacy"].sum(), 1e-5)
    for column, name in (("mean_events", "events"), ("mean_duration", "duration")):
        values = by_look(batches, lambda look, name=name: getattr(look, name))
        assert summary[column][0] == pytest.approx(values[at_stop].mean(), rel=0.002)
    dates = by_look(batches, lambda look: look.duration)
    assert looks["mean_time_mcse"].tolist() == pytest.approx(dates.std(axis=0) / 300**0.5, 0.01)


def test_estimates_and_differences_are_those_at_the_stop():
    study = monitored_study(estimates=True, spending="pocock", hazard_ratio=0.55, replicates=600)
    summary, _, batches = run(study)
    file = StudyFile.model_validate(study | {"theory_patients": 200_000})
    truths = {each.key: estimate_truths(each) for each in truth_samples(file, "main")}
    row = estimate_rows(file, "main", batches, truths)[0]
    at_last = by_look(batches, lambda look: look.results["logrank"].estimates["estimate"])[:, -1]
    assert at_last.mean() == pytest.approx(row["truth"], abs=4 * at_last.std() / 600**0.5)
    assert row["bias"] < -4 * row["bias_mcse"]
    [difference] = difference_rows(file, "main", batches)
    assert difference["difference"] == pytest.approx(summary["rate"].diff()[1])


def test_a_look_with_no_statistic_is_counted_and_passed_over():
    summary, looks, _ = run(monitored_study(tests="rmst(tau=17)", replicates=100))
    assert looks["failed"].tolist()[::2] == [100, 0] and summary["failed"][0] == 0
    assert looks["failures"][0] == "past_follow_up=100" and np.isnan(looks["bound"][0])
    assert looks["efficacy"][0] == 0 < summary["rate"][0]


def test_a_trial_that_lacks_its_last_look_has_failed_whatever_came_before():
    case = {"censoring_time": "uniform(0, 40)", "analysis": {"events": [30, 60, 110]}}
    summary, looks, batches = run(monitored_study(case, tests="logrank", hazard_ratio=0.4))
    lost = np.isnan(by_look(batches, lambda look: look.events)[:, -1]).sum()
    assert 0 < lost == summary["failed"][0] == looks["failed"][2] < 60
    assert summary["failures"][0] == f"cut_not_reached={lost}"
    assert looks["efficacy"].sum() == pytest.approx(summary["rate"][0], 1e-5)


@pytest.mark.parametrize("planned", [None, 150])
def test_looks_by_date_spend_by_the_share_of_the_planned_events(planned):
    case = {"analysis": {"time": [14, 28]}}
    _, looks, batches = run(monitored_study(case, tests="logrank", planned_events=planned))
    events = by_look(batches, lambda look: look.events)
    assert looks["mean_time"].tolist() == [14, 28]
    assert looks["planned_events"][0] == pytest.approx(planned or events[:, 1].mean(), rel=0.03)
    spent = 2 * stats.norm.sf(
        stats.norm.isf(0.0125) / np.sqrt(events[:, 0] / looks["planned_events"][0])
    )
    assert looks["bound"][0] == pytest.approx(stats.norm.isf(spent).mean(), 1e-5)


def test_one_date_is_the_latest_for_every_look_and_one_look_can_stand_beside_several():
    study = monitored_study(
        {"analysis": {"events": [40, 150, 190], "time": 20}}, cases=["one", "two"]
    )
    study["cases"]["two"] = study["cases"]["one"] | {"analysis": {"time": 20}}
    summary, looks, _ = run(study)
    usual = looks[looks["test"] == "logrank"]
    assert usual["look"].tolist() == [1, 2, 3, 1] and usual["mean_time"].tolist()[1:] == [20] * 3
    assert usual["bound"].tolist()[2:] == pytest.approx([1.96, 1.96], abs=0.001)
    assert summary["rate"].tolist()[:2] == summary["rate"].tolist()[2:]


def test_ten_looks_do_not_depend_on_the_chunks():
    case = {"analysis": {"events": list(range(13, 131, 13))}}
    study = monitored_study(case, tests=["logrank_design", "score_calibrated"], replicates=21)
    file = StudyFile.model_validate(study)
    parts = [
        b
        for span in ((13, 21), (0, 1), (1, 13))
        for b in simulate(cells(file, "main"), 7, 19, *span)
    ]
    pd.testing.assert_frame_equal(pd.DataFrame(look_rows(file, "main", parts)), run(study)[1])


def test_stored_looks_serve_any_rule(tmp_path):
    study = monitored_study(cases=["one", "two"], replicates=50)
    study["cases"]["two"] = study["cases"]["one"] | {"analysis": {"events": [60, 130]}}
    file = StudyFile.model_validate(study)
    for name, job in plan_study(file, "main", take_inventory([])).missing.items():
        run_job(job, tmp_path / name)
    rule = {"spending": "hwang_shih_decani(gamma=1)", "futility": {"hazard_ratio": 0.9}}
    study["studies"]["main"] |= rule | {"replicates": 37, "planned_events": 140, "alpha": 0.1}
    file, inventory = StudyFile.model_validate(study), take_inventory(tmp_path.iterdir())
    plan = plan_study(file, "main", inventory)
    assert not plan.missing
    stored = pd.DataFrame(look_rows(file, "main", read_spans(tmp_path, inventory, plan.stored)))
    pd.testing.assert_frame_equal(stored, run(study)[1])
    assert stored["futility"].max() > 0


def test_an_infinite_hazard_ratio_is_stored_with_its_sign():
    """At the first event it always is, and a rule for futility must still see its direction."""
    case = {"event_time": "exponential(rate=exp(theta*treated))", "analysis": {"events": [1, 6]}}
    study = {"cases": "c", "designs": "d", "n": 8, "theta": 0, "tests": "logrank"}
    parts = {"cases": {"c": case}, "designs": {"d": "permuted_block"}, "alternative": "less"}
    found = carsurv.simulate(parts | {"studies": {"s": study}}, progress=False).replicates
    first = found.query("look == 1")
    np.testing.assert_array_equal(first["logrank_log_hazard_ratio"], 20 * np.sign(first["logrank"]))
