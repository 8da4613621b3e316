from datetime import date, datetime, timedelta

import numpy as np
import pandas as pd
import pyreadstat
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from support import SIXTY

from carsurv import InputError, analyze, randomize
from carsurv.data.columns.times import read_interval
from carsurv.data.source import Source

DATES = pd.read_csv(SIXTY / "dates.csv", parse_dates=["start", "end"])
RERUN = "--design biased_coin --tests logrank,logrank_rerandomization --resamples 200"
ORDERS = {"%d/%m/%Y": "dmy", "%m/%d/%y": "mdy", "%d-%m-%y": "dmy", "%y/%m/%d": "ymd"}
ORDERS |= {"%d.%m.%Y": "dmy", "%m/%d/%Y %I:%M %p": "mdy"}
CLEAR = ["%Y%m%d", "%Y/%m/%d", "%d%b%Y", "%d-%b-%y", "%B %d, %Y", "%d %B %Y", "%Y-%m-%dT%H:%M:%SZ"]


def written(form):
    return DATES.assign(**{name: DATES[name].dt.strftime(form) for name in ("start", "end")})


def test_spellings_as_start_and_as_order(run):
    shuffled = pd.read_csv(SIXTY / "dates.csv").sample(frac=1, random_state=0)
    expected = run("clean.csv", f"{RERUN} --rows-in-order").json["tests"]
    for column in ("start", "iso", "us", "usdt", "sas", "xl"):
        assert run(shuffled, f"{RERUN} --order {column}").json["tests"] == expected, column
        found = run(shuffled, f"{RERUN} --start {column} --end end")
        assert found.is_same() and found.json["tests"] == expected, column


@pytest.mark.parametrize("form", [*CLEAR, *(form for form in ORDERS if ORDERS[form] != "ymd")])
def test_forms_that_prove_themselves(run, form):
    assert run(written(form), "--start start --end end").is_same()


def test_a_short_year_that_comes_first_must_be_stated(run):
    assert "--date-order" in run(written("%y/%m/%d"), "--start start --end end").error
    assert run(written("%y/%m/%d"), "--start start --end end --date-order ymd").is_same()


def test_dates_that_a_format_stores_as_such(run, tmp_path):
    days = DATES[["arm", "status"]].assign(start=DATES["start"].dt.date, end=DATES["end"].dt.date)
    pyreadstat.write_dta(days, tmp_path / "t.dta")
    pyreadstat.write_xport(days, tmp_path / "t.xpt")
    days.to_excel(tmp_path / "t.xlsx")
    DATES.to_parquet(tmp_path / "t.parquet")
    for name in ("t.dta", "t.xpt", "t.xlsx", "t.parquet"):
        assert run(tmp_path / name, "--start start --end end").is_same()
        assert "give dates as --start and --end" in run(tmp_path / name, "--time end").error


def test_python_with_a_time_zone_and_summer_time():
    data = DATES.assign(**{n: DATES[n].dt.tz_localize("Europe/Berlin") for n in ("start", "end")})
    columns = {"start": "start", "end": "end", "event": "status", "treatment": "arm"}
    found = analyze(data, **columns, control="placebo", design="simple")
    assert found.tests["logrank"].statistic == pytest.approx(-2.789028, abs=1e-6)
    assert found.plot().axes[0].get_xlabel() == "Time (days)"


def test_numbers_are_subtracted_but_not_packed_dates(run, clean):
    assert run(
        clean.assign(a=44_000 + clean["id"], b=44_000 + clean["id"] + clean["days"]),
        "--start a --end b",
    ).is_same()
    assert "expected a date" in run(written("%y%m%d"), "--start start --end end").error


@pytest.mark.parametrize(
    ("cell", "said"),
    [
        ("2021-02-30", "found '2021-02-30'"),
        ("2021-03", "found '2021-03'"),
        ("9999-12-31", "found '9999-12-31'"),
        ("2020-01-01", "'2020-01-01' comes before the start"),
        ("", "the value is missing"),
    ],
)
def test_a_bad_date_is_named(run, cell, said):
    data = written("%Y-%m-%d")
    data.loc[3, "end"] = cell
    error = run(data, "--start start --end end").error
    assert "'end', line 5" in error and said in error


def test_dates_that_a_spreadsheet_has_half_converted(run, tmp_path):
    swapped = [
        datetime(d.year, d.day, d.month) if d.day <= 12 else f"{d:%d/%m/%Y}" for d in DATES["start"]
    ]
    DATES.assign(start=swapped).to_excel(tmp_path / "t.xlsx")
    assert "swapped days and months" in run(tmp_path / "t.xlsx", "--start start --end end").error


def test_day_and_month_in_randomize():
    def arms(dates, **more):
        data = pd.DataFrame({"seen": dates})
        return randomize(data, design="permuted_block", seed=1, order="seen", **more).tolist()

    assert arms(["17-08-1984", "03-09-1984", "04-07-1984"]) == arms([2, 3, 1])
    with pytest.raises(InputError, match="date_order="):
        arms(["01-02-1984", "02-01-1984"])
    assert arms(["01-02-1984", "02-01-1984"], date_order="dmy") == arms([2, 1])
    assert arms(["01.02.1984", "02.01.1984"]) == arms(["1984-02", "1984-01"]) == arms([2, 1])


@settings(max_examples=150)
@given(
    starts=st.lists(st.dates(date(1960, 1, 1), date(1975, 1, 1)), min_size=1, max_size=4),
    shift=st.sampled_from([0, 20_000]),
    days=st.integers(0, 400),
    form=st.sampled_from([*ORDERS, *CLEAR]),
)
def test_day_and_month_are_never_guessed(starts, shift, days, form):
    """Without the order the result is right or refused; with it, right."""
    starts = [start + timedelta(shift) for start in starts]
    ends = [start + timedelta(days) for start in starts]
    columns = {"a": starts, "b": ends}
    source = Source(pd.DataFrame({k: [d.strftime(form) for d in v] for k, v in columns.items()}))
    np.testing.assert_array_equal(read_interval(source, "a", "b", ORDERS.get(form)).time, days)
    try:
        found = read_interval(source, "a", "b", None).time
    except InputError as error:
        assert form in ORDERS and "date_order=" in str(error)
    else:
        np.testing.assert_array_equal(found, days)
