"""`carsurv.forecast`: when a blinded trial will have its events."""

from collections.abc import Iterator, Mapping, Sequence
from os import PathLike
from typing import Annotated, Any

import numpy as np
import pandas as pd
from pydantic import BeforeValidator, Field

from carsurv.analysis.blinded import Blinded, read_blinded
from carsurv.analysis.design import design_settings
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
    Confidence,
    ForecastSettings,
    Model,
    PatientCount,
    PlannedHypotheses,
    Seed,
)
from carsurv.analysis.plan_file import Keys, PlanKeys, PlanSource, read_plan
from carsurv.analysis.planned_events import PlannedEvents, events_by_look
from carsurv.api.event_forecast import EventForecast, interval_name
from carsurv.common.caller import argument
from carsurv.common.errors import InputError, argument_mistake, counted, listing, unknown
from carsurv.common.notes import Note, note, notes_and_warnings, taking_notes, warn
from carsurv.common.settings import Arguments, Distinct, as_list
from carsurv.common.text import joined
from carsurv.randomization.design import ratio_parts
from carsurv.reading.columns.times import DateOrder, TimeUnit
from carsurv.reading.files.opening import read_table
from carsurv.reading.patients.settings import ColumnRoles, Value, as_values
from carsurv.reading.source import Decimal, Source

_POINTS = 40
# A model fits clearly worse if its AIC is so much higher.
_CLEARLY_WORSE = 6
# A blinded file may lack the columns that these keys of a plan name.
_OF_ARMS_AND_BASELINE = (
    *("treatment", "control", "treated", "strata", "covariates", "subgroups", "baseline", "order"),
)
_KINDS = {
    "events": "have had the event",
    "dropouts": "have left",
    "competing": "have had a competing event",
    "completed": "have completed",
    "followed": "are still followed",
}


class _Question(Arguments):
    """These are no keys of a plan, whose `confidence` and `seed` are its analysis's."""

    as_of: Value
    events: (
        Annotated[Distinct[PatientCount], Field(max_length=20), BeforeValidator(as_values)] | None
    ) = None
    endpoint: str | None = None
    confidence: Confidence
    seed: Seed


class _Settings(ForecastSettings):
    planned_events: PlannedEvents | None = None
    hypotheses: PlannedHypotheses | None = None

    def planned(self, endpoint: str, is_only: bool) -> set[int]:
        """The events of its looks. Those of one arm or subgroup are not the whole trial's."""
        of_all = [
            hypothesis.planned_events
            for name, hypothesis in (self.hypotheses or {}).items()
            if (is_only or (hypothesis.endpoint or name) == endpoint)
            and not (hypothesis.where or hypothesis.arm is not None)
        ]
        return {count for each in (self.planned_events, *of_all) for count in events_by_look(each)}


def _checked(keys: Keys) -> tuple[_Settings, ColumnRoles]:
    roles = ColumnRoles.among({k: v for k, v in keys.items() if k not in _OF_ARMS_AND_BASELINE})
    if not (roles.entry or roles.start):
        ways = f"{argument('time')} with {argument('entry')}"
        raise InputError(f"give {ways}, or else {argument('start')} and {argument('end')}")
    # If it compares one of several arms with the control, its events are not the whole trial's.
    ratio = ratio_parts(design_settings(keys.get("design")).get("ratio"))
    if len(ratio) > 2 and len(as_list(keys.get("treated", []))) == 1:
        keys = keys | {"planned_events": None, "hypotheses": None}
    return _Settings.among(keys), roles


def _endpoint(plans: PlanKeys, wanted: str | None) -> str:
    names = list(filter(None, plans.endpoints))
    if wanted is not None and wanted not in names:
        raise argument_mistake(unknown("endpoint", wanted, names), "endpoint")
    if wanted is None and len(names) > 1:
        raise InputError(
            f"choose one of the endpoints {listing(names)} with {argument('endpoint')}"
        )
    return wanted or plans.endpoints[0]


def _arrivals(trial: Blinded, settings: _Settings, events: int) -> Arrivals:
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


def _fits(source: Source, trial: Blinded, settings: _Settings) -> dict[Model, Fit]:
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


def _assumptions(trial: Blinded, arrivals: Arrivals, settings: _Settings) -> Iterator[str]:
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


def _give_warnings(
    trial: Blinded, settings: _Settings, models: pd.DataFrame, doubtful: pd.DataFrame
) -> None:
    """The `doubtful` targets are those whose interval has no end."""
    entered, span = Arrivals.recent(trial)
    if settings.n is None and entered and -trial.entry.max() < 5 * span / entered:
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


def _forecast(
    source: Source,
    trial: Blinded,
    wanted: list[int],
    question: _Question,
    settings: _Settings,
    notes: list[Note],
) -> EventForecast:
    seen, confidence = trial.event.sum(), question.confidence
    arrivals, fits = _arrivals(trial, settings, wanted[-1]), _fits(source, trial, settings)
    on_curve = np.linspace(seen, max(wanted[-1], seen), _POINTS).round().astype(int).tolist()
    counts = sorted({*wanted, *on_curve})
    by_model = {
        model: futures_of(trial, fit, arrivals, counts, question.seed)
        for model, fit in fits.items()
    }
    weights = aic_weights(fits) if settings.model == "average" else {settings.model: 1.0}
    futures = averaged(by_model, weights)

    def row(futures: Futures, events: int) -> dict[str, Any]:
        dates = futures.dates[:, counts.index(events)]
        found = map(trial.clock.shown, middle_and_limits(dates, confidence))
        limits = dict(zip(("date", "lower", "upper"), found, strict=True))
        return limits | {"chance": float(np.isfinite(dates).mean())}

    def draw() -> Any:
        from carsurv.report.trial.forecast_figure import draw_forecast

        curve = middle_and_limits(futures.dates, confidence)
        return draw_forecast(trial, counts, curve, wanted, interval_name(confidence))

    targets = pd.DataFrame([{"events": events, **row(futures, events)} for events in wanted])
    models = pd.DataFrame(
        {"model": model, "aic": fit.aic, "weight": weights.get(model, 0.0)}
        | row(by_model[model], wanted[-1])
        for model, fit in fits.items()
    )
    doubtful = targets[targets["chance"] < (1 + confidence) / 2]
    for text in _assumptions(trial, arrivals, settings):
        note("forecast", text)
    _give_warnings(trial, settings, models, doubtful)
    return EventForecast(
        targets,
        models,
        settings.model,
        confidence,
        trial.counts(),
        _end(trial, futures, confidence),
        *notes_and_warnings(notes),
        trial.clock.heading,
        draw,
    )


def forecast(
    data: pd.DataFrame | str | PathLike[str],
    *,
    as_of: Any,
    events: int | Sequence[int] | None = None,
    plan: PlanSource | None = None,
    endpoint: str | None = None,
    time: str | None = None,
    entry: str | None = None,
    start: str | None = None,
    end: str | None = None,
    event: str | None = None,
    censor: str | None = None,
    n: int | None = None,
    accrual: float | None = None,
    follow_up: float | None = None,
    contact_within: float | None = None,
    dropout_value: Any = None,
    reason: str | None = None,
    model: str | None = None,
    confidence: float = 0.9,
    seed: int = 0,
    time_unit: TimeUnit | None = None,
    first_day: int | None = None,
    where: Mapping[str, Any] | str | Sequence[str] | None = None,
    id: str | Sequence[str] | None = None,
    event_value: Any = None,
    censored_value: Any = None,
    competing_value: Any = None,
    missing_value: Any = None,
    drop_missing: bool | None = None,
    date_order: DateOrder | None = None,
    decimal: Decimal | None = None,
    sheet: str | None = None,
    encoding: str | None = None,
) -> EventForecast:
    """Forecast the dates of a trial's events from its blinded data. No arm is read.

    The keywords that are not listed here say how to read the data, as for `analyze`.

    Parameters
    ----------
    data
        A DataFrame or a file, with a row for each patient who has entered.
    as_of, events
        The date of the data, and the numbers of events to forecast; by default the planned ones.
    plan, endpoint
        The trial's plan, as for `analyze`, and one of its endpoints if it has several.
    time, entry, start, end
        Each patient's time with their entry, or else the two dates.
    n, accrual
        For a forecast: the trial's final size, and the rate of those still to come; by default the
        recent one. It is per month if the entries are dates, and otherwise per unit of time.
    follow_up
        For a forecast: each patient is followed for at most this long; in months for dates.
    contact_within
        For a forecast: those last seen longer ago than this have left; in months for dates.
    dropout_value, reason
        For a forecast: the values that mean leaving early, and their column if not the status.
    model
        For a forecast: ``"average"`` by default, or one of ``"weibull"``, ``"exponential"``,
        ``"log_logistic"`` and ``"log_normal"``.
    confidence, seed
        Of the intervals, and of the futures that they come from.
    """
    question = _Question.among(arguments := dict(locals()))
    own = "data", "plan", *_Question.model_fields
    given = {key: each for key, each in arguments.items() if each is not None and key not in own}
    plans = PlanKeys(None if plan is None else read_plan(plan), given)
    settings, roles = plans.checked(name := _endpoint(plans, question.endpoint), _checked)
    if not (wanted := question.events or settings.planned(name, len(plans.endpoints) == 1)):
        raise InputError(f"give the numbers of events to forecast, with {argument('events')}")
    with plans.locating(name), taking_notes() as notes:
        names = [*roles.names, *filter(None, [roles.reason])]
        source = read_table(data, names, roles.sheet, roles.decimal, roles.encoding)
        trial = read_blinded(source.with_labels(roles.labels), roles, question.as_of, settings)
        return _forecast(source, trial, sorted(wanted), question, settings, notes)
