"""When a trial gives up."""

from typing import Annotated, Any, Self

import numpy as np
from pydantic import BeforeValidator, Field, model_validator

from carsurv.common.settings import Number, Settings, Several, mistake, number_text, setting
from carsurv.inference.result import Alternative, Result
from carsurv.numerics.arrays import Flags
from carsurv.numerics.boundaries import MOST_LOOKS


def none_for_no_bound(value: Any) -> Any:
    return None if str(value).lower() in ("none", "null", "~", "inf", ".inf") else value


_AT_INTERIM_LOOKS = Field(min_length=1, max_length=MOST_LOOKS)
_Z = Annotated[Number | None, BeforeValidator(none_for_no_bound)]
PositiveOrNone = Annotated[
    Annotated[Number, Field(gt=0)] | None, BeforeValidator(none_for_no_bound)
]
_Chance = Annotated[Annotated[Number, Field(gt=0, lt=1)] | None, BeforeValidator(none_for_no_bound)]


class Futility(Settings):
    """Stop at an interim look that is worse than its value. `none` spares a look."""

    z: Annotated[Several[_Z], _AT_INTERIM_LOOKS] | None = setting(
        None, "Stop if z is above this. A negative z favours treatment."
    )
    hazard_ratio: Annotated[Several[PositiveOrNone], _AT_INTERIM_LOOKS] | None = setting(
        None, "Stop if Cox's estimate is above this."
    )
    conditional_power: Annotated[Several[_Chance], _AT_INTERIM_LOOKS] | None = setting(
        None, "Stop if the chance of crossing a later bound, at the current trend, is below this."
    )

    @model_validator(mode="after")
    def _check(self) -> Self:
        if sum(values is not None for _, values in self) != 1:
            raise mistake("give either `z` or `hazard_ratio` or `conditional_power`")
        return self

    @property
    def values(self) -> tuple[float | None, ...]:
        return self.z or self.hazard_ratio or self.conditional_power or ()

    @property
    def call(self) -> str:
        """As the command line takes it."""
        [key] = (key for key, values in self if values)
        return f"{key}={','.join(map(str, self.values)).lower()}"

    def at(self, look: int) -> float | None:
        """At an interim look, counted from 0. One value stands for all."""
        return self.values[look if len(self.values) > 1 else 0]

    def is_met(self, look: int, result: Result, side: Alternative) -> Flags:
        """For a rule by z or by the hazard ratio."""
        if (value := self.at(look)) is None:
            return np.zeros(len(result.statistic), np.bool_)
        excess = result.statistic - value
        if self.hazard_ratio:
            excess = result.sequential["log_hazard_ratio"] - np.log(value)
        return excess < 0 if side == "greater" else excess > 0

    def text(self, look: int, side: Alternative) -> str:
        if (value := self.at(look)) is None:
            return ""
        if self.conditional_power:
            return f"conditional power < {number_text(100 * value)}%"
        return f"{'z' if self.z else 'HR'} {'<' if side == 'greater' else '>'} {number_text(value)}"


def futility_settings(value: Any) -> Any:
    """A `Futility.call` stands for its settings."""
    if not isinstance(value, str):
        return value
    key, _, values = value.partition("=")
    if not values:
        raise ValueError("write z=0,-0.5, hazard_ratio=1,0.9 or conditional_power=0.1")
    return {key.strip().replace("-", "_"): [each.strip() for each in values.split(",")]}
