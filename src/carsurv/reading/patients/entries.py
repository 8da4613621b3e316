"""When a real trial's patients entered, and a user's dates on the same scale."""

from typing import Any, NamedTuple, get_args

import numpy as np

from carsurv.common.caller import argument
from carsurv.common.errors import argument_mistake, shorten
from carsurv.common.settings import parse_number
from carsurv.numerics.arrays import Floats
from carsurv.reading.columns.dates import DateColumn, DateOrder, Dates, parse_date, read_dates
from carsurv.reading.columns.numbers import read_numbers
from carsurv.reading.columns.times import holds_dates
from carsurv.reading.columns.units import DAYS
from carsurv.reading.patients.roles import ColumnRoles
from carsurv.reading.table.cells import label_text
from carsurv.reading.table.source import Source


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
        days = {day for each in orders if np.isfinite(day := parse_date(given, each)[0])}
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
    columns = [DateColumn(source, each) for each in (roles.times if roles.start else [name])]
    return Entries(name, read_dates(columns, roles.date_order, days), True, roles.date_order)
