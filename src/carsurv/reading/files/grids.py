"""What text files and sheets share: headings that may stand below a title."""

from collections.abc import Iterable, Mapping, Sequence
from itertools import islice
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from carsurv.common.errors import InputError
from carsurv.reading.files.wanted import Wanted, limit_rows
from carsurv.reading.table.source import Source

HEADING_ROWS = 100
_SPARE_BYTES = 1 << 25
PlacedRow = tuple[int, Sequence[Any]]
"""A row's place in the file, counted from 1, and its cells. An empty cell is empty text."""


class Headings(NamedTuple):
    matched: int
    width: int
    place: int


def find_headings(rows: Iterable[PlacedRow], wanted: Wanted) -> Headings:
    """The first row with the most wanted names, or else the first of the fullest."""
    found = [
        Headings(wanted.matched(cells), sum(cell != "" for cell in cells), place)
        for place, cells in islice(rows, HEADING_ROWS)
    ]
    return max(found, key=lambda each: (each.matched, each.width), default=Headings(0, 0, 1))


class CellGrid:
    """The kept columns of the rows below the headings, as a reader adds them."""

    def __init__(
        self, name: str, unit: str, place: int, headings: Mapping[int, Any], wanted: Wanted
    ) -> None:
        if not any(headings.values()):
            raise InputError(f"{name}: the file is empty")
        self._name, self._unit, self._place, self.headings = name, unit, place, headings
        self.columns: dict[int, list[Any]] = {k: [] for k in headings if wanted.keeps(headings[k])}
        self.places: list[int] = []
        self.skipped: dict[str, list[int]] = {"repeated headings": [], "comments": []}

    def add_row(self, place: int) -> None:
        """The reader then appends a cell to each column."""
        self.places.append(place)
        limit_rows(self._name, len(self.places))
        if len(self.places) % 1024 == 0:
            # Python 3.11 can spin forever if memory runs out on a small object, since raising the
            # error needs one too. Asking for a large block, which is never touched, fails first.
            np.empty(_SPARE_BYTES, np.uint8)

    def source(self) -> Source:
        frame = pd.DataFrame(self.columns, index=np.array(self.places, int), dtype=object)
        frame.columns = [self.headings[k] for k in self.columns]
        headings = [str(heading) for heading in self.headings.values() if heading]
        source = Source(frame, self._name, self._unit, headings=headings)
        if self._place > 1:
            source.note(f"The headings are in {self._unit} {self._place}.")
        for what, places in self.skipped.items():
            if places:
                source.note(f"Skipped {what} in {source.places(places)}.")
        return source
