"""The unit of a trial's times, and converting them to another."""

from typing import Literal, NamedTuple

from carsurv.common.caller import argument
from carsurv.common.errors import InputError
from carsurv.reading.columns.times import Durations
from carsurv.reading.table.source import Source

TimeUnit = Literal["days", "weeks", "months", "years"]
DAYS = {"days": 1, "weeks": 7, "months": 365.25 / 12, "years": 365.25}


class Units(NamedTuple):
    """Both are None if the user named none and the times are not from dates."""

    read: TimeUnit | None
    analysed: TimeUnit | None

    @property
    def divisor(self) -> float:
        """What a time is divided by, once it has been read."""
        return DAYS[self.analysed] / DAYS[self.read] if self.read and self.analysed else 1


def find_units(
    source: Source, follow_up: Durations, stated: TimeUnit | None, wanted: TimeUnit | None
) -> Units:
    """Dates give days, so there the `stated` unit can only be one to convert to."""
    if follow_up.start is not None:
        units = Units("days", wanted or stated or "days")
    elif wanted and not stated:
        cause = f"{argument('convert_to')} needs to know what {follow_up.name} counts"
        raise InputError(f"{cause}; add {argument('time_unit')}: {', '.join(DAYS)}")
    else:
        units = Units(stated, wanted or stated)
    if units.read != units.analysed:
        source.note(
            f"Converted the times from {units.read} to {units.analysed}, with 12 months or 365.25 "
            "days to a year."
        )
    return units
