"""Which table and columns to take from a file, how much, and where its headings stand."""

from collections.abc import Iterable, Mapping, Sequence
from itertools import islice
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from carsurv.common.errors import InputError, argument, listing, unknown
from carsurv.common.notes import note
from carsurv.data.cells import folded
from carsurv.data.patients.rows import is_adam_column, may_identify
from carsurv.data.source import Source

MOST_BYTES = 1_000_000_000
MOST_ROWS = 5_000_000
# A time, a status and an arm.
_FEWEST_COLUMNS = 3
HEADING_ROWS = 100
_SPARE_BYTES = 1 << 25
PlacedRow = tuple[int, Sequence[Any]]
"""A row's place in the file, counted from 1, and its cells. An empty cell is empty text."""


def limit_bytes(name: str, size: int) -> None:
    if size > MOST_BYTES:
        raise InputError(f"{name}: the limit is {MOST_BYTES:,} bytes, unpacked")


def limit_rows(name: str, rows: int) -> None:
    if rows > MOST_ROWS:
        raise InputError(f"{name}: the limit is {MOST_ROWS:,} rows")


class WantedColumns:
    """The columns that the user may have named. No other may cause a file to be refused."""

    def __init__(
        self, names: Iterable[str], table: str | None = None, keeps_all: bool = False
    ) -> None:
        self._names, self._keeps_all = set(map(folded, names)) - {""}, keeps_all
        self.table = table
        """The sheet, member or packed file that the user named."""

    def needs(self, heading: object) -> bool:
        return folded(heading) in self._names

    def keeps(self, heading: object) -> bool:
        """Also the columns that can reveal a mistake, such as a patient's identifier."""
        is_telling = may_identify(heading) or is_adam_column(heading)
        return self._keeps_all or self.needs(heading) or is_telling

    def matched(self, headings: Iterable[object]) -> int:
        return len(self._names & set(map(folded, headings)))

    def named_table(self, name: str, kind: str, titles: Iterable[str]) -> str | None:
        """The title of the table that the user named, if they did."""
        if self.table is None:
            return None
        for title in sorted(titles, key=lambda title: title != self.table):
            if folded(title) == folded(self.table):
                return title
        raise InputError(f"{name}: {unknown(kind, self.table, titles)}")

    def choose_table(self, name: str, kind: str, matched: Mapping[str, int]) -> str:
        """The named table, or else the only one with the most of the columns."""
        if title := self.named_table(name, kind, matched):
            return title
        best = [title for title in matched if matched[title] == max(matched.values())]
        if len(best) > 1 and matched[best[0]] >= _FEWEST_COLUMNS:
            raise InputError(
                f"{name}: the {kind}s {listing(map(repr, best))} all have the columns; "
                f"name one with {argument('sheet')}"
            )
        return best[0]


class Headings(NamedTuple):
    matched: int
    width: int
    place: int


def find_headings(rows: Iterable[PlacedRow], wanted: WantedColumns) -> Headings:
    """The first row with the most wanted names, or else the first of the fullest."""
    found = [
        Headings(wanted.matched(cells), sum(cell != "" for cell in cells), place)
        for place, cells in islice(rows, HEADING_ROWS)
    ]
    return max(
        found, key=lambda headings: (headings.matched, headings.width), default=Headings(0, 0, 1)
    )


class CellGrid:
    """The kept columns of the rows below the headings, as a reader adds them."""

    def __init__(
        self, name: str, unit: str, place: int, headings: Mapping[int, Any], wanted: WantedColumns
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
            note("file", f"The headings are in {self._unit} {self._place}.")
        for what, places in self.skipped.items():
            if places:
                note("skipped rows", f"Skipped {what} in {source.places(places)}.")
        return source
