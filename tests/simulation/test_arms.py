"""Studies with several arms."""

import json

import numpy as np
import pandas as pd
import pytest
from scipy import stats
from support import (
    ROOT,
    comparison_rows,
    estimate_rows,
    look_rows,
    monitored_study,
    patients_of,
    study_of_arms,
    summary_rows,
)

from carsurv import InputError, run_study
from carsurv.inference.testing.registry import TESTS
from carsurv.simulation.engine import simulate
from carsurv.simulation.jobs import simulate_study
from carsurv.simulation.large_samples import estimate_truths, truth_samples
from carsurv.simulation.store.coverage import plan_study, read_spans, take_inventory
from carsurv.simulation.store.files import run_job
from carsurv.simulation.study.grid import cells
from carsurv.simulation.study.loading import load_study_file
from carsurv.simulation.study.model import StudyFile

LOOKS = {"analysis": {"events": [80, 190]}}


def run(study, *summaries):
    file = StudyFile.model_validate(study)
    batches = list(simulate_study(file, "main"))
    return *(pd.DataFrame(each(file, "main", batches)) for each in summaries), batches


def within_four_errors(level, runs):
    return pytest.approx(level, abs=4 * np.sqrt(level * (1 - level) / runs))


def test_dunnett_keeps_the_level_of_the_family_and_of_a_null_arm():
    grid = {"designs": ["blocks", "minimized"], "hazard_ratio": [1, 0.3], "tests": "logrank_design"}
    study = study_of_arms(**grid, multiplicity="dunnett", replicates=4000, resamples=99, alpha=0.05)
    summary, by_arm, _ = run(study, summary_rows, comparison_rows)
    assert summary.query("theta == 0")["rate"].tolist() == [within_four_errors(0.05, 4000)] * 2
    rates = by_arm.query("theta < 0").groupby("arm")["rate"].agg(list)
    assert min(rates[2]) > 0.99 and rates[1] == [within_four_errors(0.05, 4000)] * 2


def test_the_example_runs_small():
    data = load_study_file(ROOT / "config/examples/three_arms.yaml").as_data()
    data["studies"] = {"main": data["studies"]["designs"] | {"replicates": 100}}
    summary, _ = run(data, summary_rows)
    rates = summary.groupby("theta")["rate"].mean()
    assert summary["design"].nunique() == 4 and rates.iloc[0] > 0.7 and rates[0] < 0.06


@pytest.mark.parametrize("method", [None, "bonferroni", "fixed_sequence", "none"])
def test_each_procedure_against_its_rule(method):
    study = study_of_arms(tests="logrank", multiplicity=method, replicates=400, alpha=0.2)
    summary, by_arm, batches = run(study, summary_rows, comparison_rows)
    p = np.hstack([[c.results["logrank"].pvalue("less") for c in b.comparisons] for b in batches])
    rejected = {
        None: (p <= 0.2) & (p.min(axis=0) <= 0.1),
        "bonferroni": p <= 0.1,
        "fixed_sequence": (p <= 0.2) & (p[0] <= 0.2),
        "none": p <= 0.2,
    }[method]
    assert by_arm["rejections"].tolist() == rejected.sum(axis=1).tolist()
    assert summary["rejections"][0] == rejected.any(axis=0).sum()


def test_every_test_works_and_no_chunk_or_neighbour_changes_a_bit():
    calls = ["maxcombo(variance=design)", "rmst(tau=5, variance=rerandomization)", "cox"]
    study = study_of_arms(tests=[*TESTS, *calls], designs=["blocks", "minimized", "two"])

    def statistics(some, *spans):
        return {
            (c.cell.design_name, c.arm, test, number): z.hex()
            for span in spans
            for batch in simulate(some, 7, 19, *span)
            for c in batch.comparisons
            for test, result in c.results.items()
            for number, z in zip(c.numbers, result.statistic.tolist(), strict=True)
        }

    every = cells(StudyFile.model_validate(study), "main")
    whole = statistics(every, (0, 6))
    assert len(whole) == 5 * 20 * 6 and "nan" not in whole.values()
    assert statistics(every[1:2], (4, 6), (0, 4)).items() <= whole.items()


def test_with_looks_each_comparison_has_its_part_of_alpha_and_the_trial_waits_for_both():
    study = study_of_arms(LOOKS, tests="logrank_design", hazard_ratio=0.3, futility={"z": 0})
    summary, by_arm, looks, _ = run(study, summary_rows, comparison_rows, look_rows)
    spent = 2 * stats.norm.sf(stats.norm.isf(0.025 / 2 / 2) / np.sqrt(80 / 190))
    assert looks["bound_p"].tolist()[::2] == pytest.approx([spent] * 2, 1e-5)
    assert looks.groupby("arm")["efficacy"].sum().tolist() == pytest.approx(
        by_arm["rate"].tolist(), 1e-5
    )
    early = (looks["efficacy"] + looks["futility"])[looks["look"] == 1]
    assert 190 - 110 * early.min() <= summary["mean_events"][0] + 1e-3 < 190
    with_all = run(study_of_arms(LOOKS, tests="logrank", multiplicity="none"), look_rows)[0]
    assert with_all["bound"][0] < looks["bound"][0] - 0.3


def test_a_trial_fails_if_one_comparison_does():
    case = {"censoring_time": "where(arm == 2, 3, inf)", "analysis": None}
    summary, by_arm, _ = run(
        study_of_arms(case, tests="rmst(tau=5)"), summary_rows, comparison_rows
    )
    assert summary["failures"][0] == "past_follow_up=60" and by_arm["rate"].isna().all()


def test_each_arm_has_its_own_truth():
    case = {"event_time": "exponential(rate=0.08 * exp(theta*max(arm - 1, 0)))"}
    study = study_of_arms(case, tests="cox", estimates=True, replicates=300)
    study["designs"]["blocks"]["ratio"] = [2, 1, 1, 1]
    file = StudyFile.model_validate(study | {"theory_patients": 100_000})
    truths = {each.key: estimate_truths(each) for each in truth_samples(file, "main")}
    rows = pd.DataFrame(estimate_rows(file, "main", simulate_study(file, "main"), truths))
    assert rows["arm"].tolist() == [1, 2, 3] and rows["truth"][0] == 0
    assert rows["truth"].tolist() == pytest.approx(np.log([1, 0.7, 0.49]), abs=0.01)
    assert (rows["bias"].abs() < 4 * rows["bias_mcse"]).all()


@pytest.mark.parametrize(("case", "method"), [({}, "dunnett"), (LOOKS, "none")])
def test_stored_comparisons_serve_any_procedure(tmp_path, case, method):
    study = study_of_arms(case, designs=["blocks", "two"])
    for name, job in plan_study(
        StudyFile.model_validate(study), "main", take_inventory([])
    ).missing.items():
        run_job(job, tmp_path / name)
    study["studies"]["main"] |= {"multiplicity": method, "replicates": 41}
    file, inventory = StudyFile.model_validate(study), take_inventory(tmp_path.iterdir())
    plan = plan_study(file, "main", inventory)
    assert not plan.missing
    for rows in (summary_rows, comparison_rows):
        stored = pd.DataFrame(rows(file, "main", read_spans(tmp_path, inventory, plan.stored)))
        pd.testing.assert_frame_equal(stored, run(study, rows)[0])


def test_size_says_what_it_aims_at(command, write_study):
    case = {"event_time": "exponential(rate=0.012 * exp(theta*treated + z))"}
    study = study_of_arms(case, tests="logrank", hazard_ratio=0.6)
    path, flags = write_study(study), "--replicates 1500"
    assert "the chance of any rejection, with Holm's" in command("size", path, flags=flags)[1]
    any_arm, one = (
        json.loads(command("size", path, "--json", *arm, flags=flags)[1])
        for arm in ([], ["--arm", 2])
    )
    assert (
        one["aim"] == "a rejection for arm 2"
        and one["sizes"][0]["lower"] > any_arm["sizes"][0]["upper"]
    )
    study["studies"]["main"] |= {"n": one["sizes"][0]["n"], "replicates": 1500}
    study["cases"]["one"]["analysis"] = {"events": one["sizes"][0]["events"]}
    assert run(study | {"seed": 8}, comparison_rows)[0]["rate"][1] == pytest.approx(0.8, abs=0.05)
    assert "are 1 to 2" in command("size", path, "--arm", 3)[2]


def test_check_warns_of_too_few_reruns_for_a_part_of_alpha(command, write_study):
    def output(resamples):
        study = study_of_arms(tests="logrank_rerandomization", resamples=resamples)
        return " ".join(command("check", write_study(study))[1].split())

    assert "as small as 0.0125 with 78 resamples; give 79" in output(78)
    assert "Warning" not in output(79)


def test_a_covariate_that_is_called_arm_keeps_its_meaning(write_study):
    def rates(name):
        case = {
            "covariates": {"z": 1, "x": "normal(0, 1)", name: 2},
            "analysis": None,
            "censoring_time": 3,
        }
        case["event_time"] = f"{name} + 0*theta*treated"
        return run_study(write_study(monitored_study(case)))["mean_events"].tolist()

    assert rates("arm") == rates("other") == [200, 200]


def test_per_level_is_one_draw_for_each_level_of_each_trial():
    covariates = {"centre": "ceil(5 * uniform(0, 1))", "region": "centre > 2"}
    covariates |= {
        "u": "per_level(centre, normal(3*region, 0.5))",
        "large": "per_level(centre, bernoulli(0.5))",
    }
    covariates |= {"third": "quantile_group(u, 3)"}
    patients = patients_of(
        100, 2000, covariates=covariates, entry_time="uniform(0, 1)", strata="large"
    )
    frame = pd.DataFrame({name: patients.covariate(name).ravel() for name in covariates})
    by_level = frame.groupby([np.repeat(range(2000), 100), "centre"])["u"]
    assert (by_level.nunique() == 1).all()
    draws = by_level.first().unstack()
    assert draws.mean().tolist() == pytest.approx([0, 0, 3, 3, 3], abs=4 * 0.5 / 2000**0.5)
    assert draws.cov().to_numpy() == pytest.approx(0.25 * np.eye(5), abs=0.035)
    assert frame["third"].value_counts(normalize=True).tolist() == pytest.approx(
        [1 / 3] * 3, abs=0.02
    )


@pytest.mark.parametrize(
    ("case", "study", "message"),
    [
        (LOOKS, {"multiplicity": "dunnett"}, "dunnett cannot be used"),
        ({}, {"multiplicity": "dunnet"}, "did you mean 'dunnett'"),
        ({"event_time": "exponential(rate=1.5 - arm + 0*theta)"}, {}, "rate must not be negative"),
        ({"strata": "arm"}, {}, "arm belongs only in event_time"),
        ({"censoring_time": "per_level(z, uniform(0, 1))"}, {}, "define it under `covariates`"),
        ({"covariates": {"z": 1, "x": "per_level(z, 2)"}}, {}, "per_level needs a draw"),
        (
            {"covariates": {"z": 1, "v": "normal(0, 1)", "x": "per_level(v, normal(0, 1))"}},
            {},
            "a discrete covariate",
        ),
        (
            {"covariates": {"z": 1, "v": "normal(0, 1)", "x": "per_level(z, normal(v, 1))"}},
            {},
            "v varies within a level of z",
        ),
    ],
)
def test_a_mistake_names_its_line_and_cause(write_study, case, study, message):
    with pytest.raises(InputError, match=r"study.yaml, line \d+") as caught:
        load_study_file(write_study(study_of_arms(case, **study)))
    assert message in str(caught.value)


def test_two_arms_take_any_procedure_and_the_table_of_imbalances_only_two(write_study):
    load_study_file(write_study(monitored_study(multiplicity="holm")))
    imbalance = {"covariates": {"z": "bernoulli(0.5)"}, "design": "blocks", "n": 40}
    with pytest.raises(InputError, match="this table is for two arms"):
        load_study_file(write_study(study_of_arms() | {"imbalance": imbalance}))
