"""Reading dates, follow-up times with their unit, and the order in which patients arrived.

Which number in a date is the day is proven by the dates, or else asked.
"""

import re
from collections.abc import Callable, Sequence
from contextlib import suppress
from datetime import date, datetime
from functools import lru_cache
from typing import Any, Literal, NamedTuple, get_args

import numpy as np
import pandas as pd

from carsurv.common.errors import InputError, argument, shorten
from carsurv.common.notes import note
from carsurv.data.cells import NOT_KNOWN, folded, label_text
from carsurv.data.columns.numbers import as_numbers, read_numbers, require_numbers
from carsurv.data.source import Source
from carsurv.numerics.arrays import Floats

DateOrder = Literal["dmy", "mdy", "ymd"]
_WORDS = {"dmy": "day, month, year", "mdy": "month, day, year", "ymd": "year, month, day"}
_CLEAR_FORMS = (
    *("%Y-%m-%d", "%Y-%b-%d"),
    *(f"%d-{month}-{year}" for month in ("%b", "%B") for year in ("%Y", "%y")),
    *(f"{month}-%d-{year}" for month in ("%b", "%B") for year in ("%Y", "%y")),
)
_ORDERED_FORMS = {
    "dmy": ("%d-%m-%Y", "%d-%m-%y"),
    "mdy": ("%m-%d-%Y", "%m-%d-%y"),
    "ymd": ("%y-%m-%d",),
}
_CLOCK = re.compile(
    r"(?:t|:|,? )(?P<hour>[01]?[0-9]|2[0-3]):(?P<minute>[0-5][0-9])"
    r"(?::(?P<second>[0-5][0-9](?:\.[0-9]+)?))? ?(?P<half>[ap]m)?"
    r" ?(?:z|utc|gmt|(?P<sign>[-+])(?P<zone_hour>[0-9]{2}):?(?P<zone_minute>[0-9]{2})?)?$"
)
_ALL_NUMBERS = re.compile(r"[0-9]{1,2}[-/. ]+[0-9]{1,2}[-/. ]+[0-9]{2}")
_LAST_YEAR_OF_TWO_DIGITS = 2049
_SECONDS = 86_400
TimeUnit = Literal["days", "weeks", "months", "years"]
DAYS = {"days": 1, "weeks": 7, "months": 365.25 / 12, "years": 365.25}


class Dates(NamedTuple):
    """Each is (rows,), in days."""

    day: Floats
    """The calendar date; NaN where it is missing, and infinity where the cell is no date."""
    clock: Floats
    """The local time of day."""
    zone: Floats

    @property
    def instant(self) -> Floats:
        return self.day + self.clock - self.zone


@lru_cache(100_000)
def _day(text: str, order: DateOrder) -> float:
    if re.fullmatch(r"[0-9]{8}", text):
        text = f"{text[:4]}-{text[4:6]}-{text[6:]}"
    text = re.sub(r"(?<=[0-9])(st|nd|rd|th)\b|(?<=\bsep)t\b", "", text)
    plain = "-".join(re.findall(r"[0-9]+|[^-/., 0-9]+", text))
    for form in (*_CLEAR_FORMS, *_ORDERED_FORMS[order]):
        with suppress(ValueError):
            found = datetime.strptime(plain, form)
            if "%y" in form and found.year > _LAST_YEAR_OF_TWO_DIGITS:
                found = found.replace(year=found.year - 100)
            # 9999-12-31 and the like stand for "no date" in databases.
            return found.toordinal() if 1800 < found.year < 2200 else np.inf
    return np.inf


def parse_date(value: Any, order: DateOrder) -> tuple[float, float, float]:
    """One cell as the fields of `Dates`."""
    text = label_text(value).casefold()  # A date object prints in ISO 8601.
    if text in NOT_KNOWN:
        return np.nan, 0, 0
    if not (clock := _CLOCK.search(text)):
        with suppress(ValueError):  # ISO 8601 has further forms, such as 20240131T0930.
            if re.match(r"[-0-9]{8,10}[t ]", text):
                return parse_date(datetime.fromisoformat(text.upper()), order)
        return _day(text, order), 0, 0
    hour = int(clock["hour"])
    if clock["half"]:
        hour = hour % 12 + (12 if clock["half"] == "pm" else 0)
    seconds = 3600 * hour + 60 * int(clock["minute"]) + float(clock["second"] or 0)
    zone = 3600 * int(clock["zone_hour"] or 0) + 60 * int(clock["zone_minute"] or 0)
    if clock["sign"] == "-":
        zone = -zone
    return _day(text[: clock.start()], order), seconds / _SECONDS, zone / _SECONDS


class DateColumn:
    """A column's distinct cells, to be read in any order of day, month and year."""

    def __init__(self, source: Source, name: str, months: bool = False) -> None:
        """With `months`, a date with no day is the first of its month."""
        self.source, self.name = source, name
        self._codes, self._values = source.distinct(name)
        if months:
            self._values = [
                f"{value}-1" if re.fullmatch(r"[0-9]{4}[-/][0-9]{1,2}", str(value)) else value
                for value in self._values
            ]
        self.needs_order = [
            value
            for value in self._values
            if isinstance(value, str) and _ALL_NUMBERS.match(folded(value))
        ]
        """The cells that start with a day, a month or a short year, all in digits."""
        days = [value.day for value in self._values if isinstance(value, date)]
        if self.needs_order and days and max(days) <= 12:
            raise source.error(
                name,
                f"some cells are dates and some, such as {self.needs_order[0]!r}, are text. A "
                "spreadsheet leaves that mix when it has swapped days and months; import it anew",
            )

    def read(self, order: DateOrder) -> Dates:
        cells = [*(parse_date(value, order) for value in self._values), (np.nan, 0, 0)]
        return Dates(*np.array(cells, float)[self._codes].T)

    def error(self, dates: Dates, order: DateOrder) -> InputError:
        unread = np.isinf(dates.day)
        value = self._values[self._codes[unread.argmax()]]
        expected = "a date such as 2024-01-31"
        if value in self.needs_order:
            expected = f"a date as {_WORDS[order]}"
        cause = f"expected {expected}, but found {shorten(label_text(value))!r}"
        return self.source.error(self.name, cause, unread)


def _unread(reading: Sequence[Dates]) -> int:
    return sum(int(np.isinf(dates.day).sum()) for dates in reading)


def _span(reading: Sequence[Dates]) -> float:
    days = np.concatenate([dates.day for dates in reading])
    return float(np.nanmax(days) - np.nanmin(days))


def read_dates(
    columns: Sequence[DateColumn], order: DateOrder | None, use: Callable[..., Floats]
) -> Floats:
    """`use` of the columns' `Dates`, if every order that fits them all gives the same."""
    doubtful = next((column for column in columns if column.needs_order), None)
    orders = get_args(DateOrder) if doubtful and not order else (order or "dmy",)
    readings = {order: [column.read(order) for column in columns] for order in orders}
    fitting = {order: reading for order, reading in readings.items() if not _unread(reading)}
    if not fitting:
        best = min(readings, key=lambda order: _unread(readings[order]))
        for column, dates in zip(columns, readings[best], strict=True):
            if np.isinf(dates.day).any():
                raise column.error(dates, best)
    # Days that are misread as years spread over decades, which rules that reading out.
    if "ymd" in fitting and _span(fitting["ymd"]) > min(map(_span, fitting.values())) + 3650:
        del fitting["ymd"]
    first, *others = (use(*reading) for reading in fitting.values())
    if doubtful is None:
        return first
    differ = any(not np.array_equal(first, other, equal_nan=True) for other in others)
    # One slip of typing can leave the year-first reading as the only one, so it is no proof.
    if differ or (not order and list(fitting) == ["ymd"]):
        raise doubtful.source.error(
            doubtful.name,
            f"in {doubtful.needs_order[0]!r} there is no telling where the day or the month "
            f"stands; give {argument('date_order')} as dmy, mdy or ymd",
        )
    if not others:
        [proven] = fitting
        for column in columns:
            if column.needs_order:
                note("date order", f"Read the dates in {column.name} as {_WORDS[proven]}.")
    return first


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
    note("time", f"Time: {found.name}.")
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


class Units(NamedTuple):
    """Both are None if the user named none and the times are not from dates."""

    read: TimeUnit | None
    analysed: TimeUnit | None

    @property
    def divisor(self) -> float:
        """What a time is divided by, once it has been read."""
        return DAYS[self.analysed] / DAYS[self.read] if self.read and self.analysed else 1


def find_units(follow_up: Durations, stated: TimeUnit | None, wanted: TimeUnit | None) -> Units:
    """Dates give days, so there the `stated` unit can only be one to convert to."""
    if follow_up.start is not None:
        units = Units("days", wanted or stated or "days")
    elif wanted and not stated:
        cause = f"{argument('convert_to')} needs to know what {follow_up.name} counts"
        raise InputError(f"{cause}; add {argument('time_unit')}: {', '.join(DAYS)}")
    else:
        units = Units(stated, wanted or stated)
    if units.read != units.analysed:
        note(
            "time",
            f"Converted the times from {units.read} to {units.analysed}, with 12 months or 365.25 "
            "days to a year.",
        )
    return units
