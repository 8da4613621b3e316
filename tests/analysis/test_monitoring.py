"""Monitoring a real trial."""

import json
import shlex

import numpy as np
import pandas as pd
import pytest
from lifelines import CoxPHFitter
from lifelines.statistics import logrank_test
from scipy import stats
from support import monitored_study, noted

from carsurv import InputError, analyze, randomize

pytestmark = pytest.mark.usefixtures("unmeasured")
FIRST = pd.Timestamp("2022-01-01")
DAYS = [400, 650, 1100]
DATES = [str((FIRST + pd.Timedelta(days=day)).date()) for day in DAYS]
PLAN = {"event": "died", "treatment": "arm", "control": 0, "strata": "stage", "resamples": 300}
PLAN |= {"design": "minimization", "planned_events": 200, "alternative": "less"}
PLAN |= {"earlier_looks": "recomputed"}
BY_DATES = {"start": "entered", "end": "left", "looks": DATES}
BY_NUMBERS = {"entry": "day", "time": "days", "looks": DAYS}


@pytest.fixture(scope="module")
def trial():
    rng, n = np.random.default_rng(4), 300
    day, stage = rng.permutation(2 * n)[:n], rng.integers(2, size=n)
    patients = pd.DataFrame({"day": day, "stage": stage})
    keys = {"design": "minimization", "strata": "stage", "order": "day"}
    arm = randomize(patients, **keys, seed=4, control=0, treated=1).to_numpy(int)
    days = np.ceil(rng.exponential(700 * np.exp(0.5 * arm - stage)))
    frame = pd.DataFrame(
        {"day": day, "days": np.minimum(days, 1200 - day), "arm": arm, "stage": stage}
    )
    frame["died"], frame["entered"] = (frame["days"] == days) * 1, FIRST + pd.to_timedelta(day, "D")
    return frame.assign(left=frame["entered"] + pd.to_timedelta(frame["days"], "D"))


def as_of(trial, day):
    cut = trial[trial["day"] <= day]
    return cut.assign(
        died=cut["died"] * (cut["day"] + cut["days"] <= day),
        days=np.minimum(cut["days"], day - cut["day"]),
    )


def looks_of(trial, **options):
    return analyze(trial, **PLAN | {"tests": ["logrank", "logrank_design"]} | options).looks


def numbers(looks):
    return pd.DataFrame([each for test in looks.values() for each in test]).drop(columns="date")


def test_each_look_against_lifelines(trial):
    looks = looks_of(trial, **BY_NUMBERS)["logrank"]
    for look, day in zip(looks, DAYS, strict=True):
        cut = as_of(trial, day)
        control, treated = (each for _, each in cut.groupby("arm"))
        test = logrank_test(control["days"], treated["days"], control["died"], treated["died"])
        assert (look.patients, look.events) == (len(cut), cut["died"].sum())
        assert look.statistic**2 == pytest.approx(test.test_statistic)
        fit = CoxPHFitter().fit(cut[["days", "died", "arm"]], "days", "died")
        # lifelines has Efron's ties.
        assert look.hazard_ratio == pytest.approx(fit.hazard_ratios_["arm"], rel=0.002)
        assert look.crossed == (look.statistic <= -look.bound) == (look.pvalue <= look.bound_p)
    spent = 2 * stats.norm.sf(stats.norm.isf(0.0125) / np.sqrt(looks[0].events / 200))
    assert looks[0].bound_p == pytest.approx(spent)


def test_a_later_file_gives_the_earlier_looks_again(trial):
    earlier = looks_of(as_of(trial, DAYS[0]), **BY_NUMBERS | {"looks": DAYS[:1]})
    later = {test: looks[:1] for test, looks in looks_of(trial, **BY_NUMBERS).items()}
    pd.testing.assert_frame_equal(numbers(earlier), numbers(later))


def test_the_rest_of_the_analysis_is_of_the_last_look(trial):
    found = analyze(trial, **PLAN, **BY_NUMBERS | {"looks": DAYS[0]})
    plan = {
        key: value for key, value in PLAN.items() if key not in ("planned_events", "earlier_looks")
    }
    alone = analyze(
        as_of(trial, DAYS[0]), **plan, time="days", order="day", tests=list(found.tests)
    )
    pd.testing.assert_frame_equal(found.to_frame(), alone.to_frame())
    assert found.counts.equals(alone.counts) and "logrank_rerandomization" not in found.tests
    assert [each[0].statistic for each in found.looks.values()] == found.to_frame()[
        "statistic"
    ].tolist()
    assert noted(found, "cut")[-2] == (trial["day"] > DAYS[0]).sum()


def test_every_way_of_giving_the_dates_agrees(trial):
    clock = pd.Timedelta(hours=9)
    forms = trial.assign(
        text=trial["entered"].dt.strftime("%d/%m/%Y"),
        months=trial["days"] / 30.4375,
        tenths=trial["day"] * 0.1,
        time_in_tenths=trial["days"] * 0.1,
        end=trial["day"] + trial["days"],
    )
    expected = numbers(looks_of(trial, **BY_NUMBERS))
    on_an_event = int(forms.query("died == 1 and end > 650")["end"].min())
    for options in (
        BY_DATES,
        BY_DATES | {"looks": pd.to_datetime(DATES)},
        {"entry": "text", "time": "months", "time_unit": "months", "looks": DATES, "first_day": 0},
        {"start": "day", "end": "end", "looks": DAYS},
        BY_DATES | {"convert_to": "months"},
        BY_NUMBERS | {"time_unit": "days", "convert_to": "years"},
        {
            "entry": "text",
            "time": "days",
            "time_unit": "days",
            "convert_to": "weeks",
            "first_day": 0,
            "looks": DATES,
        },
    ):
        pd.testing.assert_frame_equal(numbers(looks_of(forms, **options)), expected)
    for day in range(on_an_event, on_an_event + 12):
        scaled = {
            "entry": "tenths",
            "time": "time_in_tenths",
            "looks": day / 10,
            "tests": "logrank",
        }
        assert looks_of(forms, **scaled)["logrank"][0].events == as_of(trial, day)["died"].sum()
    timed = trial.assign(entered=trial["entered"] + clock, left=trial["left"] + 2 * clock)
    assert numbers(looks_of(timed, **BY_DATES))["events"].equals(expected["events"])


@pytest.mark.parametrize(
    ("options", "said"),
    [
        ({"looks": DATES[:1]}, "has crossed no bound so far; the latest was look 1, on 2023-02-05"),
        ({}, "crossed its efficacy bound (z ≤ -2."),
        ({"futility": {"z": -5}}, "crossed its efficacy bound"),
        ({"looks": DATES[:1], "futility": {"z": -5}}, "meets the futility rule at look 1"),
        ({"control": 1, "final": True}, "crossed no bound, up to and including the final analysis"),
        ({"control": 1, "planned_events": 100}, "the final analysis at look 2"),
        ({"control": 1, "alternative": "two-sided"}, "bound for more events on treatment (|z| ≥"),
        ({"tests": ["logrank_design", "rmst(tau=500)"]}, "no statistic: its time is past an arm's"),
        ({"looks": "2030-01-01"}, "All follow-up ends well before the last look"),
    ],
)
def test_what_it_says(trial, options, said):
    result = analyze(trial, **PLAN | BY_DATES | {"tests": "logrank_design"} | options)
    assert said in " ".join(str(result).split())
    json.dumps(result.to_dict(), allow_nan=False)


def test_a_subgroup_and_missing_values(trial):
    gaps = trial.assign(day=trial["day"].mask(trial.index < 3), old=trial.index % 3 > 0)
    with pytest.raises(InputError, match="the value is missing"):
        looks_of(gaps, **BY_NUMBERS)
    looks = looks_of(gaps, **BY_NUMBERS, drop_missing=True, where={"old": True})
    for found, day in zip(looks["logrank_design"], DAYS, strict=True):
        assert found.patients == len(as_of(gaps[gaps["old"]], day)) and np.isfinite(found.bound)


@pytest.mark.parametrize(
    ("options", "said"),
    [
        ({"looks": ()}, "planned_events= is for monitoring, which needs looks="),
        ({"entry": None}, "needs each patient's date of entry"),
        ({"planned_events": None}, "needs planned_events="),
        ({"looks": [650, 400]}, "must rise, but 400 follows 650"),
        ({"looks": DATES}, "day holds numbers, so a look must be one"),
        ({"looks": -1}, "nobody had entered"),
        ({"looks": 3}, "there was no event"),
        ({"looks": range(400, 411)}, "the limit is 10"),
        ({"entry": "entered", "looks": DATES}, "say what days counts with time_unit="),
        ({"entry": "entered", "time_unit": "days", "looks": "03/04/2023"}, "read in two ways"),
        ({"entry": "entered", "time_unit": "days", "looks": 400}, "is not one"),
        ({"tests": "maxcombo"}, "maxcombo cannot be used with interim analyses"),
        ({"tests": "logrank_rerandomization"}, "logrank_rerandomization cannot be used"),
        ({"futility": {"z": [0, 0]}, "planned_events": 999}, "each of the 3 interim ones"),
        ({"spending": "obf"}, "spending: unknown value"),
    ],
)
def test_mistakes(trial, options, said):
    with pytest.raises(InputError) as caught:
        analyze(trial, **PLAN | BY_NUMBERS | options)
    assert said in str(caught.value)


@pytest.mark.parametrize(
    "case",
    [
        {},
        {"analysis": {"time": [9, 17, 30]}},
        {"accrual": None, "event_time": "ceil(exponential(rate=0.1 * exp(theta*treated)))"},
    ],
)
def test_a_replay_gives_the_simulations_statistics_and_bounds(command, write_study, tmp_path, case):
    tests = ["logrank", "score_calibrated", "logrank_adjusted", "modest(t_star=5)", "rmst(tau=3)"]
    rule = {"spending": "hwang_shih_decani(gamma=-2)", "futility": {"z": ["none", -0.5]}}
    path = write_study(monitored_study(case, tests=tests, **rule))
    flags = "--hazard-ratio 0.7 --replicate 5"
    lines = command("replay", path, "--out", tmp_path / "a.csv", flags=flags)[1].splitlines()
    status, output, errors = command(*shlex.split(lines[-1])[1:], "--json")
    assert status == 0, errors
    looks = [look for each in json.loads(output)["looks"].values() for look in each]
    for look, line in zip(looks, lines[1:16], strict=True):
        _, z, _, number, events, _, bound, *_ = line.split()
        expected = [look[key] for key in ("statistic", "look", "events", "bound")]
        assert list(map(float, (z, number, events, bound))) == pytest.approx(expected, abs=2e-8)


def test_the_primary_test_is_the_one_that_is_monitored(trial):
    plan = PLAN | BY_NUMBERS
    found = analyze(trial, **plan, primary="logrank_stratified")
    alone = analyze(trial, **plan, tests="logrank_stratified")
    assert found.primary == "logrank_stratified" != analyze(trial, **plan).primary
    assert found.looks[found.primary] == alone.looks[found.primary]
    assert "logrank_stratified *" in str(found)


def test_the_headline_tells_of_an_earlier_looks_futility(trial, blank_pictures):
    futility = {"hazard_ratio": [0.1, None]}
    for looks in (DAYS[:2], DAYS):
        plan = PLAN | BY_NUMBERS | {"looks": looks, "futility": futility}
        found = analyze(trial, **plan, tests="logrank_design")
        said = "It met the futility rule, which does not bind, at look 1, at time 400."
        assert said in str(found)
    view = found._repr_html_()
    assert said in view and "Looks" in view


@pytest.mark.parametrize(("spared", "ratio", "shown"), [(0, np.inf, "infinity"), (1, 0, "0.000")])
def test_an_infinite_hazard_ratio_at_a_look(trial, spared, ratio, shown):
    early = (trial["arm"] == spared) & (trial["day"] + trial["days"] <= DAYS[0])
    data = trial.assign(died=trial["died"].mask(early, 0))
    found = analyze(data, **PLAN, **BY_NUMBERS, tests="logrank")
    assert found.looks["logrank"][0].hazard_ratio == ratio
    assert f" {shown} " in str(found) and "485165195" not in str(found)
