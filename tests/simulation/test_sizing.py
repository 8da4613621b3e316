"""`carsurv size`, against closed forms and fresh replicates."""

import json
import re

import numpy as np
import pandas as pd
import pytest
import yaml
from scipy import stats
from support import REPORTED, monitored_study, small_study

import carsurv
from carsurv import find_size, run_study

EXPONENTIAL = "exponential(rate=log(2)/12 * exp(theta*treated))"
# Schoenfeld's, for 80% power at a hazard ratio of 0.6 and a one-sided 2.5%.
EVENTS = 4 * (stats.norm.isf(0.025) + stats.norm.ppf(0.8)) ** 2 / np.log(0.6) ** 2


@pytest.fixture
def sized(command, write_study):
    def run(study, flags="", replicates=3000):
        flags += f" --json --replicates {replicates}"
        status, output, errors = command("size", write_study(study), flags=flags)
        assert status == 0, errors
        found = json.loads(output)
        return found["sizes"][0], " ".join(found["held_fixed"])

    return run


def plain_study(**case):
    study = monitored_study(tests="logrank", hazard_ratio=0.6)
    return study | {"cases": {"one": {"accrual": 10, "event_time": EXPONENTIAL} | case}}


def expected_events(n, date):
    """At 10 patients a month, for a date after the last has entered."""
    rates = np.log(2) / 12 * np.array([1, 0.6])
    return (5 * (n / 10 - (np.exp(-rates * (date - n / 10)) - np.exp(-rates * date)) / rates)).sum()


@pytest.mark.parametrize("analysis", [None, {"events": 100}, {"time": 30}])
@pytest.mark.parametrize("unknown", ["events", "follow-up"])
def test_events_and_follow_up(sized, unknown, analysis):
    size, held = sized(plain_study(analysis=analysis), f"--solve {unknown}")
    assert size["n"] == 200 and "200 patients" in held
    assert size["events"] == pytest.approx(EVENTS, rel=0.08)
    assert size["lower"] < size[unknown.replace("-", "_")] < size["upper"]
    assert size["recruitment"] == pytest.approx(20, abs=0.2)
    assert size["expected_duration"] == pytest.approx(20 + size["follow_up"], abs=0.3)
    assert expected_events(200, size["expected_duration"]) == pytest.approx(
        size["events"], rel=0.015
    )


def test_more_patients_take_longer_to_recruit_at_one_rate(sized):
    size, held = sized(plain_study(analysis={"time": 25}))
    assert "accrual rates" in held and "follow-up of 5 months after" in held
    assert size["recruitment"] == pytest.approx(size["n"] / 10, abs=0.2)
    assert size["expected_duration"] == pytest.approx(size["n"] / 10 + 5)
    assert expected_events(size["n"], size["expected_duration"]) == pytest.approx(EVENTS, rel=0.08)


def test_a_fixed_recruitment_period_is_named(command, write_study):
    study = plain_study(accrual=None, entry_time="uniform(0, 17)", analysis={"events": 150})
    output = " ".join(command("size", write_study(study), flags="--replicates 200")[1].split())
    assert "any number of patients enter by date 16.9" in output and "HR = 0.6" in output
    assert "0.75 events per patient" in output and "Expected duration" in output


@pytest.mark.parametrize(
    ("case", "flags", "n"),
    [
        ({"event_time": "exponential(rate=0.7*exp(theta*treated))", "censoring_time": 1}, "", 561),
        (
            {"event_time": "exponential(rate=0.02*exp(theta*treated))", "censoring_time": 1},
            "rare",
            None,
        ),
    ],
)
def test_sizes_far_from_the_null(sized, write_study, case, flags, n):
    ratio, power = (0.06, 0.9) if flags else (0.7, 0.8)
    study = small_study(designs="blocks", tests="logrank", theta=f"log({ratio})", n=500)
    study["cases"] = {"one": case}
    size, _ = sized(study, f"--power {power}")
    assert size["theory"] is None and (n is None or size["n"] == pytest.approx(n, rel=0.08))
    study["studies"]["main"] |= {"n": size["n"], "replicates": 3000}
    assert run_study(write_study(study | {"seed": 8}))["rate"][0] == pytest.approx(power, abs=0.035)


@pytest.mark.parametrize("unknown", ["patients", "events"])
def test_with_looks_the_size_has_its_power_in_fresh_replicates(sized, write_study, unknown):
    rule = {"spending": "pocock", "futility": {"z": -0.5}}
    study = monitored_study(tests="logrank_stratified", hazard_ratio=0.55, replicates=3000, **rule)
    size, held = sized(study, f"--solve {unknown}")
    assert "share of the last one's events" in held and "Pocock" in held
    study["studies"]["main"]["n"] = size["n"]
    study["cases"]["one"]["analysis"]["events"] = [
        round(size["events"] * k / 130) for k in (40, 80, 130)
    ]
    [row] = run_study(write_study(study | {"seed": 8})).itertuples()
    assert row.rate == pytest.approx(0.8, abs=0.04)
    assert size["expected_events"] == pytest.approx(row.mean_events, rel=0.04)
    assert size["expected_duration"] == pytest.approx(row.mean_duration, rel=0.04)


def test_too_few_patients_for_any_follow_up(sized):
    size, _ = sized(plain_study(), "--solve follow-up --n 60", replicates=300)
    assert size["remark"] == "not reached with 60 patients" and size["follow_up"] is None


@pytest.mark.parametrize(
    ("flags", "said"),
    [
        ("--solve event", "did you mean 'events'"),
        ("--n 300", "needs --solve events"),
        ("--solve events --n 2", "--n: must be"),
        ("--hazard-ratio 1", "no effect to detect"),
        ("--hazard-ratio 0", "must be above 0"),
        ("--hazard-ratio 0.7 --theta 1", "either"),
        ("--tests maxcombo", "maxcombo cannot be used with interim analyses"),
    ],
)
def test_mistakes(command, write_study, flags, said):
    status, _, errors = command("size", write_study(monitored_study()), flags=flags)
    assert status == 2 and said in errors


def test_the_planned_events_keep_their_share_of_the_last_looks(sized):
    """With them at the first look, all of alpha is spent there, on half of the events."""
    study = plain_study(analysis={"events": [60, 120]})
    study["studies"]["main"]["planned_events"] = 60
    size, held = sized(study, replicates=1500)
    assert "the planned events, at 0.5 times" in held
    assert size["events"] / 2 == pytest.approx(EVENTS, rel=0.12)
    assert size["expected_events"] == pytest.approx(size["events"] / 2, abs=1)


def reported(name):
    return yaml.safe_load((REPORTED / f"size_{name}.yaml").read_text())


def share_of_all_that_reject(study, size):
    """In fresh trials, with only what the answer says to change."""
    study["cases"]["c"]["analysis"] = size["analysis"]
    study["studies"]["plan"] |= {"n": size["n"], "replicates": 3000}
    [row] = run_study(study | {"seed": 8}).itertuples()
    return row.rejections / row.replicates


def test_planned_events_stay_as_stated_while_the_dates_move(sized):
    size, held = sized(study := reported("planned"), "--solve follow-up --power 0.9")
    assert size["planned_events"] == 200 and "as the study states them" in held
    assert share_of_all_that_reject(study, size) == pytest.approx(0.9, abs=0.025)


def test_power_that_falls_again_is_found_before_its_peak(sized):
    size, _ = sized(reported("wane"), "--solve events", replicates=1500)
    assert size["events"] == pytest.approx(93, abs=7)
    size, _ = sized(reported("wane"), "--solve events --power 0.99", replicates=400)
    assert size["n"] is None and "the most that was found is 8" in size["reason"]


def test_the_events_are_those_that_trials_have_when_the_date_comes_first(sized):
    size, _ = sized(reported("capped"), replicates=1000)
    assert size["events"] == pytest.approx(size["expected_events"], abs=2) and size["events"] < 270


def test_trials_with_no_statistic_count_against_the_power(sized):
    size, _ = sized(study := reported("rmst_fail"))
    assert share_of_all_that_reject(study, size) == pytest.approx(0.8, abs=0.04) and size["failed"]


@pytest.mark.parametrize(("side", "ratio"), [("less", 1.4), ("greater", 0.7)])
def test_an_effect_on_the_wrong_side_is_refused(command, write_study, side, ratio):
    path = write_study(reported("wrong") | {"alternative": side})
    status, _, errors = command("size", path, "--hazard-ratio", ratio)
    assert status == 2 and "on the wrong side" in errors


def test_an_effect_that_is_mostly_on_the_wrong_side_ends_the_search(sized):
    study = plain_study(covariates={"z": "bernoulli(0.1)"}, analysis={"events": 150})
    study["cases"]["one"]["event_time"] = "exponential(rate=0.1 * exp(theta*treated*(2*z - 1)))"
    size, _ = sized(study, replicates=200)
    assert "wrong side of the alternative, with 182 patients" in size["reason"]


@pytest.mark.parametrize("unknown", ["patients", "events"])
@pytest.mark.usefixtures("rough_expectations")
def test_the_intervals_have_the_spread_of_other_seeds(unknown):
    case = {"covariates": {"z": "bernoulli(0.5)"}, "strata": "z", "analysis": {"events": 60}}
    study = plain_study(**case, event_time="exponential(rate=0.05 * exp(theta*treated + 1.2*z))")
    study["studies"]["main"] |= {"n": 120, "hazard_ratio": 0.45}
    asked = {"tests": ["logrank", "logrank(adjusted=true)"], "replicates": 300, "progress": False}
    rows = [find_size(study | {"seed": k}, solve=unknown, **asked).iloc[1] for k in range(30)]
    for value, upper in (("saved", "saved_upper"), (unknown.replace("patients", "n"), "upper")):
        values, uppers = np.array([[row[value], row[upper]] for row in rows], float).T
        error = np.sqrt(np.mean((uppers - values) ** 2)) / 1.96
        assert 0.65 < values.std(ddof=1) / error < 1.35


@pytest.mark.usefixtures("rough_expectations")
def test_the_power_is_from_new_trials_and_has_its_error():
    """The search's own trials would all but give the target, whatever the error of the size."""
    study = monitored_study({"analysis": {"events": 130}}, tests="logrank", hazard_ratio=0.5)
    keys = {"n": 400}
    keys |= {"solve": "events", "replicates": 200, "cores": 1, "progress": False}
    sizes = pd.concat(carsurv.find_size(study | {"seed": seed}, **keys) for seed in range(12))
    power, error = sizes["power"], sizes["power_mcse"]
    assert error.tolist() == pytest.approx(np.sqrt(power * (1 - power) / 200).tolist())
    assert power.std() > 0.8 * error.mean()


@pytest.mark.usefixtures("blank_pictures")
def test_the_weaker_effects_go_towards_the_null_of_the_hypothesis_that_is_aimed_at(tmp_path):
    graph = {"ni": {"weight": 1, "test": "logrank(margin=1.3)", "passes": "sup"}, "sup": {}}
    case = {"analysis": {"events": 130}, "event_time": "exponential(rate=0.05*exp(theta*treated))"}
    study = monitored_study(case, hypotheses=graph, tests="logrank", hazard_ratio=0.8)
    keys = {"report": tmp_path / "size.md", "replicates": 100, "cores": 1, "progress": False}
    for aim, expected in {"sup": 0.855, "all": 0.855, "ni": 0.925}.items():
        carsurv.find_size(study, hypothesis=aim, hazard_ratio=0.8, **keys)
        weakest = re.findall(r"^\| Hazard ratio (0\.\d+) \|", keys["report"].read_text(), re.M)[1]
        assert float(weakest) == pytest.approx(expected, abs=0.002)


STATED = "survival(median=12, hazard_ratio=ratio**treated)"
SCENARIOS = {"planned": {"ratio": 0.6}, "harm": {"ratio": 1.4}, "none": {"ratio": 1}}


def named_study(**case):
    study = plain_study(event_time=STATED, scenarios=SCENARIOS, **case)
    del study["studies"]["main"]["hazard_ratio"]
    return study


def test_a_named_scenario_needs_no_theta(sized):
    size, _ = sized(named_study(analysis={"events": 130}), "--scenario planned")
    assert size["events"] == pytest.approx(EVENTS, rel=0.08)


@pytest.mark.parametrize(
    ("flags", "said"),
    [
        ("", "name the scenario: one of planned, harm, none"),
        ("--scenario none", "Error: one, none has no effect to detect\n"),
        ("--scenario harm", "in one, harm, the effect is on the wrong side"),
        ("--scenario planned --hazard-ratio 0.7", "never uses `theta`"),
    ],
)
def test_mistakes_with_scenarios(command, write_study, flags, said):
    study = named_study(censoring_time="survival(median=50 - 20*treated*(ratio == 1))")
    status, _, errors = command("size", write_study(study), flags=flags)
    assert status == 2 and said in errors


@pytest.mark.parametrize("unknown", ["patients", "follow-up"])
def test_a_trial_that_ends_by_its_least_follow_up(sized, unknown):
    size, held = sized(plain_study(analysis={"min_follow_up": 6}), f"--solve {unknown}")
    [cut] = size["analysis"]
    assert size["follow_up"] == pytest.approx(cut["min_follow_up"]) and [*cut] == ["min_follow_up"]
    assert (cut["min_follow_up"] == 6) == ("at least 6 months" in held) == (unknown == "patients")
    date = size["n"] / 10 + size["follow_up"]
    assert expected_events(size["n"], date) == pytest.approx(EVENTS, rel=0.08)


def test_events_are_not_needed_if_the_least_follow_up_gives_the_power(sized):
    size, _ = sized(
        plain_study(analysis={"events": 99, "min_follow_up": 40}), "--solve events", 200
    )
    assert size["remark"] == "reached within min_follow_up"


def with_prior(spread=0.15, **study):
    ratio = f"per_trial(lognormal(theta, {spread}))"
    case = {"event_time": f"survival(median=12, hazard_ratio={ratio}**treated)"}
    case |= {"accrual": 30, "analysis": {"events": 300}}
    keys = {"tests": "logrank", "n": 500, "hazard_ratio": 0.75} | study
    return monitored_study(**keys) | {"cases": {"one": case}}


def normal_assurance(ratio, events, margin=1):
    error = 2 / np.sqrt(events)
    return stats.norm.cdf((np.log(margin / ratio) - 1.959964 * error) / np.hypot(error, 0.15))


def test_assurance_is_that_of_the_normal_formula_and_is_called_so(tmp_path):
    tests = ["logrank", "logrank(margin=1.2)"]
    study = with_prior(hazard_ratio=[0.75, 1], tests=tests, replicates=8000)
    found = carsurv.simulate(study, progress=False)
    rows = found.summary
    expected = normal_assurance(rows["hazard_ratio"], 300, rows["margin"].fillna(1))
    assert (abs(rows["rate"] - expected) < 3 * rows["mcse"]).all()
    assert set(rows["measure"]) == {"assurance"}
    found.report(tmp_path / "report.md")
    text = (tmp_path / "report.md").read_text()
    assert "has an assurance of" in text and "has a power" not in text


def test_the_size_for_an_assurance(command, write_study):
    path = write_study(with_prior())
    found = json.loads(command("size", path, flags="--power 0.7 --json")[1])
    assert found["measure"] == "assurance"
    assert normal_assurance(0.75, found["sizes"][0]["events"]) == pytest.approx(0.7, abs=0.02)
    assert "70.0% assurance" in command("size", path, flags="--power 0.7 --replicates 100")[1]


def test_a_prior_that_leaves_the_arms_alike_gives_a_type_one_error_and_none_has_estimates(tmp_path):
    study = with_prior(replicates=5, hazard_ratio=None)
    study["cases"]["one"]["event_time"] = "survival(median=per_trial(uniform(6, 18)))"
    carsurv.simulate(study, progress=False).report(tmp_path / "report.md")
    assert "test has a type I error of" in (tmp_path / "report.md").read_text()
    with pytest.raises(carsurv.InputError, match="per_trial draw, so its trials share no true"):
        run_study(with_prior(estimates=True))
