"""`carsurv size`, against closed forms and fresh replicates."""

import json

import numpy as np
import pytest
from scipy import stats
from support import monitored_study, small_study

from carsurv import run_study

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
    assert "accrual rates" in held and "follow-up of 5 after" in held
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
