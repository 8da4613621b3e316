"""A running trial without its arms, as it stood on one date, and who was then still followed."""

import re
from dataclasses import dataclass
from datetime import date
from typing import Any

import numpy as np
from scipy.special import bdtrc

from carsurv.analysis.contrast import known_at_looks, note_cut
from carsurv.analysis.plan import ForecastSettings
from carsurv.common.errors import InputError, argument, argument_mistake, counted
from carsurv.common.notes import note
from carsurv.data.columns.labels import read_labels
from carsurv.data.columns.times import DAYS
from carsurv.data.patients.calendar import Calendar, read_calendar
from carsurv.data.patients.rows import choose_rows
from carsurv.data.patients.settings import ColumnRoles
from carsurv.data.patients.table import PatientTable, read_patients
from carsurv.data.source import Source
from carsurv.numerics.arrays import Flags, Floats

# Dropout at a constant rate is ruled out by a pattern that it gives more rarely than this.
_IMPROBABLE = 1e-4
# A last visit may come a little early, after this share of the follow-up.
_NEARLY = 0.9
# The patients who were followed longest are the last who would all be missed by chance.
_LONGEST, _MISSED = 5, 3
_COMPLETED = re.compile(r"(?:study |trial |follow-up )?complet(?:ed|ion)\b", re.IGNORECASE)


@dataclass(frozen=True)
class Clock:
    """How a forecast's times, which count from the day of the data, are shown."""

    now: float = 0
    """That day, as the file counts."""
    scale: float = 1
    """The file's units in one of ours. For dates, they are days and ours are months."""
    unit: str = "time"
    """The file's, such as "month"; empty for dates."""

    @property
    def heading(self) -> str:
        return self.unit.capitalize() or "Date"

    def shown(self, time: float) -> str | float | None:
        """A date as the file would have it; None if it never comes."""
        value = self.now + time * self.scale
        if self.unit:
            return float(f"{value:.6g}") if np.isfinite(value) else None
        return date.fromordinal(round(value)).isoformat() if value <= date.max.toordinal() else None


@dataclass(frozen=True, eq=False)
class Blinded:
    """Dates count from the day of the data. Times are in months if the file has dates."""

    entry: Floats
    time: Floats
    event: Flags
    is_followed: Flags
    dropouts: int
    competing: int = 0
    """The patients with a competing event."""
    follow_up: float = np.inf
    """The longest that a patient is followed."""
    clock: Clock = Clock()
    unit: str = ""

    def counts(self) -> dict[str, int]:
        """The kinds that a trial cannot have are left out."""
        counts = {"events": int(self.event.sum()), "dropouts": self.dropouts}
        counts |= {"competing": self.competing} if self.competing else {}
        followed = int(self.is_followed.sum())
        if np.isfinite(self.follow_up):
            counts["completed"] = len(self.time) - sum(counts.values()) - followed
        return {"patients": len(self.time), **counts, "followed": followed}


def _rounding(values: Floats) -> float:
    """The last decimal place that they have."""
    places = (10.0**-k for k in range(7) if np.allclose(values, values.round(k), 0, 1e-9))
    return next(places, 1e-7)


@dataclass(frozen=True, eq=False)
class _Contacts:
    """When each patient was last seen. A file rarely says whether they will be seen again."""

    source: Source
    time: Floats
    lag: Floats
    """The time from then to the day of the data."""
    rounding: float
    """That of the times."""
    slack: float
    """The lag that the rounding of the times and the entries could give."""

    def are_too_many(self, counts: Any, among: int, exposures: Any) -> bool:
        """Whether any count, `among` so many dropouts, is too high for its person-time."""
        chances = bdtrc(counts - 1, among, np.clip(exposures / self.time.sum(), 0, 1))
        return bool(np.any(chances < _IMPROBABLE))

    def are_too_recent(self, has_left: Flags) -> bool:
        """Patients who are only between two visits seem to have left shortly before the date."""
        lags = np.sort(self.lag[has_left])
        # The person-time that lies within each lag of the date.
        exposures = _time_within(self.lag, lags) - _time_within(self.lag + self.time, lags)
        return self.are_too_many(np.arange(1, len(lags) + 1), len(lags), exposures)

    def reached(self, follow_up: float) -> Flags:
        has_reached = self.time > follow_up - self.rounding * (1 - 1e-6)
        longest = self.time[has_reached]
        if len(longest) >= _LONGEST and _NEARLY * np.median(longest) > follow_up + self.rounding:
            cause = f"{len(longest):,} patients were followed longer, up to {longest.max():.3g}"
            raise argument_mistake(f"{cause}; it counts months if the file has dates", "follow_up")
        return has_reached

    def came_early(self, has_left: Flags, follow_up: float) -> Flags:
        """Those who seem to have left just before the end, if they are too many to be dropouts."""
        start = _NEARLY * follow_up
        is_near, exposure = has_left & (self.time >= start), np.maximum(self.time - start, 0).sum()
        return is_near & self.are_too_many(is_near.sum(), has_left.sum(), exposure)

    def require_open_follow_up(self, censored: Flags, allowed: float | None) -> None:
        """If follow-up has no end, those who were followed longest have been seen lately."""
        time, lag = self.time[censored], self.lag[censored]
        if allowed is None:  # The others show how long a visit can take to come.
            usual = lag[time < _NEARLY * self.time.max()]
            allowed = 2 * np.quantile(usual, 0.95) if len(usual) else 0
        longest = np.lexsort([lag, time])[-_LONGEST:]
        if (lag[longest] > allowed + self.slack).sum() >= _MISSED:
            raise InputError(
                f"{self.source.name}: the patients who were followed longest, for about "
                f"{np.median(time[longest]):.3g}, have not been seen since. Give the longest that "
                f"a patient is followed as {argument('follow_up')}, or if they will be seen again, "
                f"a {argument('contact_within')} that covers them"
            )

    def require_dropouts(self, has_left: Flags, censored: Flags, follow_up: float | None) -> None:
        """With nothing to say who has left, all must look like dropouts, or else it asks."""
        ways = f"{argument('contact_within')} or {argument('dropout_value')}"
        count, among = int(has_left.sum()), int(censored.sum())
        if count > among / 2 or self.are_too_recent(has_left):
            limit = f". If follow-up has a fixed length, give {argument('follow_up')}"
            raise InputError(
                f"{self.source.name}: {count:,} of the {counted(among, 'censored patient')} were "
                "last seen before the date, and may only be between two visits. Say who has left, "
                f"with {ways}{'' if follow_up else limit}"
            )
        if count:
            taken = f"Took the {count:,} who were censored before the date to have left"
            note("forecast", f"{taken}; {ways} changes that.")


def _time_within(points: Floats, limits: Floats) -> Floats:
    """For each limit, the sum of its distances from the points below it."""
    points = np.sort(points)
    below = np.searchsorted(points, limits)
    return below * limits - np.append(0, points.cumsum())[below]


def _named_dropouts(patients: PatientTable) -> Flags | None:
    """None if no value is named as that of leaving."""
    roles, file = patients.roles, patients.rows.every
    if roles.reason and not roles.dropout_value:
        advice = f"name those that mean leaving early with {argument('dropout_value')}"
        raise file.error(
            roles.reason, f"it holds {read_labels(file, roles.reason).quoted()}; {advice}"
        )
    return patients.named_dropouts if roles.dropout_value else None


def _require_none_completed(patients: PatientTable, rows: Flags) -> None:
    """Without a fixed follow-up, these `rows` would be taken to go on or to have left."""
    source, name = patients.source, patients.roles.reasons
    labels = read_labels(source, name)
    said = [k for k, text in enumerate(labels.names) if _COMPLETED.match(text)]
    if (found := rows & labels.rows_of(said)).any():
        advice = f"give the longest that a patient is followed as {argument('follow_up')}"
        raise source.error(
            name, f"{labels.quoted(said)} ends a patient's follow-up; {advice}", found
        )


def _dropouts_and_followed(
    contacts: _Contacts, censored: Flags, named: Flags | None, settings: ForecastSettings
) -> tuple[Flags, Flags]:
    """Of the `censored`. The others have completed their follow-up."""
    follow_up, within = settings.follow_up, settings.contact_within
    if follow_up:
        censored = censored & ~contacts.reached(follow_up)
    is_named = censored & (False if named is None else named)
    others = censored & ~is_named
    # Where the file says who left, no lag is too long unless the user sets a limit.
    allowed = (within or 0) if named is None else within
    is_overdue = others & (contacts.lag > (np.inf if allowed is None else allowed) + contacts.slack)
    if follow_up:
        others &= ~contacts.came_early(is_overdue, follow_up)
    if named is None and within is None:
        contacts.require_dropouts(others & is_overdue, others, follow_up)
    if not follow_up:
        contacts.require_open_follow_up(others, allowed)
    return is_named | (others & is_overdue), others & ~is_overdue


def read_blinded(
    file: Source, roles: ColumnRoles, as_of: Any, settings: ForecastSettings
) -> Blinded:
    """The data are cut as they are for a look on that date."""
    roles = roles.found_in(file)
    patients = read_patients(choose_rows(file, roles), roles)
    calendar = read_calendar(patients, [as_of], "as_of")
    [known] = known_at_looks(patients, calendar)
    note_cut(patients, calendar, known.event, "that date")
    return blinded_at(patients, calendar, settings)


def blinded_at(patients: PatientTable, calendar: Calendar, settings: ForecastSettings) -> Blinded:
    """At the calendar's last look."""
    source, units, named = patients.source, patients.units, _named_dropouts(patients)
    *_, known = known_at_looks(patients, calendar)
    if not settings.follow_up:
        is_censored = known.entered & known.is_over & ~patients.event & ~patients.competing
        _require_none_completed(patients, is_censored if named is None else is_censored & ~named)
    rows, is_over = known.entered, known.is_over[known.entered]
    rounding = _rounding(patients.time[patients.analysed] * units.divisor) / units.divisor
    if calendar.unit:
        clock = Clock(calendar.stated[-1], units.divisor, calendar.unit)
        unit, factor = units.analysed or "", 1.0
        of_entries = _rounding(calendar.entry[rows] * units.divisor) / units.divisor
    else:
        # A date is rounded to its day, so with times of day the end of today lies half a day on.
        clock = Clock(calendar.stated[-1] + calendar.has_clock * 0.499, DAYS["months"], "")
        days = DAYS[units.analysed or "days"]
        unit, factor, of_entries = "months", days / DAYS["months"], 1 / days
    entry, time = (calendar.origin[rows] - calendar.looks[-1]) * factor, known.time[rows] * factor
    event, competing = known.event[rows], patients.competing[rows] & is_over
    contacts = _Contacts(
        source, time, -entry - time, rounding * factor, (rounding + of_entries) * factor
    )
    has_left, is_followed = _dropouts_and_followed(
        contacts, ~event & ~competing, None if named is None else named[rows] & is_over, settings
    )
    ended = int(has_left.sum()), int(competing.sum()), settings.follow_up or np.inf
    return Blinded(entry, time, event, is_followed, *ended, clock, unit)
