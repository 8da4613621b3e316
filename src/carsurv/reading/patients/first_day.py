"""Whether a trial's times count the day of entry, as ADaM's AVAL = ADT − STARTDT + 1 does.

If they do, the entry plus the time is a day late, and a look would miss the events of its date.
"""

import numpy as np

from carsurv.common.caller import argument
from carsurv.common.errors import InputError, argument_mistake, counted
from carsurv.numerics.arrays import Floats
from carsurv.reading.columns.adam import END
from carsurv.reading.columns.dates import DateColumn, read_dates
from carsurv.reading.columns.numbers import read_numbers
from carsurv.reading.columns.times import holds_dates
from carsurv.reading.columns.units import DAYS
from carsurv.reading.patients.cohort import FollowedPatients

# In days. Months to one decimal can be a day and a half out, and no more.
_ROUNDING = 1.6


def _by_end_dates(patients: FollowedPatients, day: float) -> Floats | None:
    """Each patient's time less their span from entry to ADT, if that column ends these times."""
    source, entry = patients.source, str(patients.columns.entry)
    try:
        if holds_dates(source, entry):
            columns = DateColumn(source, entry), DateColumn(source, END)
            days = read_dates(columns, patients.columns.date_order, lambda a, b: b.day - a.day)
        else:  # SAS's dates are counts of days.
            days = read_numbers(source, END) - read_numbers(source, entry)
    except InputError:  # The user did not name it, so it may be absent or hold anything.
        return None
    excess = patients.time - day * patients.in_order(days)
    known = excess[~np.isnan(excess)] / day
    if not len(known):
        return None
    usual = np.clip(np.median(known).round(), 0, 1)
    slack = _ROUNDING if holds_dates(source, entry) else 1e-6
    if np.abs(known - usual).max() > slack:
        return None
    if usual:
        source.note(f"{patients.columns.time} counts the day of entry, as {END} shows.")
    return np.where(np.isnan(excess), usual * day, excess)


def time_at_entry(
    patients: FollowedPatients, entry: Floats, looks: Floats, first_day: int | None
) -> Floats | float:
    """What the times read on the day of entry. All are in the unit of the times."""
    source, roles, unit = patients.source, patients.columns, patients.units.analysed
    day = 1 / DAYS[unit or "days"]
    if first_day is not None:
        if unit is None:
            raise argument_mistake(f"it needs a {argument('time_unit')}", "first_day")
        return first_day * day
    if (shown := _by_end_dates(patients, day)) is not None:
        return shown
    if not holds_dates(source, str(roles.entry)) or patients.time.min() < day / 2:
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
    source.note(
        f"Took {roles.time} not to count the day of entry, which changes no count of events. "
        f"If it does, add {argument('first_day', 1)}."
    )
    return 0
