"""The dates of a trial's looks to come, for `forecast` and for an interim analysis."""

from collections.abc import Iterator, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from carsurv.analysis.blinded import Blinded, blinded_at
from carsurv.analysis.endpoint import Endpoint
from carsurv.analysis.event_forecast import (
    AVERAGED,
    FAMILIES,
    FEWEST_EVENTS,
    FUTURES,
    Arrivals,
    Fit,
    Futures,
    aic_weights,
    averaged,
    fits_of,
    futures_of,
    middle_and_limits,
)
from carsurv.analysis.plan import (
    MOST_FORECAST_PATIENTS,
    ForecastSettings,
    Model,
    PlannedHypothesis,
    events_to_come,
)
from carsurv.analysis.records import Record
from carsurv.common.errors import InputError, argument, argument_mistake, counted, listing
from carsurv.common.notes import note, warn
from carsurv.common.text import joined
from carsurv.data.columns.times import DAYS
from carsurv.data.patients.arms import count_arms
from carsurv.data.source import Source
from carsurv.numerics.arrays import Floats

_POINTS = 40
# A model fits clearly worse if its AIC is so much higher.
_CLEARLY_WORSE = 6
_KINDS = {
    "events": "have had the event",
    "dropouts": "have left",
    "competing": "have had a competing event",
    "completed": "have completed",
    "followed": "are still followed",
}


class Forecast(NamedTuple):
    targets: pd.DataFrame
    models: pd.DataFrame
    end: dict[str, Any] | None
    assumptions: list[str]
    counts: list[int]
    """Numbers of events, from those so far to the last target."""
    waits: Floats
    """(3, counts): the time until each, as its median and its limits."""


def planned_counts(
    planned: int | None, hypotheses: Mapping[str, PlannedHypothesis] | None, endpoint: str | None
) -> list[int]:
    """The planned events of an `endpoint` and its hypotheses; None stands for the only one.

    Those of one arm or subgroup are not the whole trial's.
    """
    of_all = [
        hypothesis.planned_events
        for name, hypothesis in (hypotheses or {}).items()
        if endpoint in (None, hypothesis.endpoint or name)
        and not (hypothesis.where or hypothesis.arm is not None)
    ]
    return [counts for counts in (planned, *of_all) if counts]


def _arrivals(trial: Blinded, settings: ForecastSettings, events: int) -> Arrivals:
    entered, n = len(trial.time), settings.n
    if settings.accrual and not n:
        raise InputError(f"{argument('accrual')} needs the trial's size, {argument('n')}")
    if (n or entered) < entered:
        raise argument_mistake(f"{entered:,} patients have entered already", "n")
    if events > (total := n or entered):
        advice = "" if n else f"; if more will enter, give their total as {argument('n')}"
        raise InputError(f"{events:,} events need more than the {total:,} patients{advice}")
    if total > entered and not (settings.accrual or all(Arrivals.recent(trial))):
        raise InputError(f"the entries show no rate of accrual; give {argument('accrual')}")
    return Arrivals(total - entered, settings.accrual)


def _fits(source: Source, trial: Blinded, settings: ForecastSettings) -> dict[Model, Fit]:
    if len(trial.time) > MOST_FORECAST_PATIENTS:
        raise InputError(f"{source.name}: the limit is {MOST_FORECAST_PATIENTS:,} patients")
    if (count := int((trial.event & (trial.time > 0)).sum())) < FEWEST_EVENTS:
        cause = f"a forecast needs {FEWEST_EVENTS} events, and there are {count}"
        raise InputError(f"{source.name}: {cause}")
    fits, needed = fits_of(trial), AVERAGED if settings.model == "average" else [settings.model]
    if lacking := [model for model in needed if model not in fits]:
        cause = f"{joined(lacking)} did not converge on {source.name}; try exponential"
        raise argument_mistake(cause, "model")
    if failed := [model for model in FAMILIES if model not in fits]:
        warn(
            "model fit",
            f"The table of models lacks those that did not converge: {listing(failed)}.",
        )
    return fits


def _assumptions(trial: Blinded, arrivals: Arrivals, settings: ForecastSettings) -> Iterator[str]:
    counts, unit = trial.counts(), trial.unit.removesuffix("s") or "unit of time"
    kinds = (f"{counts[kind]:,} {words}" for kind, words in _KINDS.items() if kind in counts)
    yield f"Of {counted(counts['patients'], 'patient')}, {joined(kinds)}."
    if arrivals.patients:
        entered, span = Arrivals.recent(trial)
        whose = "as stated" if arrivals.stated_rate else "as the later half of them did"
        rate = arrivals.stated_rate or entered / span
        yield f"Another {arrivals.patients:,} will enter at {rate:.3g} per {unit}, {whose}."
    else:
        yield "The forecast is for these patients alone."
    longest = f"for at most {trial.follow_up:g} {trial.unit}".strip()
    followed = longest if settings.follow_up else "with no limit"
    losses = " and competing events go on at their" if trial.competing else " goes on at its"
    yield f"Patients are followed {followed}. Dropout{losses} rate so far."
    model = "and for the choice of" if settings.model == "average" else "but not for a wrong"
    yield (
        f"The intervals are from {FUTURES:,} futures. They allow for the error of the rates and of "
        f"the fit, {model} model."
    )


def _may_be_recruiting(trial: Blinded, settings: ForecastSettings) -> bool:
    entered, span = Arrivals.recent(trial)
    return settings.n is None and entered > 0 and -trial.entry.max() < 5 * span / entered


def _give_warnings(
    trial: Blinded, settings: ForecastSettings, models: pd.DataFrame, doubtful: pd.DataFrame
) -> None:
    """The `doubtful` targets are those whose interval has no end."""
    if _may_be_recruiting(trial, settings):
        way = f"If more will, give {argument('n')}"
        warn("more patients", f"Patients were entering until the date. {way}.")
    aics = models.set_index("model")["aic"]
    if settings.model != "average" and aics[settings.model] > aics.min() + _CLEARLY_WORSE:
        way = f"{argument('model')} chooses it"
        warn("model fit", f"The {aics.idxmin()} model fits clearly better; {way}.")
    for target in doubtful.itertuples():
        chance = f"only {target.chance:.0%}" if target.chance >= 0.01 else "under 1%"
        events = counted(target.events, "event")
        warn("unlikely target", f"The chance that the trial ever has {events} is {chance}.")


def _end(trial: Blinded, futures: Futures, confidence: float) -> dict[str, Any] | None:
    if np.isinf(trial.follow_up):
        return None
    events = map(int, middle_and_limits(futures.events, confidence))
    date = trial.clock.shown(float(np.median(futures.end)))
    return {"date": date, **dict(zip(("events", "lower", "upper"), events, strict=True))}


def forecast_of(
    source: Source,
    trial: Blinded,
    wanted: Sequence[int],
    settings: ForecastSettings,
    confidence: float,
    seed: int,
) -> Forecast:
    """The `wanted` numbers of events rise."""
    seen = trial.event.sum()
    arrivals, fits = _arrivals(trial, settings, wanted[-1]), _fits(source, trial, settings)
    on_curve = np.linspace(seen, max(wanted[-1], seen), _POINTS).round().astype(int).tolist()
    counts = sorted({*wanted, *on_curve})
    by_model = {
        model: futures_of(trial, fit, arrivals, counts, seed) for model, fit in fits.items()
    }
    weights = aic_weights(fits) if settings.model == "average" else {settings.model: 1.0}
    futures = averaged(by_model, weights)

    def row(futures: Futures, events: int) -> dict[str, Any]:
        dates = futures.dates[:, counts.index(events)]
        found = map(trial.clock.shown, middle_and_limits(dates, confidence))
        limits = dict(zip(("date", "lower", "upper"), found, strict=True))
        return limits | {"chance": float(np.isfinite(dates).mean())}

    targets = pd.DataFrame([{"events": events, **row(futures, events)} for events in wanted])
    models = pd.DataFrame(
        {"model": model, "aic": fit.aic, "weight": weights.get(model, 0.0)}
        | row(by_model[model], wanted[-1])
        for model, fit in fits.items()
    )
    doubtful = targets[targets["chance"] < (1 + confidence) / 2]
    _give_warnings(trial, settings, models, doubtful)
    end, assumptions = _end(trial, futures, confidence), [*_assumptions(trial, arrivals, settings)]
    waits = middle_and_limits(futures.dates, confidence)
    return Forecast(targets, models, end, assumptions, counts, waits)


def looks_to_come(endpoint: Endpoint) -> tuple[list[Record], list[str]]:
    """After an interim analysis: their dates, and what those assume. It never stops an analysis."""
    plan, table, calendar = endpoint.plan, endpoint.table, endpoint.calendar
    assert calendar
    seen = int(endpoint.contrasts[0].now.event.sum())
    name = endpoint.name if len(endpoint.timelines) > 1 else None
    planned = planned_counts(plan.planned_events, plan.hypotheses, name)
    ahead = (events_to_come(counts, len(plan.looks), seen) for counts in planned)
    wanted = sorted({events for counts in ahead for events in counts if events > seen})
    try:
        if not wanted:
            raise InputError("no later look is planned by the events of all the patients")
        if count_arms(table.rows.every, table.roles) > len(endpoint.arm_names):
            raise InputError("only some of the trial's arms are compared; use `carsurv forecast`")
        trial = blinded_at(table, calendar, plan)
        if _may_be_recruiting(trial, plan):
            raise InputError(f"patients were still entering; give their total as {argument('n')}")
        found = forecast_of(table.source, trial, wanted, plan, plan.confidence, plan.seed)
    except InputError as error:
        note("forecast", f"There is no forecast of the looks to come: {error}.")
        return [], []
    scale = 1 if calendar.unit else DAYS["months"] / DAYS[table.units.analysed or "days"]
    records = []
    for target in found.targets.to_dict("records"):
        waits = (scale * found.waits[:, found.counts.index(target["events"])]).tolist()
        values = dict(zip(("wait", "wait_lower", "wait_upper"), waits, strict=True))
        values |= {"date_lower": target.pop("lower"), "date_upper": target.pop("upper")}
        records.append(
            Record("forecast", target | values, subgroup="events", level=str(target["events"]))
        )
    return records, found.assumptions
