"""A running trial without its arms, as it stood on one date."""

from dataclasses import dataclass
from datetime import date
from typing import Any

import numpy as np

from carsurv.common.caller import argument
from carsurv.common.errors import InputError, argument_mistake, counted
from carsurv.numerics.arrays import Flags, Floats
from carsurv.reading.columns.units import DAYS
from carsurv.reading.patients.earlier import EarlierRoles, read_earlier
from carsurv.reading.patients.entries import read_entries
from carsurv.reading.patients.missing import missing_error
from carsurv.reading.table.source import Source

_MONTH = DAYS["months"]
# If fewer of the censored patients are up to date, the others have probably not all left.
_UP_TO_DATE = 0.5


@dataclass(frozen=True, eq=False)
class Blinded:
    """Dates count from the day of the data. Times are in months if the file has dates."""

    entry: Floats
    time: Floats
    event: Flags
    has_left: Flags
    """Their follow-up has ended without the event."""
    now: float = 0
    """The day of the data, as the file counts."""
    has_dates: bool = False
    unit: str = ""

    @property
    def date_heading(self) -> str:
        return "Date" if self.has_dates else (self.unit or "time").removesuffix("s").capitalize()

    def shown(self, time: float) -> str | float | None:
        """A date as the file would have it; None if it never comes."""
        if not self.has_dates:
            return float(f"{self.now + time:.6g}") if np.isfinite(time) else None
        day = self.now + np.round(time * _MONTH)
        return date.fromordinal(int(day)).isoformat() if day <= date.max.toordinal() else None


def _rounding(values: Floats) -> float:
    """The last decimal place that they have."""
    places = (10.0**-k for k in range(7) if np.allclose(values, values.round(k), 0, 1e-9))
    return next(places, 1e-7)


def _calendar(
    source: Source, roles: EarlierRoles, as_of: Any, unit: str
) -> tuple[Floats, float, bool]:
    """The entries and the date as the file counts, and whether that is in days."""
    name, entry, has_dates, _ = entries = read_entries(source, roles, unit)
    now = entries.date_of(as_of, "as_of")
    if np.isnan(entry).any():
        raise missing_error(source, name, np.isnan(entry))
    if not (entry <= now).any():
        raise argument_mistake(f"by then nobody had entered, according to {name}", "as_of")
    return entry, now, has_dates


def _who_left(
    source: Source, lag: Floats, is_censored: Flags, allowed: float | None, slack: float
) -> Flags:
    """Of the censored patients, those whose last contact is longer ago than is `allowed`."""
    has_left = is_censored & (lag > (allowed or 0) + slack)
    count, among = int(has_left.sum()), int(is_censored.sum())
    ways = f"{argument('contact_within')} or {argument('dropout_value')}"
    if allowed is None and count > (1 - _UP_TO_DATE) * among:
        raise InputError(
            f"{source.name}: {count:,} of the {counted(among, 'censored patient')} were last seen "
            f"before the date. Say who is still followed, with {ways}"
        )
    if count and allowed is None:
        taken = f"Took the {count:,} who were censored before the date to have left"
        source.note(f"{taken}; {ways} changes that.")
    return has_left


def read_blinded(
    table: Source, roles: EarlierRoles, as_of: Any, contact_within: float | None
) -> tuple[Blinded, Source]:
    """A status among `roles.competing_value` means that the patient has left."""
    trial = read_earlier(table, roles)
    assert trial.outcomes
    (time, event, left, _), source, unit = trial.outcomes, trial.source, trial.unit
    entry, now, has_dates = _calendar(source, roles, as_of, unit)
    slack = _rounding(time) + (1 / DAYS[unit] if has_dates else _rounding(entry))
    entry = entry - now
    if has_dates:
        months = DAYS[unit] / _MONTH
        entry, time, slack, unit = entry / _MONTH, time * months, slack * months, "months"
    is_later, has_entered = entry + time > slack, entry <= 0
    if is_later.any() or not has_entered.all():
        counts = (
            counted(int((~has_entered).sum()), "later patient"),
            counted(int((event & is_later).sum()), "later event"),
        )
        source.note(f"Cut the data at that date, which leaves out {' and '.join(counts)}.")
    event, left, time = event & ~is_later, left & ~is_later, np.minimum(time, -entry)
    if contact_within is not None or not roles.competing_value:
        left = left | _who_left(
            source, -entry - time, has_entered & ~event & ~left, contact_within, slack
        )
    kept = entry[has_entered], time[has_entered], event[has_entered], left[has_entered]
    return Blinded(*kept, now, has_dates, unit), source
