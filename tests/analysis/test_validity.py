"""Measured levels, the verdicts that follow from them, and the row to report."""

import json
import re
from itertools import product

import numpy as np
import pandas as pd
import plain
import pytest
from lifelines.datasets import load_rossi
from support import COLUMNS, DATA, REPORTED, noted

from carsurv import InputError, PermutedBlock, analyze, randomize
from carsurv.analysis import validity
from carsurv.inference.testing.registry import FLEXIBLE

TIED = pd.read_csv(DATA / "tied.csv")
OUTCOME = {"time": "time", "event": "event", "treatment": "arm", "control": "control"}


def trial(n, design="permuted_block", noise=0, seed=0):
    """No effect, a strong stratum z, and a covariate g that splits the strata."""
    rng = np.random.default_rng(seed)
    data = pd.DataFrame({f"x{k}": rng.normal(size=n) for k in range(noise)}, range(n))
    data["z"], data["g"] = rng.integers(4, size=n), rng.random(n) < 0.4
    data["arm"] = randomize(data, design=design, strata="z", seed=seed)
    time = rng.exponential(np.exp(-1.0 * data["z"]))
    return data.assign(time=np.minimum(time, 1), event=time < 1)


@pytest.fixture
def few_reruns(monkeypatch):
    """For a test that needs no precise level."""
    monkeypatch.setattr(validity, "_MOST_RERUNS", 1000)


def run(data, **options):
    return analyze(data, **OUTCOME | {"strata": "z", "design": "permuted_block"} | options)


def test_too_many_covariates_lose_the_adjusted_test_its_verdict(monkeypatch):
    data = trial(120, noise=20)
    few = run(data, tests="logrank,logrank_design,logrank_rerandomization")
    monkeypatch.setattr(validity, "_MOST_RERUNS", 1000)  # Each of them fits 20 terms.
    many = run(data, covariates=[f"x{k}" for k in range(20)], default_tests=True)
    assert many.tests["logrank_adjusted"].level > 0.1
    assert many.tests["logrank_adjusted"].validity == "liberal here; use logrank_design"
    assert few.tests["logrank_design"].level == pytest.approx(0.05, abs=0.012)
    assert few.tests["logrank"].level < 0.03 and few.tests["logrank_rerandomization"].level is None
    assert many.primary == "logrank_design" and "* Report logrank_design, unless" in str(many)
    alone = run(data, covariates=[f"x{k}" for k in range(20)], tests="logrank_adjusted")
    assert alone.primary is None and "Run logrank_rerandomization." in str(alone)


def test_the_level_is_the_share_of_all_assignments_that_reject():
    """Three blocks of four at 3:1 have 64 assignments, few enough to test each."""
    data = pd.DataFrame({"time": [1, 5, 9, 12, 6, 2, 7, 11, 3, 8, 4, 10], "event": 1, "z": 0})
    data["arm"] = ["control", "treated", "treated", "treated"] * 3
    time, rejected = data["time"].to_numpy(), []
    for places in product(range(4), range(4, 8), range(8, 12)):
        u, v = plain.logrank_parts(time, time > 0, data.index.isin(places), 0 * time)
        rejected.append(u**2 / v >= 1.959964**2)
    found = run(
        data,
        design=PermutedBlock(allocation="3/4", block_size=4),
        tests="logrank",
        rows_in_order=True,
    )
    share = np.mean(rejected)
    assert share > 0.08 and abs(found.tests["logrank"].level - share) < 4 * (share / 5000) ** 0.5
    assert found.tests["logrank"].validity == "liberal here; use logrank_rerandomization"


@pytest.mark.parametrize(
    ("tests", "said"),
    [
        (
            "milestone(time=9),maxcombo(stratified=g)",
            "Run maxcombo(stratified=[g],flexible=true).",
        ),
        ("wald_model", "Run score_design."),
        ("milestone(time=9)", "No test could be computed."),
    ],
)
def test_with_no_valid_test_it_says_what_to_run(tests, said, unmeasured):
    found = run(trial(100), tests=tests)
    assert found.primary is None and said in str(found)


def test_the_seed_changes_no_level_verdict_or_primary_test(few_reruns):
    data = trial(120, noise=6)
    keys = {"covariates": list(data)[:6], "resamples": 99, "default_tests": True}
    found = [run(data, **keys, seed=seed) for seed in (0, 1)]
    judged = [each.to_frame()[["validity", "level", "level_mcse"]] for each in found]
    pd.testing.assert_frame_equal(*judged)
    assert found[0].primary == found[1].primary and found[0].warnings == found[1].warnings
    assert found[0].tests["logrank_design"].pvalue != found[1].tests["logrank_design"].pvalue


def test_a_level_has_its_error_and_is_called_conservative_only_if_it_is_low():
    """In a small trial the log-rank test is a little liberal, if the strata predict nothing."""
    weak = pd.DataFrame({"time": np.random.default_rng(0).permutation(60) + 1, "event": 1, "z": 0})
    weak["arm"] = randomize(weak, design="permuted_block", seed=0)
    low, near = (run(data, tests="logrank") for data in (trial(200), weak))
    assert low.tests["logrank"].validity == "conservative: ignores the design"
    result = near.tests["logrank"]
    assert result.level > 0.05 and result.validity == "not calibrated: ignores the design"
    assert result.level_mcse == pytest.approx((result.level * (1 - result.level) / 5000) ** 0.5)
    assert f"{result.level:.1%} ± 0.3" in str(near) and "conservative" not in str(near)


def test_reruns_that_fail_are_counted_beside_the_level(few_reruns):
    data = trial(40)
    late = np.sort(data["time"].where(data["event"], 0))[-3]
    data["event"] &= data["time"] < late
    data["time"] = data["time"].clip(upper=late) + 0.001 * data.index * ~data["event"]
    tau = np.sort(data["time"])[-3]
    notes = " ".join(run(data, tests=f"rmst(tau={tau})").notes)
    assert re.search(r"left out of the level: [0-9,]+ for rmst", notes)


def test_advice_for_several_arms_ends_in_a_test_to_report():
    data = pd.read_csv(REPORTED / "arms_none_valid.csv")
    options = OUTCOME | {"control": "C", "design": "simple"}
    found = analyze(data, **options)
    assert found.primary is None and found.comparisons["B"].tests["logrank"].validity == "valid"
    said = "None of these tests is valid for every comparison. Run logrank_rerandomization."
    assert str(found).count(said) == 2 == str(found).count("None of these")
    assert analyze(data, **options, tests="logrank_rerandomization").primary


@pytest.mark.parametrize("test", ["logrank", "logrank_design", "logrank_stratified"])
def test_advice_at_looks_says_when_there_is_no_valid_test(test):
    """Under a fair coin and with no strata, these three are one test."""
    data = pd.read_csv(REPORTED / "arms_none_valid.csv").query("arm != 'B'").assign(entry=0)
    plan = {"entry": "entry", "looks": [10, 100], "planned_events": 18, "tests": test}
    found = analyze(data, **OUTCOME | {"control": "C", "design": "simple"} | plan)
    assert found.tests[test].validity == "liberal here" and found.primary is None
    assert "There is no test to report" in str(found) and "Run " not in str(found)


def test_advice_at_looks_is_a_test_that_holds(few_reruns):
    data = trial(120, noise=20).assign(entry=0)
    plan = {"entry": "entry", "looks": [0.5, 1], "planned_events": 100, "resamples": 99}
    plan |= {"covariates": [f"x{k}" for k in range(20)], "earlier_looks": "recomputed"}
    assert f"Run {FLEXIBLE}." in str(run(data, tests="logrank_adjusted", **plan))
    assert run(data, tests=FLEXIBLE, **plan).primary == FLEXIBLE


def test_a_missing_factor_costs_only_the_tests_that_name_it(unmeasured):
    data = trial(100).assign(g=lambda data: data["g"].mask(data.index < 10))
    tests = "logrank(stratified=[g],variance=design),logrank_design"
    assert [each.n for each in run(data, tests=tests, drop_missing=True).tests.values()] == [
        90,
        100,
    ]
    with pytest.raises(InputError, match=r"'g'.*the value is missing"):
        run(data, tests=tests)


def test_many_terms_skip_only_the_tests_that_fit_them(few_reruns):
    terms = [f"x{k}" for k in range(50)]
    found = run(trial(300, noise=50), covariates=terms, tests="logrank,logrank_adjusted")
    assert [each.level is None for each in found.tests.values()] == [False, True]
    assert "not measured for logrank_adjusted:" in " ".join(found.notes)


def test_one_side_is_measured_at_two_and_a_half_percent():
    found = run(trial(400), tests="logrank_design", alternative="less")
    assert found.tests["logrank_design"].level == pytest.approx(0.025, abs=0.009)
    assert noted(found, "level") == [2.5, 5000]


SUBGROUP = [
    *("logrank_design", "score_design", "logrank_bootstrap", "rmst(tau=0.5,variance=design)"),
    *("maxcombo(variance=design)", "logrank_calibrated"),
]


def test_in_a_subgroup_only_tests_that_rerun_the_whole_design_keep_their_level():
    found = run(trial(600), where={"g": True}, tests=SUBGROUP, resamples=500)
    *reruns, calibrated = found.tests.values()
    assert [test.level for test in reruns] == pytest.approx([0.05] * 5, abs=0.015)
    assert calibrated.level > 0.07 and calibrated.validity == "liberal here; use logrank_design"
    assert noted(found, "reruns")[0] == 600 and not found.warnings


def test_a_large_trial_says_that_it_was_not_measured():
    whole, part = (run(trial(5001), where=where, resamples=99) for where in ("z<3", "g=True"))
    assert {test.level for test in whole.tests.values()} == {None}
    assert noted(whole, "unmeasured level")
    assert whole.tests["logrank_calibrated"].validity.startswith("valid")
    assert part.tests["logrank_calibrated"].validity == f"in doubt in a subgroup; use {FLEXIBLE}"


def test_censoring_that_differs_by_arm_draws_a_warning(unmeasured):
    data = trial(300)
    assert not run(data, tests="logrank").warnings
    leaves = (data["arm"] == "treated") & data["g"]
    data = data.assign(time=data["time"].mask(leaves, data["time"] / 2), event=data.event & ~leaves)
    [warning] = run(data, tests="logrank").warnings
    assert warning.startswith("Censoring differs between the arms: it comes sooner on treated")


def test_events_on_the_last_day_are_not_taken_for_a_difference_in_censoring(unmeasured):
    data = trial(300).assign(time=52)
    data["event"] = data["g"] & (data["arm"] == "control")
    assert not run(data, tests="logrank").warnings


def test_rossis_interval_agrees_with_the_test_beside_it(unmeasured):
    columns = {"time": "week", "event": "arrest", "treatment": "fin", "control": 0}
    keys = {"strata": ["wexp", "mar"], "design": "minimization", "default_tests": True}
    found = analyze(load_rossi(), **columns, **keys)
    usual, by_design = found.tests["logrank"], found.tests["logrank_design"]
    assert usual.pvalue > 0.05 and usual.upper > 1 and usual.design_effect is None
    assert by_design.pvalue < 0.05 and by_design.upper < 1 and 0.9 < by_design.design_effect < 1
    assert by_design.estimate == usual.estimate


def test_analysis_strata_need_not_be_the_designs(unmeasured):
    def result(strata, test):
        options = COLUMNS | {"strata": strata, "tests": test, "design": "minimization"}
        return analyze(TIED, **options, resamples=99).tests[test]

    by_stage = result(["stage"], "logrank_stratified")
    for strata in (["stage", "region"], ["region"]):
        named = result(strata, "logrank(stratified=[stage])")
        assert (named.statistic, named.upper) == pytest.approx((by_stage.statistic, by_stage.upper))
        assert named.validity == "conservative: ignores part of the design"
    assert result(["stage"], "logrank(stratified=[STAGE,region])").validity == "valid"
    for column, said in (("stag", "unknown column 'stag'"), ("died", "not known at baseline")):
        with pytest.raises(InputError, match=said):
            result(["stage"], f"cox(stratified=[{column}])")


def test_json_keeps_its_keys_and_gains_the_estimates(command, unmeasured):
    calls = "cox(variance=rerandomization,label=<b>),rmst(tau=24,variance=design),maxcombo"
    calls += ",milestone(time=99)"
    flags = "--time months --event died --treatment arm --control placebo --design urn"
    flags += f" --strata stage --resamples 99 --tests '{calls}'"
    found = json.loads(command("analyze", DATA / "tied.csv", "--json", flags=flags)[1])
    _, rmst, maxcombo, late = found["tests"].values()
    assert ",".join(found["tests"]) == calls and found["primary"] == next(iter(found["tests"]))
    assert list(rmst) == [
        *("statistic", "pvalue", "pvalue_mcse", "validity", "failure", "n"),
        *("level", "design_effect", "estimand", "estimate", "lower", "upper", "adjusted_pvalue"),
        *("estimate_failure", "level_mcse", "resamples", "too_close", "is_valid"),
        *("margin", "variance_saved", "patients_gained", "is_cause_specific", "estimate_by"),
    ]
    assert rmst["estimate"] == pytest.approx(1.41300518) and maxcombo["estimate"] is None
    assert (
        late["failure"].endswith(f"both reach {TIED.groupby('arm').months.max().min():g}")
        and late["estimate"] is None
    )
    assert "<b> *" in command("analyze", DATA / "tied.csv", flags=flags)[1]
