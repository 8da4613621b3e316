"""How a trial's Kaplan–Meier figure is drawn. A plan holds these, so that its report repeats."""

from itertools import pairwise
from typing import Annotated, Any, Literal

from pydantic import AfterValidator, BeforeValidator, Field

from carsurv.common.settings import Arguments, Label, Number
from carsurv.reading.patients.settings import as_values

MOST_TICKS = 30


def _listed(value: Any) -> list[Any]:
    return as_values(value, MOST_TICKS)


def _rising(ticks: tuple[float, ...]) -> tuple[float, ...]:
    if ticks == (0,) or any(later <= earlier for earlier, later in pairwise(ticks)):
        raise ValueError("give a step above 0, such as 6, or rising times such as 0,6,12")
    return ticks


def _range(limits: tuple[float, ...]) -> tuple[float, ...]:
    if limits and not (len(limits) == 2 and 0 <= limits[0] <= limits[1] - 1e-6 < 1):
        raise ValueError("give the lowest and the highest share, from 0 to 1, such as 0.9,1")
    return limits


Extra = Literal["bands", "medians", "hazard_ratio", "none"]
_Ticks = Annotated[tuple[Annotated[Number, Field(ge=0)], ...], Field(max_length=MOST_TICKS)]


class Styling(Arguments):
    """The keywords of `Analysis.plot`."""

    title: Label | None = None
    xlabel: Label | None = None
    ylabel: Label | None = None
    ticks: Annotated[_Ticks, BeforeValidator(_listed), AfterValidator(_rising)] = ()
    show: Annotated[tuple[Extra, ...], BeforeValidator(_listed)] | None = None
    ylim: Annotated[tuple[Number, ...], BeforeValidator(_listed), AfterValidator(_range)] = ()
    cumulative: bool = False

    @classmethod
    def changes(cls, **keywords: Any) -> dict[str, Any]:
        """Those that were given, checked."""
        styling = cls.checked(**{key: each for key, each in keywords.items() if each is not None})
        return {key: each for key, each in styling if key in styling.model_fields_set}
