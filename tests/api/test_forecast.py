"""Forecasting a blinded trial's events."""

import json

import lifelines
import numpy as np
import pandas as pd
import pytest
import yaml
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import optimize
from support import DEFAULTS

import carsurv
from carsurv.analysis.blinded import Blinded
from carsurv.analysis.event_forecast import FAMILIES, Arrivals, Fit, futures_of

COLUMNS = {"time": "time", "event": "event", "entry": "entry"}
FIRST = pd.Timestamp("2024-01-01")


FITTERS = {
    "weibull": lifelines.WeibullFitter,
    "exponential": lifelines.ExponentialFitter,
    "log_logistic": lifelines.LogLogisticFitter,
    "log_normal": lifelines.LogNormalFitter,
}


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
    has_left = ~event & (entry + time < -1e-9)
    return Blinded(entry, time, event, ~event & ~has_left, has_left.sum())


def test_the_date_is_that_of_the_expected_count(monkeypatch):
    for other in FAMILIES.keys() - {"exponential"}:
        monkeypatch.delitem(FAMILIES, other)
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
    theirs = FITTERS[model]().fit(table.time, table.event)
    at_6, at_25 = theirs.survival_function_at_times([6, 25])
    np.testing.assert_allclose((times > 25).mean(axis=0), [at_25, at_25 / at_6], atol=0.006)
    assert fit.aic == pytest.approx(theirs.AIC_, abs=1e-3) and times[:, 1].min() >= 6


@pytest.mark.parametrize("model", FAMILIES)
def test_a_fit_has_the_error_that_lifelines_finds(model):
    table, at = running(10)[0], np.array([1.0, 30])
    fit = Fit.of(model, blinded(table, 10))
    theirs = FITTERS[model]().fit(table.time, table.event, timeline=at)

    def hazard(parameters):
        w = parameters[0] + np.log(at / fit.typical) / np.exp(parameters[1])
        return fit.family.hazard_of(w)

    slopes = optimize.approx_fprime(fit.mean, hazard)
    lower, upper = theirs.confidence_interval_cumulative_hazard_.to_numpy().T
    np.testing.assert_allclose(hazard(fit.mean), (lower + upper) / 2, rtol=1e-3)
    errors = np.sqrt(np.diag(slopes @ fit.covariance @ slopes.T))
    np.testing.assert_allclose(errors, (upper - lower) / 2 / 1.959964, rtol=2e-3)


def test_the_interval_covers_only_with_the_fits_error():
    covers = []
    for seed in range(100):
        table, dates = running(10, n=200, seed=seed)
        trial = blinded(table, 10)
        fit, arrivals = Fit.of("exponential", trial), Arrivals(200 - len(table), None)
        futures = (
            futures_of(trial, f, arrivals, [120], 0, 200).dates
            for f in (fit, fit._replace(covariance=0 * fit.covariance))
        )
        covers.append([0.05 <= (each < dates[119] - 10).mean() <= 0.95 for each in futures])
    whole, without = np.mean(covers, axis=0)
    assert 0.82 < whole < 0.98 and without < 0.75


def test_dates_give_what_numbers_give(command, tmp_path):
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
            "--entry start --time days --time-unit days --first-day 0",
        )
    )
    plain = carsurv.forecast(table, **COLUMNS, as_of=14, events=250, n=400, accrual=20)
    assert first["targets"] == second["targets"] and first["so_far"] == plain.so_far
    days = (pd.Timestamp(first["targets"][0]["date"]) - FIRST).days
    assert (
        days / month == pytest.approx(plain.targets.date[0], rel=0.03)
        and (tmp_path / "a.png").exists()
    )


def test_a_later_file_is_cut_at_the_date(few_futures):
    then, later = (
        carsurv.forecast(running(now)[0], **COLUMNS, as_of=12, events=200, n=400)
        for now in (12, 30)
    )
    assert then.to_dict()["targets"] == later.to_dict()["targets"] and "Cut the data" in str(later)
    [ax] = then.plot().axes
    assert (
        ax.lines[0].get_ydata()[-1] == then.so_far["events"] and ax.lines[1].get_ydata()[-1] == 200
    )


def test_who_has_left_must_be_said_if_contacts_lag(few_futures):
    table, _ = running(22)
    is_followed = (table.event == 0) & np.isclose(table.entry + table.time, 22)
    lagging = table.assign(time=np.maximum(table.time - is_followed * 0.5, 0))
    lagging["status"] = np.select([table.event == 1, is_followed], ["dead", "alive"], "lost")
    asked = COLUMNS | {"as_of": 22, "events": 250}
    with pytest.raises(carsurv.InputError, match="Say who has left"):
        carsurv.forecast(lagging, **asked)
    by_status = asked | {"event": "status", "event_value": "dead", "dropout_value": "lost"}
    assert carsurv.forecast(lagging, **by_status).so_far["followed"] == is_followed.sum()
    assert (
        0
        <= carsurv.forecast(lagging, **asked, contact_within=0.5).so_far["followed"]
        - is_followed.sum()
        < 4
    )


def test_a_target_that_dropout_may_rule_out(few_futures):
    table = running(15, dropout=0.05)[0]
    found = carsurv.forecast(table, **COLUMNS, as_of=15, events=280, confidence=0.975)
    assert "97.5% interval" in str(found)
    [row] = found.to_dict()["targets"]
    assert row["date"] is None and row["chance"] < 0.05 and "never" in str(found)
    assert "ever has 280 events" in found.warnings[-1] and "were entering" in found.warnings[0]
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
        ({"events": None}, "with events="),
        ({"endpoint": "os"}, "unknown endpoint"),
        ({"follow_up": 1}, "were followed longer"),
        ({"reason": "entry"}, "with dropout_value="),
        ({"reason": "why", "dropout_value": "lost"}, "unknown column 'why'"),
        ({"dropout_value": "lost"}, "unknown value 'lost'"),
        ({"dropout_value": 1, "event_value": 1}, "name the same value"),
        ({"first_day": 1}, "needs a time_unit="),
    ],
)
def test_mistakes(keys, said):
    with pytest.raises(carsurv.InputError, match=said):
        carsurv.forecast(running(12)[0], **COLUMNS | {"as_of": 12, "events": 100} | keys)


def test_the_default_averages_the_models_by_their_weights():
    table, asked = running(12)[0], COLUMNS | {"as_of": 12, "events": 250, "n": 400}
    found = carsurv.forecast(table, **asked)
    models = found.models.set_index("model")
    aics = {
        k: FITTERS[k]().fit(table.time, table.event).AIC_ for k in FITTERS.keys() - {"exponential"}
    }
    evidence = np.exp(-(pd.Series(aics) - min(aics.values())) / 2)
    weights = evidence / evidence.sum()
    assert found.model == "average" and models.weight["exponential"] == 0
    assert models.weight[weights.index].to_numpy() == pytest.approx(weights.to_numpy(), abs=1e-3)
    trial, arrivals = blinded(table, 12), Arrivals(400 - len(table), None)
    dates = {k: 12 + futures_of(trial, Fit.of(k, trial), arrivals, [250], 5).dates for k in aics}
    for key, share in (("lower", 0.05), ("date", 0.5), ("upper", 0.95)):
        below = sum(weights[k] * (dates[k] <= found.targets[key][0]).mean() for k in aics)
        assert below == pytest.approx(share, abs=0.025)


@pytest.mark.parametrize("events", [13, 20, 21, 48])
def test_a_fit_that_overflows_has_not_converged(events):
    """Every event is at the longest time, so σ goes to 0."""
    time = np.repeat([1.0, 2.0], 200)
    table = pd.DataFrame({"entry": 2 - time, "time": time, "event": np.arange(400) >= 400 - events})
    with pytest.raises(carsurv.InputError, match="did not converge"):
        carsurv.forecast(table, **COLUMNS, as_of=2, events=100)


def test_the_average_needs_all_of_its_models(monkeypatch):
    fit = Fit.of
    monkeypatch.setattr(
        Fit, "of", lambda model, trial: None if model == "log_normal" else fit(model, trial)
    )
    with pytest.raises(carsurv.InputError, match="log_normal did not converge"):
        carsurv.forecast(running(22)[0], **COLUMNS, as_of=22, events=250)


def test_a_model_that_does_not_converge_is_named(few_futures):
    table = pd.DataFrame({"entry": 0.0, "time": 3.0, "event": [1] * 12 + [0] * 8})
    with pytest.raises(carsurv.InputError, match="did not converge"):
        carsurv.forecast(table, **COLUMNS, as_of=3, events=15)
    found = carsurv.forecast(table, **COLUMNS, as_of=3, events=15, model="exponential")
    assert list(found.models.model) == ["exponential"]
    assert all(model in found.warnings[0] for model in ("weibull", "log_logistic", "log_normal"))


@pytest.mark.parametrize(
    ("name", "keys", "events"),
    [
        ("cut_months.csv", COLUMNS | {"as_of": 15}, 110),
        (
            "cut_dates.csv",
            {"start": "randomized", "end": "last_date", "event": "died", "as_of": "2024-02-15"},
            137,
        ),
    ],
)
def test_no_later_event_is_let_in(few_futures, name, keys, events):
    assert carsurv.forecast(DEFAULTS / name, **keys, events=200).so_far["events"] == events


@settings(max_examples=8)
@given(day=st.integers(300, 700), first_day=st.integers(0, 1), is_dated=st.booleans())
def test_the_cut_is_that_of_a_look(few_futures, day, first_day, is_dated):
    table = running(40, n=200)[0]
    entry = (30 * table.entry).round()
    table = table.assign(
        entry=FIRST + pd.to_timedelta(entry, "D") if is_dated else entry,
        time=(30 * table.time).round() + first_day,
        arm=np.arange(200) % 2,
    )
    plan = COLUMNS | {"time_unit": "days", "convert_to": "months", "first_day": first_day}
    plan |= {"treatment": "arm", "control": 0, "design": "simple", "planned_events": 150}
    # The date of an event is where a cut can go wrong.
    ends = (entry + table.time - first_day)[table.event == 1]
    day = ends[ends >= day].min()
    date = str((FIRST + pd.Timedelta(days=day)).date()) if is_dated else day
    found = carsurv.forecast(table.drop(columns="arm"), plan=plan, as_of=date, n=200)
    look = carsurv.analyze(table, plan=plan, looks=[date], tests="logrank")
    assert found.so_far["events"] == (ends <= day).sum() == look.arms["events"].sum()
    past = carsurv.forecast(table, plan=plan, as_of=date, events=found.so_far["events"])
    assert past.targets.date[0] == date


def test_patients_between_two_visits_have_not_left():
    asked = COLUMNS | {"data": DEFAULTS / "stale_contact.csv", "as_of": 24, "events": 400}
    with pytest.raises(carsurv.InputError, match="71 of the 312"):
        carsurv.forecast(**asked)
    found = carsurv.forecast(**asked, contact_within=1.1)
    assert found.so_far["dropouts"] == 0 and found.targets.date[0] == pytest.approx(32, abs=0.6)


@pytest.mark.parametrize("keys", [{}, {"contact_within": 1}, {"dropout_value": 2}])
def test_a_fixed_follow_up_is_asked_for(keys):
    table = pd.read_csv(DEFAULTS / "fixed_followup.csv")
    table.loc[399, "event"] = 2 if "dropout_value" in keys else 0
    with pytest.raises(carsurv.InputError, match="follow_up="):
        carsurv.forecast(table, **COLUMNS, as_of=18.5, events=130, **keys)


@pytest.mark.parametrize("window", [0, 0.5])
def test_those_who_complete_are_no_dropouts(window):
    table = pd.read_csv(DEFAULTS / "fixed_followup.csv")
    table.loc[table.time == 12, "time"] += np.linspace(-window, window, 109).round(2)
    found = carsurv.forecast(
        table,
        **COLUMNS,
        time_unit="months",
        as_of=18.5,
        events=130,
        follow_up=12,
        model="exponential",
    )
    assert found.so_far["dropouts"] == 0 and abs(found.so_far["completed"] - 109) <= 4 * window
    rate, left = 80 / table.time.sum(), 12 - table.time[(table.event == 0) & (table.entry > 6.5)]
    expected = 80 - np.expm1(-rate * left).sum()
    assert found.end["events"] == pytest.approx(expected, abs=1) == 110
    assert found.end["date"] == pytest.approx(table.entry.max() + 12)
    assert found.targets.chance[0] < 0.01 and "ends at month 30.0" in str(found)


@pytest.fixture
def with_reasons():
    """Those who are still followed were last seen up to two months ago."""
    table = running(22, dropout=0.02)[0]
    is_followed = (table.event == 0) & np.isclose(table.entry + table.time, 22)
    reason = np.select([table.event == 1, is_followed], ["DEATH", "ONGOING"], "LOST")
    lag = is_followed * np.random.default_rng(1).uniform(0, 2, len(table))
    return table.assign(time=np.maximum(table.time - lag, 0), reason=reason, CNSR=1 - table.event)


def test_dropouts_are_named_by_a_status_or_a_reason(few_futures, with_reasons):
    is_lost, asked = with_reasons.reason == "LOST", COLUMNS | {"as_of": 22, "events": 200}
    table = with_reasons.assign(
        status=with_reasons.event + 2 * is_lost, codes=with_reasons.CNSR + is_lost
    )
    first, *others = (
        carsurv.forecast(table, **asked | keys)
        for keys in (
            {"event": "status", "dropout_value": 2},
            {"event": None, "censor": "codes", "dropout_value": 2},
            {"event": None, "censor": "CNSR", "reason": "reason", "dropout_value": "lost"},
            {"event": "reason", "event_value": "DEATH", "dropout_value": "LOST"},
        )
    )
    assert first.so_far["dropouts"] == is_lost.sum() and "competing" not in str(first)
    assert all(each.targets.equals(first.targets) for each in others)
    earlier = carsurv.forecast(
        table, **asked | {"as_of": 18, "event": "status", "dropout_value": 2}
    )
    assert earlier.so_far["dropouts"] == (is_lost & (table.entry + table.time <= 18)).sum()
    competing = carsurv.forecast(
        table, **asked | {"event": "status"}, competing_value=2, contact_within=2
    )
    assert competing.so_far["competing"] == is_lost.sum() and competing.targets.equals(
        first.targets
    )


def test_a_reason_that_says_completed_needs_a_follow_up(few_futures, with_reasons):
    table = with_reasons.copy()
    table.loc[table.time.where(table.reason == "ONGOING").idxmax(), "reason"] = "Completed study"
    asked = COLUMNS | {"as_of": 22, "events": 200, "reason": "reason", "dropout_value": "LOST"}
    with pytest.raises(carsurv.InputError, match=r"'Completed study' ends .* follow_up="):
        carsurv.forecast(table, **asked)
    assert carsurv.forecast(table, **asked, follow_up=22).end["events"] > table.event.sum()


def test_one_plan_serves_the_blinded_and_the_unblinded(
    command, tmp_path, few_futures, with_reasons
):
    plan = {
        "entry": "entry",
        "treatment": "arm",
        "control": 0,
        "design": "simple",
        "strata": "site",
    }
    plan |= {"reason": "reason", "dropout_value": "LOST", "model": "weibull", "confidence": 0.95}
    plan["endpoints"] = {
        "os": {"time": "time", "censor": "CNSR"},
        "pfs": {"time": "t", "event": "e"},
    }
    plan["hypotheses"] = {
        "os": {"weight": 0.5, "planned_events": [180, 220]},
        "some": {"endpoint": "os", "where": "site=1", "planned_events": 90},
        "pfs": {"weight": 0.5, "planned_events": 300},
    }
    (path := tmp_path / "plan.yaml").write_text(yaml.safe_dump(plan))
    with_reasons.to_csv(file := tmp_path / "a.csv", index=False)
    assert "--endpoint" in command("forecast", file, flags=f"--plan {path} --as-of 22")[2]
    flags = f"--plan {path} --endpoint os --json --as-of"
    assert "plan.yaml" not in command("forecast", file, flags=f"{flags} x")[2]
    keys = {key: plan[key] for key in ("reason", "dropout_value", "model")}
    expected = carsurv.forecast(file, **COLUMNS | keys, as_of=22, events=[180, 220]).to_dict()
    assert (
        json.loads(command("forecast", file, flags=f"{flags} 22")[1])["targets"]
        == expected["targets"]
    )
    unblinded = with_reasons.assign(arm=np.arange(len(with_reasons)) % 2, site=1)
    del plan["hypotheses"], plan["endpoints"]["pfs"]
    saved = carsurv.analyze(unblinded, plan=plan, tests="logrank").plan
    assert (saved["reason"], saved["dropout_value"], saved["model"]) == (
        "reason",
        ["LOST"],
        "weibull",
    )


def test_one_arms_planned_events_are_not_the_trials():
    plan = COLUMNS | {"design": {"method": "simple", "ratio": "1:1:1"}, "planned_events": 200}
    with pytest.raises(carsurv.InputError, match="with events="):
        carsurv.forecast(running(22)[0], plan=plan | {"treated": "low"}, as_of=22)
