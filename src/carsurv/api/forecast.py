"""`carsurv.forecast`, which says when a blinded trial will have its events, and its result."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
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
    PlannedEvents,
    PlannedHypotheses,
    Seed,
    events_by_look,
)
from carsurv.analysis.plan_file import Keys, PlanKeys, PlanSource, read_plan
from carsurv.common.errors import InputError, argument, argument_mistake, counted, listing, unknown
from carsurv.common.notes import Note, note, notes_and_warnings, taking_notes, warn
from carsurv.common.settings import (
    Arguments,
    Distinct,
    Flag,
    as_list,
    number_text,
    setting,
    with_keywords,
)
from carsurv.common.text import for_json, joined, rounded
from carsurv.data.files.opening import read_table
from carsurv.data.patients.calendar import when
from carsurv.data.patients.settings import (
    ColumnRoles,
    DropoutSettings,
    OutcomeSettings,
    Value,
    as_values,
)
from carsurv.data.source import Source
from carsurv.document.blocks import Items, Paragraph, Table, warning_items
from carsurv.document.terminal import terminal_text
from carsurv.randomization.design import ratio_parts

_POINTS = 40
# A model fits clearly worse if its AIC is so much higher.
_CLEARLY_WORSE = 6
# A blinded file may lack the columns that these keys of a plan name.
_OF_ARMS_AND_BASELINE = (
    *("treatment", "control", "treated", "strata", "covariates", "subgroups", "baseline", "order"),
    "missing_covariates",
)
_Counts = Annotated[Distinct[PatientCount], Field(max_length=20), BeforeValidator(as_values)]
_KINDS = {
    "events": "have had the event",
    "dropouts": "have left",
    "competing": "have had a competing event",
    "completed": "have completed",
    "followed": "are still followed",
}


def interval_name(confidence: float) -> str:
    return f"{number_text(100 * confidence)}% interval"


def _date_text(value: Any) -> str:
    if pd.isna(value):
        return "never"
    if isinstance(value, str):
        return value
    return rounded(value, ",.1f" if abs(value) >= 10 else ".3g")


@dataclass(frozen=True, repr=False, eq=False)
class EventForecast:
    """A date is text such as 2025-06-30, or a number as the entries are; missing for never."""

    targets: pd.DataFrame
    """For each number of `events`: its `date`, `lower` and `upper`, and the `chance` of it."""
    models: pd.DataFrame
    """By `model`: its `aic`, its `weight` in the forecast, and those four for the last target."""
    model: str
    confidence: float
    so_far: dict[str, int]
    """The `patients`, and of those the `events`, the `dropouts` and those `followed`; where there
    can be any, also those with a `competing` event and those who have `completed`."""
    end: dict[str, Any] | None
    """With a fixed follow-up: the `date` when it ends, and the `events` by then with their `lower`
    and `upper` limits."""
    notes: list[str]
    warnings: list[str]
    _date_heading: str
    _draw: Callable[[], Any]

    def to_dict(self) -> dict[str, Any]:
        """As `carsurv forecast --json` prints it."""
        found = {
            key: getattr(self, key)
            for key in ("model", "confidence", "so_far", "end", "notes", "warnings")
        }
        frames = {"targets": self.targets, "models": self.models}
        return {k: [*map(for_json, v.to_dict("records"))] for k, v in frames.items()} | found

    def plot(self, path: str | PathLike[str] | None = None, *, force: bool = False) -> Any:
        """Return a figure of the events so far and to come, saved to any `path`."""
        from carsurv.report.trial.drawing import saved

        return saved(self._draw(), path, force)

    def _ending(self) -> list[Paragraph]:
        if not (end := self.end):
            return []
        unit = "" if isinstance(end["date"], str) else self._date_heading.lower()
        events = f"about {end['events']:,} events ({end['lower']:,} to {end['upper']:,})"
        return [Paragraph(f"Follow-up ends {when(_date_text(end['date']), unit)}, with {events}.")]

    def __repr__(self) -> str:
        def cells(row: Any) -> list[str]:
            return [_date_text(row.date), f"{_date_text(row.lower)} to {_date_text(row.upper)}"]

        headings = self._date_heading, interval_name(self.confidence)
        targets = [[f"{row.events:,}", *cells(row)] for row in self.targets.itertuples()]
        models = [
            [row.model, f"{row.aic:,.1f}", rounded(row.weight, ".0%"), *cells(row)]
            for row in self.models.itertuples()
        ]
        check = f"{self.targets['events'].max():,} events under each model; a lower AIC fits better"
        by = "average of the models" if self.model == "average" else f"{self.model} model"
        return terminal_text(
            [
                Items(self.notes),
                Table.of_rows(f"Forecast by the {by}", [["Events", *headings], *targets]),
                *self._ending(),
                Table.of_rows(check, [["Model", "AIC", "Weight", *headings], *models]),
                warning_items(self.warnings),
            ]
        )


class ForecastQuestion(Arguments):
    """These are no keys of a plan, whose `confidence` and `seed` are its analysis's."""

    as_of: Annotated[Value, Flag("DATE")] = setting(
        ..., "The date of the data, or a number if the entries are numbers."
    )
    events: _Counts | None = setting(
        None, "The numbers of events to forecast; by default the plan's."
    )
    endpoint: str | None = setting(None, "One of the plan's endpoints, if it has several.")
    confidence: Confidence = setting(0.9, "The level of the intervals; by default 0.9.")
    seed: Seed = setting(0, "Of the simulated futures; by default 0.")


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
        return {
            count for planned in (self.planned_events, *of_all) for count in events_by_look(planned)
        }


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
    question: ForecastQuestion,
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
        from carsurv.report.trial.drawing import draw_forecast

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


FORECAST_FIELDS = (
    ForecastQuestion.model_fields | ForecastSettings.model_fields | DropoutSettings.model_fields
)


@with_keywords(FORECAST_FIELDS | OutcomeSettings.model_fields)
def forecast(
    data: pd.DataFrame | str | PathLike[str], *, plan: PlanSource | None = None, **keywords: Any
) -> EventForecast:
    """Forecast the dates of a trial's events from its blinded data. No arm is read.

    Parameters
    ----------
    data
        A DataFrame or a file, with a row for each patient who has entered.
    plan
        The trial's plan, as for `analyze`.
    """
    question = ForecastQuestion.among(keywords)
    given = {
        key: keyword
        for key, keyword in keywords.items()
        if key not in ForecastQuestion.model_fields
    }
    plans = PlanKeys(None if plan is None else read_plan(plan), given)
    settings, roles = plans.checked(name := _endpoint(plans, question.endpoint), _checked)
    if not (wanted := question.events or settings.planned(name, len(plans.endpoints) == 1)):
        raise InputError(f"give the numbers of events to forecast, with {argument('events')}")
    with plans.locating(name), taking_notes() as notes:
        names = [*roles.names, *filter(None, [roles.reason])]
        source = read_table(data, names, roles.sheet, roles.decimal, roles.encoding)
        trial = read_blinded(source.with_labels(roles.labels), roles, question.as_of, settings)
        return _forecast(source, trial, sorted(wanted), question, settings, notes)
