"""A real trial's calendar: when its patients entered, and the dates of its looks."""

from collections.abc import Sequence
from typing import Any, NamedTuple, get_args

import numpy as np

from carsurv.common.caller import argument
from carsurv.common.errors import InputError, argument_mistake, shorten
from carsurv.common.settings import parse_number
from carsurv.numerics.arrays import Floats
from carsurv.reading.columns.dates import DateColumn, DateOrder, Dates, parse_date, read_dates
from carsurv.reading.columns.numbers import read_numbers
from carsurv.reading.columns.times import holds_dates
from carsurv.reading.columns.units import DAYS
from carsurv.reading.patients.cohort import Cohort
from carsurv.reading.patients.first_day import time_at_entry
from carsurv.reading.patients.missing import allow_gaps
from carsurv.reading.table.cells import label_text
from carsurv.reading.table.source import Source

# An event on the date of a look is in it, though 0.1 + 0.2 comes out above 0.3.
_ROUNDING = 1e-13


class Calendar(NamedTuple):
    """Dates are in the unit of the follow-up times."""

    entry: Floats
    """In the cohort's order; NaN where missing."""
    looks: Floats
    texts: list[str]
    """The looks, as they are shown."""
    origin: Floats
    """The date at which each patient's time was 0: the entry, or the day before."""
    unit: str
    """What the `texts` count, such as "month" or just "time"; empty if they are dates."""


def when(date: str, unit: str) -> str:
    """Such as "on 2024-01-31" or "at month 28"."""
    return f"at {unit} {date}" if unit else f"on {date}"


def no_unit_error(source: Source, dates: str, times: str) -> InputError:
    """For a column of `dates`, to which those of `times` cannot be added."""
    cause = f"these are dates, so say what {times} counts with {argument('time_unit')}"
    return source.error(dates, f"{cause}: {', '.join(DAYS)}")


def _look_error(cause: str) -> InputError:
    return argument_mistake(cause, "looks")


def date_as_number(look: Any, column: str, key: str = "looks") -> float:
    try:
        return parse_number(look)
    except ValueError:
        found = shorten(label_text(look))
        cause = f"{column} holds numbers, so {'a look' if key == 'looks' else 'this'} must be one"
        raise argument_mistake(f"{cause}, not {found!r}", key) from None


def date_as_day(look: Any, column: str, order: DateOrder | None, key: str = "looks") -> float:
    days = {parse_date(look, each)[0] for each in ([order] if order else get_args(DateOrder))}
    if len(possible := [day for day in days if np.isfinite(day)]) != 1:
        doubt = "could be read in two ways" if possible else "is not one"
        found = shorten(label_text(look))
        cause = f"{column} holds dates, and {found!r} {doubt}; write it as 2024-01-31"
        raise argument_mistake(cause, key)
    return possible[0]


def _in_days(cohort: Cohort, name: str, looks: Sequence[Any]) -> tuple[Floats, Floats]:
    """The entries and the looks, from the first entry."""
    roles, as_read = cohort.columns, cohort.time * cohort.units.divisor
    has_clock = roles.start is not None and not np.allclose(as_read, as_read.round(), 0, 1e-9)

    def entry_of(dates: Dates, *end: Dates) -> Floats:
        return dates.day + dates.clock if has_clock else dates.day

    columns = [DateColumn(cohort.source, each) for each in (roles.times if roles.start else [name])]
    entry = read_dates(columns, roles.date_order, entry_of)
    days = np.array([date_as_day(look, name, roles.date_order) for look in looks])
    first = np.nanmin(entry)
    # Where times of day count, a look comes at the end of its day.
    time_of_day = 1 - 1e-6 if has_clock else 0
    return entry - first, days - first + time_of_day


def _entries_and_looks(cohort: Cohort, name: str, looks: Sequence[Any]) -> Calendar:
    source, roles, unit = cohort.source, cohort.columns, cohort.units.analysed
    has_dates = holds_dates(source, name)
    if has_dates and roles.entry and unit is None:
        raise no_unit_error(source, name, cohort.time_name)
    if has_dates:
        entry, dates = (each / DAYS[unit or "days"] for each in _in_days(cohort, name, looks))
        texts = [label_text(look).removesuffix(" 00:00:00") for look in looks]
    else:
        entry = read_numbers(source, name)
        dates = np.array([date_as_number(look, name) for look in looks])
        texts = [f"{date:.6g}" for date in dates]
        entry, dates = entry / cohort.units.divisor, dates / cohort.units.divisor
    allow_gaps(source, roles, name, np.isnan(entry))
    entry = cohort.in_order(entry)
    counted = "" if has_dates else (cohort.units.read or "time").removesuffix("s")
    return Calendar(entry, dates, texts, entry, counted)


def read_entry(cohort: Cohort) -> Floats:
    """As `Calendar.entry`; all NaN if the user named no such column."""
    if (name := cohort.columns.entry or cohort.columns.start) is None:
        return np.full(len(cohort.rows), np.nan)
    return _entries_and_looks(cohort, name, []).entry


def read_calendar(cohort: Cohort, looks: Sequence[Any], first_day: int | None) -> Calendar:
    name = str(cohort.columns.entry or cohort.columns.start)
    entry, dates, texts, origin, unit = _entries_and_looks(cohort, name, looks)
    if (falls := np.diff(dates) < 0).any():
        k = falls.argmax()
        raise _look_error(f"the dates must rise, but {texts[k + 1]} follows {texts[k]}")
    if not (entry <= dates[0]).any():
        raise _look_error(
            f"by {f'{unit} {texts[0]}'.strip()} nobody had entered, according to {name}"
        )
    dates = dates + _ROUNDING * np.abs(dates).max()
    if cohort.columns.entry:
        origin = entry - time_at_entry(cohort, entry, dates, first_day)
    return Calendar(entry, dates, texts, origin, unit)
