"""A real trial's planned events: those of its final analysis, and perhaps of each look."""

import re
from itertools import pairwise
from typing import Annotated, Any

from pydantic import AfterValidator, BeforeValidator, Field, GetPydanticSchema, PlainSerializer

from carsurv.common.settings import Whole
from carsurv.numerics.boundaries import MOST_LOOKS
from carsurv.reading.patients.settings import between_commas

# A look with this share of its planned events is the one that was planned, and no extra one.
_NEARLY = 0.8


class EventCounts(int):
    """The final count, which remembers those of all the looks."""

    by_look: tuple[int, ...]

    @classmethod
    def of(cls, counts: tuple[int, ...]) -> "EventCounts":
        if any(earlier >= later for earlier, later in pairwise(counts)):
            raise ValueError("these count from the start, and so must rise")
        final = cls(counts[-1])
        final.by_look = counts
        return final


def events_by_look(planned: Any) -> list[Any]:
    counts = getattr(planned, "by_look", planned)
    if isinstance(counts, str) and re.fullmatch(r"\d,\d{3}", counts):
        raise ValueError(f"write {counts.replace(',', '')}; a comma divides the looks")
    return between_commas(counts)


def events_to_come(planned: int, looks: int, events: int) -> list[int]:
    """Those of the looks after one with these `events`, which is the last of `looks` so far."""
    *interim, final = events_by_look(planned)
    ahead = (n for k, n in enumerate(interim) if events < n * (_NEARLY if k < looks else 1))
    return [*ahead, final]


_Counts = Annotated[
    tuple[Annotated[Whole, Field(ge=1)], ...],
    Field(min_length=1, max_length=MOST_LOOKS),
    BeforeValidator(events_by_look),
    AfterValidator(EventCounts.of),
    PlainSerializer(int),
]
PlannedEvents = Annotated[
    int,
    GetPydanticSchema(lambda _, handler: handler.generate_schema(_Counts)),
]
