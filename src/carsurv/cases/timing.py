"""The settings that say when a trial's patients arrive, and when it is analysed."""

from typing import Annotated, Any, Self

from pydantic import Field, PlainSerializer, model_validator

from carsurv.cases.expressions import Expression
from carsurv.cases.formula import Formula
from carsurv.common.settings import Settings, Several, mistake
from carsurv.numerics.boundaries import MOST_LOOKS


def _one_or_list(expressions: tuple[Expression, ...]) -> str | list[str]:
    texts = [each.text for each in expressions]
    return texts[0] if len(texts) == 1 else texts


AtEachLook = Annotated[
    Several[Formula], Field(min_length=1, max_length=MOST_LOOKS), PlainSerializer(_one_or_list)
]


class Cut(Settings):
    """When the data are analysed. With both, whichever comes first. A list gives several looks."""

    events: AtEachLook | None = None
    """At this number of events."""
    time: AtEachLook | None = None
    """At this date, on the clock of `accrual` or `entry_time`."""

    @model_validator(mode="after")
    def _check(self) -> Self:
        if self.events is None and self.time is None:
            raise mistake("give `events` or `time`")
        for key, values in self:
            if values and 1 < len(values) < self.looks:
                cause = f"give one value for all {self.looks} looks or one for each, not "
                raise mistake(f"{cause}{len(values)}", key)
        return self

    @property
    def looks(self) -> int:
        return max(len(self.events or ()), len(self.time or ()))


class Accrual(Settings):
    """Patients arrive at random, at rates that change at the breaks. The last runs until n."""

    rates: Annotated[Several[Formula], Field(min_length=1, max_length=100)]
    """Patients in a month, or in whatever unit the case's times have."""
    breaks: Several[Formula] = ()
    """The dates at which the rate changes."""

    @model_validator(mode="after")
    def _check(self) -> Self:
        if len(self.rates) != len(self.breaks) + 1:
            cause = f"there are {len(self.rates)} rates and {len(self.breaks)} breaks"
            raise mistake(f"{cause}; give one more rate than breaks, since the last runs until n")
        return self


def steady_accrual(value: Any) -> Any:
    return value if isinstance(value, dict | Accrual) else {"rates": value}
