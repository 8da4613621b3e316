"""A real trial's calendar: when its patients entered, and the dates of its looks.

Times may count the day of entry, as ADaM's AVAL = ADT − STARTDT + 1 does. The entry plus the time
is then a day late, and a look would miss the events of its date.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple, get_args

import numpy as np

from carsurv.common.errors import InputError, argument, argument_mistake, counted, shorten
from carsurv.common.notes import note
from carsurv.common.settings import parse_number
from carsurv.data.cells import label_text
from carsurv.data.columns.numbers import read_numbers
from carsurv.data.columns.times import (
    DAYS,
    DateColumn,
    DateOrder,
    Dates,
    holds_dates,
    parse_date,
    read_dates,
)
from carsurv.data.patients.missing import allow_gaps
from carsurv.data.patients.rows import END
from carsurv.data.patients.settings import ColumnRoles
from carsurv.data.patients.table import PatientTable
from carsurv.data.source import Source
from carsurv.numerics.arrays import Flags, Floats

# In days. Months to one decimal can be a day and a half out, and no more.
_ROUNDED_DAYS = 1.6
# An event on the date of a look is in it, though 0.1 + 0.2 comes out above 0.3.
_ROUNDING = 1e-13


class Entries(NamedTuple):
    column: str
    values: Floats
    """By row: days if the column holds dates, and otherwise its numbers. NaN where missing."""
    has_dates: bool
    order: DateOrder | None

    def date_of(self, given: Any, key: str) -> float:
        """`key` is the argument that gave it."""
        found = shorten(label_text(given))
        if not self.has_dates:
            try:
                return parse_number(given)
            except ValueError:
                what = "a look" if key == "looks" else "this"
                cause = f"{self.column} holds numbers, so {what} must be one, not {found!r}"
                raise argument_mistake(cause, key) from None
        orders = [self.order] if self.order else get_args(DateOrder)
        days = {day for order in orders if np.isfinite(day := parse_date(given, order)[0])}
        if len(days) != 1:
            doubt = "could be read in two ways" if days else "is not one"
            cause = f"{self.column} holds dates, and {found!r} {doubt}; write it as 2024-01-31"
            raise argument_mistake(cause, key)
        return days.pop()


def read_entries(
    source: Source, roles: ColumnRoles, unit: str | None, with_clock: bool = False
) -> Entries:
    """`unit` is that of the times, without which they cannot be added to dates."""
    name = str(roles.entry or roles.start)
    if not holds_dates(source, name):
        return Entries(name, read_numbers(source, name), False, None)
    if not unit:
        cause = f"these are dates, so say what {roles.time} counts with {argument('time_unit')}"
        raise source.error(name, f"{cause}: {', '.join(DAYS)}")

    def days(entry: Dates, *end: Dates) -> Floats:
        return entry.day + entry.clock if with_clock else entry.day

    # The end dates may prove the order of day and month.
    columns = [DateColumn(source, heading) for heading in (roles.times if roles.start else [name])]
    return Entries(name, read_dates(columns, roles.date_order, days), True, roles.date_order)


def _by_end_dates(patients: PatientTable, day: float) -> Floats | None:
    """Each patient's time less their span from entry to ADT, if that column ends these times."""
    source, entry = patients.analysed_rows, str(patients.roles.entry)
    try:
        if holds_dates(source, entry):
            columns = DateColumn(source, entry), DateColumn(source, END)
            days = read_dates(columns, patients.roles.date_order, lambda a, b: b.day - a.day)
        else:  # SAS's dates are counts of days.
            days = read_numbers(source, END) - read_numbers(source, entry)
    except InputError:  # The user did not name it, so it may be absent or hold anything.
        return None
    excess = patients.time - day * patients.spread(days)
    known = excess[~np.isnan(excess)] / day
    if not len(known):
        return None
    usual = np.clip(np.median(known).round(), 0, 1)
    slack = _ROUNDED_DAYS if holds_dates(source, entry) else 1e-6
    if np.abs(known - usual).max() > slack:
        return None
    if usual:
        note("first day", f"{patients.roles.time} counts the day of entry, as {END} shows.")
    return np.where(np.isnan(excess), usual * day, excess)


def _time_at_entry(patients: PatientTable, entry: Floats, looks: Floats) -> Floats | float:
    """What the times read on the day of entry. All are in the unit of the times."""
    source, roles, unit = patients.analysed_rows, patients.roles, patients.units.analysed
    day = 1 / DAYS[unit or "days"]
    if roles.first_day is not None:
        if unit is None:
            raise argument_mistake(f"it needs a {argument('time_unit')}", "first_day")
        return roles.first_day * day
    if (shown := _by_end_dates(patients, day)) is not None:
        return shown
    if not holds_dates(source, str(roles.entry)) or np.nanmin(patients.time) < day / 2:
        return 0
    has_event = (patients.event | patients.competing) & (entry <= looks[-1])
    past_look = (entry + patients.time)[has_event, None] - looks
    if doubtful := int(((past_look > 0) & (past_look <= day)).any(axis=1).sum()):
        raise source.error(
            str(roles.time),
            f"{counted(doubtful, 'event')} would come on the date of a cut if the times count the "
            f"day of entry, as ADaM's do, and on the next day if not; give {argument('first_day')} "
            f"as 1 if they do and 0 if not, or the dates as {argument('start')} and "
            f"{argument('end')}",
        )
    note(
        "first day",
        f"Took {roles.time} not to count the day of entry, which changes no count of events. "
        f"If it does, add {argument('first_day', 1)}.",
    )
    return 0


class Calendar(NamedTuple):
    """Dates are in the unit of the follow-up times."""

    entry: Floats
    """In the patients' order; NaN where missing."""
    looks: Floats
    texts: list[str]
    """The looks, as they are shown."""
    origin: Floats
    """The date at which each patient's time was 0: the entry, or the day before."""
    unit: str
    """What the `texts` count, such as "month" or just "time"; empty if they are dates."""
    stated: Floats
    """The looks as the entries' column counts: its numbers, or the ordinals of days."""
    has_clock: bool
    """Times of day count, and a look comes at the end of its day."""

    @property
    def enters_later(self) -> Flags:
        """The patients who come after the last look."""
        return self.entry > self.looks[-1]

    @property
    def last_date(self) -> str:
        return f"{self.unit} {self.texts[-1]}".strip()

    def up_to(self, looks: int) -> "Calendar":
        return self._replace(looks=self.looks[:looks], texts=self.texts[:looks])


def when(date: str, unit: str) -> str:
    """Such as "on 2024-01-31" or "at month 28"."""
    return f"at {unit} {date}" if unit else f"on {date}"


def _entries_and_looks(patients: PatientTable, looks: Sequence[Any], key: str) -> Calendar:
    source, roles, units = patients.analysed_rows, patients.roles, patients.units
    as_read = patients.time[patients.analysed] * units.divisor
    has_clock = roles.start is not None and not np.allclose(as_read, as_read.round(), 0, 1e-9)
    entries = read_entries(source, roles, units.analysed, has_clock)
    entry = entries.values
    dates = stated = np.array([entries.date_of(look, key) for look in looks])
    allow_gaps(source, roles, entries.column, np.isnan(entry))
    if entries.has_dates:
        texts, counted = [label_text(look).removesuffix(" 00:00:00") for look in looks], ""
        first, time_of_day = np.nanmin(entry), 1 - 1e-6 if has_clock else 0
        entry, dates = entry - first, dates - first + time_of_day
    else:
        texts, counted = [f"{date:.6g}" for date in dates], (units.read or "time").removesuffix("s")
    divisor = DAYS[units.analysed or "days"] if entries.has_dates else units.divisor
    entry = patients.spread(entry / divisor)
    return Calendar(entry, dates / divisor, texts, entry, counted, stated, has_clock)


def read_entry(patients: PatientTable) -> Floats:
    """As `Calendar.entry`; all NaN if the user named no such column."""
    if not (patients.roles.entry or patients.roles.start):
        return np.full(len(patients.arm), np.nan)
    return _entries_and_looks(patients, [], "looks").entry


def read_calendar(patients: PatientTable, looks: Sequence[Any], key: str = "looks") -> Calendar:
    """`key` is the argument that gave the `looks`."""
    calendar, roles = _entries_and_looks(patients, looks, key), patients.roles
    entry, dates, texts = calendar.entry, calendar.looks, calendar.texts
    if (falls := np.diff(dates) < 0).any():
        k = falls.argmax()
        cause = f"the dates must rise, but {texts[k + 1]} follows {texts[k]}"
        raise argument_mistake(cause, key)
    if not (entry <= dates[0]).any():
        first, name = f"{calendar.unit} {texts[0]}".strip(), roles.entry or roles.start
        raise argument_mistake(f"by {first} nobody had entered, according to {name}", key)
    dates = dates + _ROUNDING * np.abs(dates).max()
    origin = entry - _time_at_entry(patients, entry, dates) if roles.entry else entry
    return calendar._replace(looks=dates, origin=origin)
