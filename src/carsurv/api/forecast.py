"""`carsurv.forecast`: when a blinded trial will have its events."""

from collections.abc import Iterator, Mapping, Sequence
from contextlib import suppress
from os import PathLike
from typing import Annotated, Any

import numpy as np
import pandas as pd
from pydantic import BeforeValidator, Field

from carsurv.analysis.event_forecast import (
    FAMILIES,
    FEWEST_EVENTS,
    FUTURES,
    Arrivals,
    Fit,
    Model,
    event_dates,
    middle_and_limits,
)
from carsurv.analysis.plan import Confidence, Seed
from carsurv.api.event_forecast import EventForecast, interval_name
from carsurv.common.caller import argument
from carsurv.common.errors import InputError, argument_mistake, counted
from carsurv.common.settings import Arguments, Distinct, Number, Whole
from carsurv.numerics.arrays import Floats
from carsurv.reading.columns.dates import DateOrder
from carsurv.reading.columns.units import TimeUnit
from carsurv.reading.files.opening import read_table
from carsurv.reading.patients.arguments import Value, as_values
from carsurv.reading.patients.blinded import Blinded, read_blinded
from carsurv.reading.patients.earlier import EarlierRoles
from carsurv.reading.table.source import Decimal

MOST_PATIENTS, _POINTS = 50_000, 40
# A model fits clearly worse if its AIC is so much higher.
_CLEARLY_WORSE = 6
_Count = Annotated[Whole, Field(ge=1, le=MOST_PATIENTS)]


class _Forecasting(Arguments):
    as_of: Value
    events: Annotated[Distinct[_Count], Field(max_length=20), BeforeValidator(as_values)]
    n: _Count | None
    accrual: Annotated[Number, Field(gt=0)] | None
    contact_within: Annotated[Number, Field(ge=0)] | None
    model: Model
    confidence: Confidence
    seed: Seed

    def arrivals(self, trial: Blinded) -> Arrivals:
        entered = len(trial.time)
        if self.accrual and not self.n:
            raise InputError(f"{argument('accrual')} needs the trial's size, {argument('n')}")
        if (self.n or entered) < entered:
            raise argument_mistake(f"{entered:,} patients have entered already", "n")
        if max(self.events) > (total := self.n or entered):
            advice = "" if self.n else f"; if more will enter, give their total as {argument('n')}"
            raise argument_mistake(f"there are only {total:,} patients{advice}", "events")
        if total > entered and not (self.accrual or all(Arrivals.recent(trial))):
            raise InputError(f"the entries show no rate of accrual; give {argument('accrual')}")
        return Arrivals(total - entered, self.accrual)


def _fits(name: str, trial: Blinded, wanted: Model) -> dict[Model, Fit]:
    if len(trial.time) > MOST_PATIENTS:
        raise InputError(f"{name}: the limit is {MOST_PATIENTS:,} patients")
    if (count := int((trial.event & (trial.time > 0)).sum())) < FEWEST_EVENTS:
        raise InputError(f"{name}: a forecast needs {FEWEST_EVENTS} events, and there are {count}")
    fits = {}
    for model in FAMILIES:
        with suppress(ValueError):
            fits[model] = Fit.of(model, trial)
    if wanted not in fits:
        raise argument_mistake(f"{wanted} did not converge on {name}; try exponential", "model")
    return fits


def _notes(trial: Blinded, so_far: dict[str, int], arrivals: Arrivals) -> Iterator[str]:
    unit = trial.unit.removesuffix("s") or "unit of time"
    yield (
        f"Of {counted(so_far['patients'], 'patient')}, {so_far['events']:,} have had the event, "
        f"{so_far['dropouts']:,} have left and {so_far['followed']:,} are still followed."
    )
    if arrivals.patients:
        entered, span = Arrivals.recent(trial)
        whose = "as stated" if arrivals.stated_rate else "as the later half of them did"
        rate = arrivals.stated_rate or entered / span
        yield f"Another {arrivals.patients:,} will enter at {rate:.3g} per {unit}, {whose}."
    yield (
        f"Dropout goes on at its rate so far. The intervals are from {FUTURES:,} futures. They "
        "allow for the error of the rates and of the fit, but not for a wrong model."
    )


def _warnings(
    trial: Blinded, given: _Forecasting, models: pd.DataFrame, targets: pd.DataFrame
) -> Iterator[str]:
    entered, span = Arrivals.recent(trial)
    if given.n is None and entered and -trial.entry.max() < 5 * span / entered:
        yield f"Patients were entering until the date. If more will, give {argument('n')}."
    aics = models.set_index("model")["aic"]
    if aics[given.model] > aics.min() + _CLEARLY_WORSE:
        yield f"The {aics.idxmin()} model fits clearly better; {argument('model')} chooses it."
    for each in targets[targets["chance"] < (1 + given.confidence) / 2].itertuples():
        chance = f"{each.chance:.0%} chance of {each.events:,} events"
        yield f"With its dropout, the trial has only a {chance}."


def forecast(
    data: pd.DataFrame | str | PathLike[str],
    *,
    as_of: Any,
    events: int | Sequence[int],
    time: str | None = None,
    entry: str | None = None,
    start: str | None = None,
    end: str | None = None,
    event: str | None = None,
    censor: str | None = None,
    n: int | None = None,
    accrual: float | None = None,
    contact_within: float | None = None,
    dropout_value: Any = None,
    model: str = "weibull",
    confidence: float = 0.9,
    seed: int = 0,
    time_unit: TimeUnit | None = None,
    where: Mapping[str, Any] | str | Sequence[str] | None = None,
    id: str | Sequence[str] | None = None,
    event_value: Any = None,
    censored_value: Any = None,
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
        The date of the data, and the numbers of events to forecast.
    time, entry, start, end
        Each patient's time with their entry, or else the two dates.
    n, accrual
        The trial's final size, and the rate of those still to come; by default the recent one.
        It is per month if the entries are dates, and otherwise per unit of time.
    contact_within, dropout_value
        Who has left: those last seen longer ago than this, in that unit, or those with these
        statuses. By default, all who are censored before the date.
    model
        ``"weibull"``, ``"exponential"``, ``"log_logistic"`` or ``"log_normal"``.
    confidence, seed
        Of the intervals, and of the futures that they come from.
    """
    keys = {key: value for key, value in locals().items() if value is not None}
    given = _Forecasting.among(dict.fromkeys(_Forecasting.model_fields) | keys)
    roles = EarlierRoles.among(keys | {"competing_value": dropout_value})
    if not (roles.times and bool(roles.entry) != bool(roles.start)):
        ways = f"{argument('time')} with {argument('entry')}"
        raise InputError(f"give {ways}, or else {argument('start')} and {argument('end')}")
    table = read_table(data, roles.names, roles.sheet, roles.decimal, roles.encoding)
    trial, source = read_blinded(table, roles, given.as_of, given.contact_within)
    arrivals, fits = given.arrivals(trial), _fits(source.name, trial, given.model)
    seen, wanted = int(trial.event.sum()), sorted(given.events)
    on_curve = np.linspace(seen, max(wanted[-1], seen), _POINTS).round().astype(int).tolist()
    counts = sorted({*wanted, *on_curve})

    def row(dates: Floats) -> dict[str, Any]:
        found = map(trial.shown, middle_and_limits(dates, given.confidence))
        limits = dict(zip(("date", "lower", "upper"), found, strict=True))
        return limits | {"chance": float(np.isfinite(dates).mean())}

    dates = {
        name: event_dates(trial, fit, arrivals, counts, given.seed) for name, fit in fits.items()
    }
    ours, last = dates[given.model], counts.index(wanted[-1])
    targets = pd.DataFrame([{"events": k, **row(ours[:, counts.index(k)])} for k in wanted])
    models = pd.DataFrame(
        [{"model": k, "aic": fits[k].aic, **row(dates[k][:, last])} for k in fits]
    )
    so_far = {"patients": len(trial.time), "events": seen, "dropouts": int(trial.has_left.sum())}
    so_far["followed"] = int((~trial.event & ~trial.has_left).sum())

    def draw() -> Any:
        from carsurv.report.trial.forecast_figure import draw_forecast

        curve = middle_and_limits(ours, given.confidence)
        return draw_forecast(trial, counts, curve, wanted, interval_name(given.confidence))

    notes = [*source.notes, *_notes(trial, so_far, arrivals)]
    warnings = [*source.warnings, *_warnings(trial, given, models, targets)]
    return EventForecast(
        targets,
        models,
        given.model,
        given.confidence,
        so_far,
        notes,
        warnings,
        trial.date_heading,
        draw,
    )
