"""The settings that say when a trial's patients arrive, and when it is analysed."""

from typing import Annotated, Any, Self

from pydantic import (
    AfterValidator,
    BeforeValidator,
    Field,
    PlainSerializer,
    SerializerFunctionWrapHandler,
    WrapSerializer,
    model_validator,
)

from carsurv.cases.expressions import Expression
from carsurv.cases.formula import Formula
from carsurv.common.settings import Settings, Several, mistake, setting
from carsurv.numerics.boundaries import MOST_LOOKS


def _one_or_list(expressions: tuple[Expression, ...]) -> str | list[str]:
    texts = [each.text for each in expressions]
    return texts[0] if len(texts) == 1 else texts


AtEachLook = Annotated[
    Several[Formula], Field(min_length=1, max_length=MOST_LOOKS), PlainSerializer(_one_or_list)
]


def events_by_endpoint(value: Any) -> Any:
    return value if isinstance(value, dict) else {"": value}


def _one_as_itself(values: Any, serialize: SerializerFunctionWrapHandler) -> Any:
    data = serialize(values)
    if isinstance(data, dict):
        return data.get("", data)
    return data[0] if len(data) == 1 else data


_Events = Annotated[
    dict[str, AtEachLook],
    Field(min_length=1),
    BeforeValidator(events_by_endpoint),
    WrapSerializer(_one_as_itself),
]


class Cut(Settings):
    """When the data are analysed. With both, whichever comes first. A list gives several looks."""

    events: _Events | None = setting(
        None,
        "At this number of events. With endpoints, such as {pfs: 300}: when all that it names "
        "have.",
    )
    time: AtEachLook | None = setting(
        None, "At this date, on the clock of `accrual` or `entry_time`."
    )

    @model_validator(mode="after")
    def _check(self) -> Self:
        if self.events is None and self.time is None:
            raise mistake("give `events` or `time`")
        for key, values in self._lists:
            if 1 < len(values) < self.looks:
                cause = f"give one value for all {self.looks} looks or one for each, not "
                raise mistake(f"{cause}{len(values)}", key)
        return self

    @property
    def looks(self) -> int:
        return max(len(values) for _, values in self._lists)

    @property
    def _lists(self) -> list[tuple[str, tuple[Expression, ...]]]:
        events = [("events", values) for values in (self.events or {}).values()]
        return [*events, ("time", self.time or ())]


def _check_looks(cuts: tuple[Cut, ...]) -> tuple[Cut, ...]:
    if not 1 <= sum(cut.looks for cut in cuts) <= MOST_LOOKS:
        raise mistake(f"give from 1 to {MOST_LOOKS} looks")
    return cuts


Cuts = Annotated[Several[Cut], AfterValidator(_check_looks), WrapSerializer(_one_as_itself)]


class Accrual(Settings):
    """Patients arrive at random, at rates that change at the breaks. The last runs until n."""

    rates: Annotated[Several[Formula], Field(min_length=1, max_length=100)] = setting(
        ..., "Patients in a month, or in whatever unit the case's times have."
    )
    breaks: Several[Formula] = setting((), "The dates at which the rate changes.")

    @model_validator(mode="after")
    def _check(self) -> Self:
        if len(self.rates) != len(self.breaks) + 1:
            cause = f"there are {len(self.rates)} rates and {len(self.breaks)} breaks"
            raise mistake(f"{cause}; give one more rate than breaks, since the last runs until n")
        return self


def steady_accrual(value: Any) -> Any:
    return value if isinstance(value, dict | Accrual) else {"rates": value}
