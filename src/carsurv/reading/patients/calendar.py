"""A real trial's calendar: when its patients entered, and the dates of its looks."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from carsurv.common.errors import argument_mistake
from carsurv.numerics.arrays import Floats
from carsurv.reading.columns.units import DAYS
from carsurv.reading.patients.cohort import Cohort
from carsurv.reading.patients.entries import read_entries
from carsurv.reading.patients.first_day import time_at_entry
from carsurv.reading.patients.missing import allow_gaps
from carsurv.reading.table.cells import label_text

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


def _entries_and_looks(cohort: Cohort, looks: Sequence[Any]) -> Calendar:
    source, roles, units = cohort.source, cohort.columns, cohort.units
    as_read = cohort.time * units.divisor
    has_clock = roles.start is not None and not np.allclose(as_read, as_read.round(), 0, 1e-9)
    entries = read_entries(source, roles, units.analysed, has_clock)
    entry, dates = entries.values, np.array([entries.date_of(each, "looks") for each in looks])
    allow_gaps(source, roles, entries.column, np.isnan(entry))
    if entries.has_dates:
        texts, counted = [label_text(look).removesuffix(" 00:00:00") for look in looks], ""
        # Where times of day count, a look comes at the end of its day.
        first, time_of_day = np.nanmin(entry), 1 - 1e-6 if has_clock else 0
        entry, dates = entry - first, dates - first + time_of_day
    else:
        texts, counted = [f"{each:.6g}" for each in dates], (units.read or "time").removesuffix("s")
    divisor = DAYS[units.analysed or "days"] if entries.has_dates else units.divisor
    entry = cohort.in_order(entry / divisor)
    return Calendar(entry, dates / divisor, texts, entry, counted)


def read_entry(cohort: Cohort) -> Floats:
    """As `Calendar.entry`; all NaN if the user named no such column."""
    if not (cohort.columns.entry or cohort.columns.start):
        return np.full(len(cohort.rows), np.nan)
    return _entries_and_looks(cohort, []).entry


def read_calendar(cohort: Cohort, looks: Sequence[Any], first_day: int | None) -> Calendar:
    entry, dates, texts, origin, unit = _entries_and_looks(cohort, looks)
    if (falls := np.diff(dates) < 0).any():
        k = falls.argmax()
        cause = f"the dates must rise, but {texts[k + 1]} follows {texts[k]}"
        raise argument_mistake(cause, "looks")
    if not (entry <= dates[0]).any():
        first, name = f"{unit} {texts[0]}".strip(), cohort.columns.entry or cohort.columns.start
        raise argument_mistake(f"by {first} nobody had entered, according to {name}", "looks")
    dates = dates + _ROUNDING * np.abs(dates).max()
    if cohort.columns.entry:
        origin = entry - time_at_entry(cohort, entry, dates, first_day)
    return Calendar(entry, dates, texts, origin, unit)
