"""A real trial with a competing event, and one with several statuses taken as censored."""

import json

import numpy as np
import pandas as pd
import pytest
from support import DATA

import carsurv
from carsurv import InputError

pytestmark = pytest.mark.usefixtures("unmeasured")
FILE = DATA / "competing.csv"
TRIAL = pd.read_csv(FILE)
COLUMNS = {"time": "months", "event": "outcome", "treatment": "arm", "control": "placebo"}
AS_CENSORED = {"competing_value": None, "event_value": "relapse", "censored_value": "death"}


def analysis_of(data=TRIAL, **options):
    keys = COLUMNS | {"design": "simple", "competing_value": "death"}
    return carsurv.analyze(data, **keys | options)


@pytest.fixture(scope="module")
def analysis():
    return analysis_of(survival_at=[12, 24], subgroups="stage")


def test_the_command_gives_survfits_incidences(command):
    flags = "--time months --event outcome --treatment arm --control placebo --design simple "
    flags += "--competing-value death --survival-at 12,24 --json"
    status, out, errors = command("analyze", FILE, flags=flags)
    assert status == 0, errors
    found = pd.DataFrame(json.loads(out)["incidence"])
    expected = pd.read_csv(DATA / "competing_expected.csv").groupby("quantity")["value"]
    assert list(found["arm"]) == ["placebo", "placebo", "drug", "drug"]
    assert list(found["estimate"]) == pytest.approx(list(expected.get_group("incidence")), abs=1e-7)
    assert list(found["se"]) == pytest.approx(list(expected.get_group("incidence_se")), abs=1e-7)


@pytest.mark.parametrize(
    ("kind", "limits"),
    [("log-log", [0.419373479, 0.583131094]), ("log", [0.42832238, 0.593728357])],
)
def test_the_intervals_and_the_competing_incidence_are_survfits(kind, limits):
    row = analysis_of(survival_at=24, confidence_type=kind).incidence.loc["placebo", 24]
    assert [row["lower"], row["upper"]] == pytest.approx(limits, abs=1e-8)
    assert row["competing"] == pytest.approx(0.262508231)


def test_incidence_takes_the_place_of_kaplan_meier(analysis):
    assert analysis.survival.empty and analysis.rmst.empty
    assert list(analysis.arms["competing_events"]) == [37, 48]
    axes = analysis.plot().axes[0]
    assert axes.get_ylabel() == "Cumulative incidence of the event"
    time, height = axes.lines[0].get_data()
    assert height[np.searchsorted(time, 24, side="right") - 1] == pytest.approx(0.50428875)
    assert "Aalen–Johansen" in analysis.methods and "Greenwood" not in analysis.methods


def test_other_tests_are_labelled_cause_specific(analysis, tmp_path):
    as_censored = analysis_of(**AS_CENSORED)
    assert analysis.tests["logrank"].statistic == pytest.approx(
        as_censored.tests["logrank"].statistic
    )
    assert {k: t.is_cause_specific for k, t in analysis.tests.items()} == {
        "logrank": True,
        "gray": False,
    }
    assert "logrank (cause-specific)" in repr(analysis)
    analysis.report(tmp_path / "report.md")
    text = (tmp_path / "report.md").read_text()
    assert "the cause-specific hazard ratio was 0.723" in text
    assert "cause-specific Gray" not in text and "Ann Stat 1988" in text


def test_codes_need_only_the_competing_value(analysis):
    coded = TRIAL.assign(outcome=TRIAL["outcome"].map({"censored": 0, "relapse": 1, "death": 2}))
    found = analysis_of(coded, competing_value=2, survival_at=[12, 24])
    pd.testing.assert_frame_equal(found.incidence, analysis.incidence)
    again = carsurv.analyze(coded, plan=found.plan)
    pd.testing.assert_frame_equal(again.incidence, analysis.incidence)


def test_a_look_sees_only_the_competing_events_before_it():
    data = TRIAL.assign(entry=TRIAL["patient"] / 20)
    tests = ["gray", "incidence(time=6)"]
    found = analysis_of(data, tests=tests, entry="entry", looks=[18, 60], planned_events=136)
    is_later = data["entry"] + data["months"] > 18
    by_hand = data.assign(
        months=np.minimum(data["months"], 18 - data["entry"]),
        outcome=data["outcome"].mask(is_later, "censored"),
    )
    for name, result in analysis_of(by_hand, tests=tests).tests.items():
        assert found.looks[name][0].statistic == pytest.approx(result.statistic)


def test_a_margin_on_the_incidence_is_one_of_non_inferiority():
    found = analysis_of(primary="incidence(time=24,margin=0.1)", alternative="less")
    assert "With a margin of 0.1, non-inferiority is shown" in repr(found)


def test_every_status_that_was_taken_as_censored_is_named():
    reasons = [f"reason {letter}" for letter in "abcdefghijkl"]
    outcome = TRIAL["outcome"].mask(TRIAL["outcome"] == "censored", np.resize(reasons, len(TRIAL)))
    found = analysis_of(TRIAL.assign(outcome=outcome), **AS_CENSORED)
    for text in (found.methods, " ".join(found.notes)):
        assert all(name in text for name in [*reasons, "death"])
    assert "That assumes that those patients could still have had the event" in found.methods
    assert "taken as censored" not in analysis_of().methods


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"event_value": "death"}, "event_value= and competing_value= name the same value"),
        ({"competing_value": "deth"}, "unknown value 'deth'; did you mean 'death'"),
        ({"competing_value": None}, "name any that rules the event out with competing_value="),
        ({"tau": 12}, "tau= is for Kaplan–Meier curves"),
    ],
)
def test_mistakes(options, message):
    with pytest.raises(InputError, match=message):
        analysis_of(**options)


@pytest.mark.usefixtures("forgetting_plugins")
def test_a_plug_in_may_keep_the_name_gray():
    @carsurv.statistic
    def gray(trial):
        return carsurv.Score(3.0, 4.0)

    assert analysis_of(**AS_CENSORED, tests="gray").tests["gray"].statistic == pytest.approx(1.5)
