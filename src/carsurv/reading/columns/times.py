"""Reading how long each patient was followed, and the order in which they arrived."""

import re
from datetime import date
from typing import NamedTuple

import numpy as np
import pandas as pd

from carsurv.common.caller import argument
from carsurv.numerics.arrays import Floats
from carsurv.reading.columns.dates import DateColumn, DateOrder, Dates, parse_date, read_dates
from carsurv.reading.columns.numbers import as_numbers, read_numbers, require_numbers
from carsurv.reading.table.source import Source


class Durations(NamedTuple):
    name: str
    """For the axis of a plot."""
    time: Floats
    """NaN where missing."""
    start: Floats | None = None
    """Numbers that sort as the start dates do, if there are such dates."""


def _ranks(values: Floats) -> Floats:
    return pd.Series(values).rank(method="dense").to_numpy(float)


def holds_dates(source: Source, name: str) -> bool:
    """Whether most of the column is something other than plain numbers."""
    if source.column(name).dtype.kind == "M":
        return True
    values = as_numbers(source, name)
    numbers = values[np.isfinite(values)]
    # 20240131 and 310124 are dates, whose difference is no count of days.
    packed = numbers.size and (numbers % 1 == 0).all() and 1e5 <= numbers.max() < 1e8
    return bool(packed or np.isinf(values).sum() > numbers.size)


def read_time(source: Source, name: str) -> Durations:
    first = next(iter(source.column(name).dropna()), 0)
    if isinstance(first, date) or (
        not re.fullmatch(r"[0-9.]*", str(first)) and np.isfinite(parse_date(first, "dmy")[0])
    ):
        dates = f"{argument('start')} and {argument('end')}"
        raise source.error(name, f"expected numbers, but found dates; give dates as {dates}")
    time = read_numbers(source, name)
    if (time < 0).any():
        raise source.error(name, "a time must not be negative", time < 0)
    return Durations(name, time)


def _days_between(start: Dates, end: Dates) -> Floats:
    """The times and the ranks of the starts. Times of day count only if both columns have them."""
    days = end.day - start.day
    if start.clock.any() and end.clock.any():
        days += (end.clock - end.zone) - (start.clock - start.zone)
    return np.array([days, _ranks(start.instant)])


def read_interval(source: Source, start: str, end: str, order: DateOrder | None) -> Durations:
    if holds_dates(source, start) or holds_dates(source, end):
        columns = [DateColumn(source, start), DateColumn(source, end)]
        found = Durations(f"days from {start} to {end}", *read_dates(columns, order, _days_between))
    else:
        found = Durations(
            f"{end} − {start}", read_numbers(source, end) - read_numbers(source, start)
        )
    source.note(f"Time: {found.name}.")
    if (early := found.time < 0).any():
        ends, starts = (str(source.column(name).iloc[early.argmax()]) for name in (end, start))
        raise source.error(end, f"{ends!r} comes before the start, {starts!r}", early)
    return found


def read_arrival(source: Source, name: str, order: DateOrder | None = None) -> Floats:
    """Numbers that sort as the column's numbers or dates do; NaN where missing."""
    column = source.column(name)
    if column.dtype.kind == "M":
        return column.rank(method="dense").to_numpy(float, na_value=np.nan)
    values = as_numbers(source, name)
    if np.isinf(values).sum() <= np.isfinite(values).sum():
        return require_numbers(source, name, values)
    dates = DateColumn(source, name, months=True)
    if not order and all(re.match(r"\s*\d+\.\d+\.\d{4}", text) for text in dates.needs_order):
        order = "dmy"  # The countries that write 31.01.2024 all put the day first.
    return read_dates([dates], order, lambda found: _ranks(found.instant))
