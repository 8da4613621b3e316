"""Reading dates. Which number is the day is proven by the dates, or else asked."""

import re
from collections.abc import Callable, Sequence
from contextlib import suppress
from datetime import date, datetime
from functools import lru_cache
from typing import Any, Literal, NamedTuple, get_args

import numpy as np

from carsurv.common.caller import argument
from carsurv.common.errors import InputError, shorten
from carsurv.numerics.arrays import Floats
from carsurv.reading.table.cells import NOT_KNOWN, folded, label_text
from carsurv.reading.table.source import Source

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
    readings = {each: [column.read(each) for column in columns] for each in orders}
    fitting = {each: reading for each, reading in readings.items() if not _unread(reading)}
    if not fitting:
        best = min(readings, key=lambda each: _unread(readings[each]))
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
                column.source.note(f"Read the dates in {column.name} as {_WORDS[proven]}.")
    return first
