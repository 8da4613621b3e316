"""From rows of cells, in a text file or a sheet, to a table with headings."""

from collections.abc import Iterable, Iterator, Sequence
from itertools import islice
from typing import Any, NamedTuple

import pandas as pd

from carsurv.common.errors import InputError
from carsurv.trials.source import Source, folded

HEADING_ROWS = 100
MOST_ROWS = 5_000_000
Row = tuple[int, Sequence[Any]]
"""A row's place in the file, counted from 1, and its cells. An empty cell is empty text."""


class Headings(NamedTuple):
    matched: int
    width: int
    place: int


def find_headings(rows: Iterable[Row], wanted: Sequence[str]) -> Headings:
    """The first row with the most wanted names, or else the first of the fullest."""
    names = set(map(folded, wanted))
    found = [
        Headings(len(names & set(map(folded, cells))), sum(c != "" for c in cells), place)
        for place, cells in islice(rows, HEADING_ROWS)
    ]
    return max(found, key=lambda each: each[:2], default=Headings(0, 0, 1))


def gather(
    name: str, unit: str, rows: Iterator[Row], wanted: Sequence[str], aligned: bool = True
) -> Source:
    """Keep the wanted columns of rows whose first has the headings.

    In `aligned` rows a separator stands even beside an empty cell, so a short row lacks only its
    last cells. Otherwise there is no telling which it lacks.
    """
    first, headings = next(rows, (1, []))
    if not any(headings):
        raise InputError(f"{name}: the file is empty")
    names, width = set(map(folded, wanted)), len(headings)
    used = [k for k, heading in enumerate(headings) if folded(heading) in names]
    columns: list[list[Any]] = [[] for _ in used]
    places, repeats, comments = [], [], []
    for place, cells in rows:
        if len(cells) != width or not cells[0] or cells[0] == headings[0]:
            filled = [k for k, cell in enumerate(cells) if str(cell).strip()]
            if not filled:
                continue
            if list(cells) == list(headings):
                repeats.append(place)
                continue
            if str(cells[0]).startswith("#") and len(cells) != width:
                comments.append(place)
                continue
            if filled[-1] >= width or (
                len(cells) < width and (not aligned or used[-1:] >= [len(cells)])
            ):
                raise InputError(
                    f"{name}, {unit} {place}: {len(cells)} cells stand under {width} headings; "
                    "quote text that holds the separator, and remove any footer"
                )
        places.append(place)
        for column, k in zip(columns, used, strict=True):
            column.append(cells[k])
        if len(places) > MOST_ROWS:
            raise InputError(f"{name}: the limit is {MOST_ROWS:,} rows")
    frame = pd.DataFrame(dict(enumerate(columns)), index=places, dtype=object)
    frame.columns = [headings[k] for k in used]
    source = Source(frame, name, unit, headings=[str(each) for each in headings if each])
    source.notes.extend([f"The headings are in {unit} {first}."] * (first > 1))
    for what, skipped in (("repeated headings", repeats), ("comments", comments)):
        source.notes.extend([f"Skipped {what} in {source.places(skipped)}."] * bool(skipped))
    return source
