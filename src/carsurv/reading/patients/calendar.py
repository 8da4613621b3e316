"""A real trial's calendar: when its patients entered, and the dates of its looks."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from carsurv.common.errors import argument_mistake
from carsurv.numerics.arrays import Flags, Floats
from carsurv.reading.columns.units import DAYS
from carsurv.reading.patients.cohort import FollowedPatients
from carsurv.reading.patients.entries import read_entries
from carsurv.reading.patients.first_day import time_at_entry
from carsurv.reading.patients.missing import allow_gaps
from carsurv.reading.table.cells import label_text

# An event on the date of a look is in it, though 0.1 + 0.2 comes out above 0.3.
_ROUNDING = 1e-13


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


def when(date: str, unit: str) -> str:
    """Such as "on 2024-01-31" or "at month 28"."""
    return f"at {unit} {date}" if unit else f"on {date}"


def _entries_and_looks(patients: FollowedPatients, looks: Sequence[Any], key: str) -> Calendar:
    source, roles, units = patients.source, patients.columns, patients.units
    as_read = patients.time * units.divisor
    has_clock = roles.start is not None and not np.allclose(as_read, as_read.round(), 0, 1e-9)
    entries = read_entries(source, roles, units.analysed, has_clock)
    entry = entries.values
    dates = stated = np.array([entries.date_of(each, key) for each in looks])
    allow_gaps(source, roles, entries.column, np.isnan(entry))
    if entries.has_dates:
        texts, counted = [label_text(look).removesuffix(" 00:00:00") for look in looks], ""
        first, time_of_day = np.nanmin(entry), 1 - 1e-6 if has_clock else 0
        entry, dates = entry - first, dates - first + time_of_day
    else:
        texts, counted = [f"{each:.6g}" for each in dates], (units.read or "time").removesuffix("s")
    divisor = DAYS[units.analysed or "days"] if entries.has_dates else units.divisor
    entry = patients.in_order(entry / divisor)
    return Calendar(entry, dates / divisor, texts, entry, counted, stated, has_clock)


def read_entry(patients: FollowedPatients) -> Floats:
    """As `Calendar.entry`; all NaN if the user named no such column."""
    if not (patients.columns.entry or patients.columns.start):
        return np.full(len(patients.rows), np.nan)
    return _entries_and_looks(patients, [], "looks").entry


def read_calendar(
    patients: FollowedPatients, looks: Sequence[Any], first_day: int | None, key: str = "looks"
) -> Calendar:
    """`key` is the argument that gave the `looks`."""
    calendar, roles = _entries_and_looks(patients, looks, key), patients.columns
    entry, dates, texts = calendar.entry, calendar.looks, calendar.texts
    if (falls := np.diff(dates) < 0).any():
        k = falls.argmax()
        cause = f"the dates must rise, but {texts[k + 1]} follows {texts[k]}"
        raise argument_mistake(cause, key)
    if not (entry <= dates[0]).any():
        first, name = f"{calendar.unit} {texts[0]}".strip(), roles.entry or roles.start
        raise argument_mistake(f"by {first} nobody had entered, according to {name}", key)
    dates = dates + _ROUNDING * np.abs(dates).max()
    origin = entry - time_at_entry(patients, entry, dates, first_day) if roles.entry else entry
    return calendar._replace(looks=dates, origin=origin)
