"""Forecasting a blinded trial's events."""

import json

import lifelines
import numpy as np
import pandas as pd
import pytest
from scipy import optimize

import carsurv
from carsurv.analysis.event_forecast import FAMILIES, Arrivals, Fit, event_dates
from carsurv.reading.patients.blinded import Blinded

COLUMNS = {"time": "time", "event": "event", "entry": "entry"}
FIRST = pd.Timestamp("2024-01-01")


def keeping_only(model, monkeypatch):
    for other in FAMILIES.keys() - {model}:
        monkeypatch.delitem(FAMILIES, other)


def running(now, n=400, seed=1, dropout=0.005):
    """In months, and then the dates of all the events."""
    rng = np.random.default_rng(seed)
    entry, time = rng.exponential(20 / n, n).cumsum(), rng.exponential(20, n)
    leaves = rng.exponential(1 / dropout, n)
    seen = np.minimum(np.minimum(time, leaves), now - entry)
    table = pd.DataFrame({"entry": entry, "time": seen, "event": (seen == time) * 1})
    return table[entry < now], np.sort((entry + time)[time < leaves])


def blinded(table, now):
    entry, time, event = (
        table.entry.to_numpy() - now,
        table.time.to_numpy(),
        table.event.to_numpy() == 1,
    )
    return Blinded(entry, time, event, ~event & (entry + time < -1e-9))


def test_the_date_is_that_of_the_expected_count(monkeypatch):
    keeping_only("exponential", monkeypatch)
    table, _ = running(12, n=4000, dropout=0.02)
    found = carsurv.forecast(
        table, **COLUMNS, as_of=12, events=[100, 2000], n=4000, accrual=200, model="exponential"
    )
    rate, loss = (found.so_far[key] / table.time.sum() for key in ("events", "dropouts"))
    assert loss == pytest.approx(0.02, rel=0.15)
    starts = np.append(np.zeros(found.so_far["followed"]), np.arange(4000 - len(table)) / 200)

    def expected(wait):
        further = rate / (rate + loss) * -np.expm1(-(rate + loss) * np.maximum(wait - starts, 0))
        return table.event.sum() + further.sum()

    past, ahead = found.targets.itertuples()
    assert ahead.date == pytest.approx(
        12 + optimize.brentq(lambda t: expected(t) - 2000, 0, 99), abs=0.08
    )
    assert (
        past.lower
        == past.upper
        == pytest.approx(np.sort((table.entry + table.time)[table.event == 1])[99], abs=1e-4)
    )


@pytest.mark.parametrize("model", FAMILIES)
def test_the_draws_follow_lifelines_conditional_survival(model):
    table, _ = running(15)
    fit = Fit.of(model, blinded(table, 15))
    exact = fit._replace(covariance=0 * fit.covariance)
    times = exact.times_beyond(np.array([0, 6]), 100_000, np.random.default_rng(1))
    theirs = getattr(lifelines, FAMILIES[model].fitter)().fit(table.time, table.event)
    at_6, at_25 = theirs.survival_function_at_times([6, 25])
    np.testing.assert_allclose((times > 25).mean(axis=0), [at_25, at_25 / at_6], atol=0.006)
    assert fit.aic == pytest.approx(theirs.AIC_, abs=1e-3) and times[:, 1].min() >= 6


def exponential_fit(trial):
    """In closed form: the log of the rate has a variance of 1 / events."""
    events, typical = trial.event.sum(), trial.time[trial.event].mean()
    mean = np.array([np.log(typical * events / trial.time.sum()), 0])
    return Fit(FAMILIES["exponential"], typical, mean, np.diag([1 / events, 0]), np.nan)


def test_a_fit_has_the_error_of_its_parameters():
    trial = blinded(running(10)[0], 10)
    found, expected = Fit.of("exponential", trial), exponential_fit(trial)
    assert [found.typical, *found.mean] == pytest.approx([expected.typical, *expected.mean], 1e-4)
    np.testing.assert_allclose(found.covariance, expected.covariance, rtol=1e-3)


def test_the_interval_covers_only_with_the_fits_error(monkeypatch):
    monkeypatch.setattr("carsurv.analysis.event_forecast.FUTURES", 200)
    covers = []
    for seed in range(100):
        table, dates = running(10, n=200, seed=seed)
        trial = blinded(table, 10)
        fit, arrivals = exponential_fit(trial), Arrivals(200 - len(table), None)
        futures = (
            event_dates(trial, f, arrivals, [120], 0)
            for f in (fit, fit._replace(covariance=0 * fit.covariance))
        )
        covers.append([0.05 <= (each < dates[119] - 10).mean() <= 0.95 for each in futures])
    whole, without = np.mean(covers, axis=0)
    assert 0.82 < whole < 0.98 and without < 0.75


def test_dates_give_what_numbers_give(command, tmp_path, monkeypatch):
    keeping_only("weibull", monkeypatch)
    table, month = running(14)[0], 365.25 / 12
    start, end = np.floor(table.entry * month), np.floor((table.entry + table.time) * month + 1e-9)
    dated = pd.DataFrame({"event": table.event, "days": end - start})
    dated = dated.assign(
        start=FIRST + pd.to_timedelta(start, "D"), end=FIRST + pd.to_timedelta(end, "D")
    )
    dated.to_csv(tmp_path / "a.csv", index=False)
    flags = "--event event --as-of 2025-03-02 --events 250 --n 400 --accrual 20 --json "
    first, second = (
        json.loads(command("forecast", tmp_path / "a.csv", flags=flags + each)[1])
        for each in (
            f"--start start --end end --plot {tmp_path / 'a.png'}",
            "--entry start --time days --time-unit days",
        )
    )
    plain = carsurv.forecast(table, **COLUMNS, as_of=14, events=250, n=400, accrual=20)
    assert first["targets"] == second["targets"] and first["so_far"] == plain.so_far
    days = (pd.Timestamp(first["targets"][0]["date"]) - FIRST).days
    assert (
        days / month == pytest.approx(plain.targets.date[0], rel=0.03)
        and (tmp_path / "a.png").exists()
    )


def test_a_later_file_is_cut_at_the_date(monkeypatch):
    keeping_only("weibull", monkeypatch)
    then, later = (
        carsurv.forecast(running(now)[0], **COLUMNS, as_of=12, events=200, n=400)
        for now in (12, 30)
    )
    assert then.to_dict()["targets"] == later.to_dict()["targets"] and "Cut the data" in str(later)
    [ax] = then.plot().axes
    assert (
        ax.lines[0].get_ydata()[-1] == then.so_far["events"] and ax.lines[1].get_ydata()[-1] == 200
    )


def test_who_has_left_must_be_said_if_contacts_lag(monkeypatch):
    keeping_only("weibull", monkeypatch)
    table, _ = running(22)
    is_followed = (table.event == 0) & np.isclose(table.entry + table.time, 22)
    lagging = table.assign(time=np.maximum(table.time - is_followed * 0.5, 0))
    lagging["status"] = np.select([table.event == 1, is_followed], ["dead", "alive"], "lost")
    asked = COLUMNS | {"as_of": 22, "events": 250}
    with pytest.raises(carsurv.InputError, match="Say who is still followed"):
        carsurv.forecast(lagging, **asked)
    by_status = asked | {"event": "status", "event_value": "dead", "dropout_value": "lost"}
    assert carsurv.forecast(lagging, **by_status).so_far["followed"] == is_followed.sum()
    assert (
        0
        <= carsurv.forecast(lagging, **asked, contact_within=0.5).so_far["followed"]
        - is_followed.sum()
        < 4
    )


def test_a_target_that_dropout_may_rule_out(monkeypatch):
    monkeypatch.setattr("carsurv.analysis.event_forecast.FUTURES", 400)
    table = running(15, dropout=0.05)[0]
    found = carsurv.forecast(table, **COLUMNS, as_of=15, events=280, confidence=0.975)
    assert "97.5% interval" in str(found)
    [row] = found.to_dict()["targets"]
    assert row["date"] is None and row["chance"] < 0.05 and "never" in str(found)
    assert "chance of 280 events" in found.warnings[-1] and "were entering" in found.warnings[0]
    assert found.plot().axes


@pytest.mark.parametrize(
    ("keys", "said"),
    [
        ({"events": 399}, "if more will enter"),
        ({"n": 100}, "have entered already"),
        ({"accrual": 3}, "needs the trial's size"),
        ({"as_of": 3, "events": 20}, "needs 10 events"),
        ({"as_of": "2024-01-01"}, "entry holds numbers"),
        ({"as_of": -1}, "nobody had entered"),
        ({"entry": None}, "give time= with entry="),
        ({"model": "weibul"}, "did you mean 'weibull'"),
    ],
)
def test_mistakes(keys, said):
    with pytest.raises(carsurv.InputError, match=said):
        carsurv.forecast(running(12)[0], **COLUMNS | {"as_of": 12, "events": 100} | keys)
