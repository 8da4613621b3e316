"""Times that count the day of entry, as ADaM's do, at a look."""

import json

import pandas as pd
import pytest
from support import REPORTED, noted

from carsurv import InputError, analyze

pytestmark = pytest.mark.usefixtures("unmeasured")
ADTTE = pd.read_csv(REPORTED / "aval_plus_one.csv")
NO_END = ADTTE.drop(columns="ADT")
PLAN = {"censor": "CNSR", "treatment": "TRT01P", "control": "Placebo", "design": "simple"}
PLAN |= {"alternative": "less", "looks": ["2021-07-01", "2022-04-29"], "planned_events": 162}
BY_ENTRY = {"time": "AVAL", "entry": "STARTDT", "time_unit": "days"}


def looks(data, **options):
    table = analyze(data, **PLAN | options).to_frame("looks")
    return table[["patients", "events", "final", "statistic", "bound"]].reset_index(drop=True)


def assert_as_by_dates(data, plan=None, **options):
    expected = looks(ADTTE, start="STARTDT", end="ADT", **plan or {})
    pd.testing.assert_frame_equal(looks(data, **BY_ENTRY | (plan or {}) | options), expected)


def test_the_command_finds_the_end_dates_by_itself(command):
    flags = "--time AVAL --censor CNSR --treatment TRT01P --control Placebo --design simple --json "
    flags += "--entry STARTDT --time-unit days --alternative less --looks 2021-07-01,2022-04-29 "
    flags += "--planned-events 162"
    found = json.loads(command("analyze", REPORTED / "aval_plus_one.csv", flags=flags)[1])
    last = found["looks"]["logrank"][-1]
    assert (last["events"], round(last["statistic"], 3), last["final"]) == (162, -2.053, True)
    assert "AVAL counts the day of entry, as ADT shows." in found["notes"]


def test_either_convention_in_any_unit():
    assert_as_by_dates(ADTTE, convert_to="months")
    assert_as_by_dates(ADTTE.assign(AVAL=ADTTE["AVAL"] - 1))
    assert_as_by_dates(ADTTE.assign(AVAL=ADTTE["AVAL"] / 30.4375), time_unit="months")
    assert_as_by_dates(ADTTE.assign(ADT=ADTTE["ADT"].mask(ADTTE.index % 2 == 0)))
    assert_as_by_dates(NO_END, first_day=1)
    assert_as_by_dates(NO_END.assign(AVAL=ADTTE["AVAL"] - 1), first_day=0)
    rounded = ADTTE.assign(AVAL=(ADTTE["AVAL"] / 30.4375).round(1))
    assert looks(rounded, **BY_ENTRY | {"time_unit": "months"})["events"].iloc[-1] == 162


def test_who_enters_the_day_after_a_look_is_not_in_it():
    eve = pd.Timestamp(ADTTE["STARTDT"].sort_values().iloc[-20]) - pd.Timedelta(days=1)
    assert_as_by_dates(NO_END, {"looks": [eve, "2022-04-29"]}, first_day=1)


def test_dates_that_are_counts_of_days():
    def days(dates):
        return (pd.to_datetime(dates) - pd.Timestamp("1960-01-01")) // pd.Timedelta(days=1)

    data = ADTTE.assign(STARTDT=days(ADTTE["STARTDT"]), ADT=days(ADTTE["ADT"]))
    assert_as_by_dates(data, looks=days(PLAN["looks"]))


@pytest.mark.parametrize("data", [NO_END, ADTTE.assign(ADT="x"), ADTTE.assign(ADT="2023-01-01")])
def test_it_asks_where_the_file_does_not_show_it_and_an_event_turns_on_it(data):
    with pytest.raises(InputError, match=r"'AVAL': \d events? would come on.*first_day= as 1"):
        looks(data, **BY_ENTRY)
    found = analyze(data, **PLAN | BY_ENTRY | {"looks": "2022-06-01"})
    assert noted(found, "first day") == [1]


def test_a_time_of_zero_shows_that_the_day_does_not_count():
    data = NO_END.assign(AVAL=NO_END["AVAL"].mask(NO_END.index == 0, 0))
    assert looks(data, **BY_ENTRY)["events"].iloc[-1] == 161


@pytest.mark.parametrize(
    ("options", "said"),
    [
        (BY_ENTRY | {"first_day": 2}, "first_day: must be less than or equal to 1"),
        ({"start": "STARTDT", "end": "ADT", "first_day": 1}, "first_day: it is for entry="),
        ({"time": "AVAL", "entry": "USUBJID", "looks": 900, "first_day": 0}, "needs a time_unit"),
    ],
)
def test_mistakes(options, said):
    with pytest.raises(InputError, match=said):
        looks(ADTTE, **options)
