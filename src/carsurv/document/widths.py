"""Fitting a table to a printed page, so that no number or word is broken.

A reader may lack the document's font. Text is therefore measured in DejaVu Sans, which is the
usual substitute on Linux, and wider than the others.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cache
from importlib.resources import files
from typing import Any

import numpy as np
from numpy.typing import NDArray

from carsurv.document.blocks import Entry, Rate, Table, entry_text

# An entry with so few characters, such as z ≤ −3.357, stays on one line.
LONGEST_UNWRAPPED = 12
# A longer one is wrapped at its spaces only where the table would otherwise be split.
_LONGEST_WHOLE = 30
# In letters' heights. A longer word, such as a checksum, has to be broken.
_WIDEST_WORD = 24


@cache
def _font(is_bold: bool) -> Any:
    from matplotlib.ft2font import FT2Font

    name = "DejaVuSans-Bold.ttf" if is_bold else "DejaVuSans.ttf"
    font = FT2Font(str(files("matplotlib") / "mpl-data" / "fonts" / "ttf" / name))
    font.set_size(100, 72)
    return font


@cache
def _advance(letter: str, is_bold: bool) -> float:
    """In letters' heights. One that the font lacks is taken to be square, as Chinese ones are."""
    font, code = _font(is_bold), ord(letter)
    return font.load_char(code).linearHoriAdvance / 65536 / 100 if font.get_char_index(code) else 1


def _widths(entry: Entry, is_bold: bool, longest_whole: int) -> list[float]:
    """With words wrapped, with only a long entry wrapped, and on one line."""

    def width(text: str) -> float:
        return sum(_advance(letter, is_bold) for letter in text)

    if isinstance(entry, Rate):
        return [max(map(width, entry.in_report))] * 3
    text = entry_text(entry)
    word, line = min(max(map(width, text.split()), default=0), _WIDEST_WORD), width(text)
    return [
        line if len(text) <= min(n, longest_whole) else word
        for n in (LONGEST_UNWRAPPED, _LONGEST_WHOLE)
    ] + [line]


@dataclass(frozen=True)
class Page:
    """Its lengths are in points."""

    width: float
    font_size: float
    padding: float
    """Of a cell's two sides together."""

    def _choices(self, table: Table) -> NDArray[np.float64]:
        """(3, columns), from the narrowest to the widest. Headings and stubs wrap first."""
        columns, stubs = zip(table.headings, *table.rows, strict=True), len(table.stubs)
        found = []
        for k, (heading, *entries) in enumerate(columns):
            own = [_widths(entry, False, _LONGEST_WHOLE * (k >= stubs)) for entry in {*entries}]
            if table.groups and k >= stubs:
                group = table.groups[(k - stubs) // len(table.columns)]
                own.append([_widths(group, True, 0)[0] / len(table.columns)] * 3)
            found.append(np.max([_widths(heading, True, 0), *own], axis=0))
        return np.transpose(found) * self.font_size + self.padding

    def fits(self, table: Table) -> bool:
        return bool(self._choices(table)[0].sum() <= self.width)

    def column_widths(self, table: Table) -> list[float]:
        choices = self._choices(table)
        totals = choices.sum(axis=1)
        if totals[0] > self.width:
            return (choices[0] * self.width / totals[0]).tolist()
        return [float(np.interp(self.width, totals, column)) for column in choices.T]

    def parts(self, table: Table) -> list[Table]:
        """As few as fit, each with the stubs. A group's columns stay together if they can."""
        if self.fits(table):
            return [table]
        for count in range(2, len(table.headings) + 2):
            parts = _split(table, count)
            if all(map(self.fits, parts)):
                break
        *first, last = (replace(part, notes=[]) for part in parts)
        start, *rest = *first, replace(last, notes=table.notes)
        caption = f"{table.caption} (continued)"
        return [
            start,
            *(replace(p, caption=caption, anchor="", is_under_heading=False) for p in rest),
        ]


def _with(table: Table, groups: Sequence[int], columns: Sequence[int]) -> Table:
    stubs, span = len(table.stubs), len(table.columns)
    kept = [*range(stubs), *(stubs + span * group + k for group in groups for k in columns)]
    return replace(
        table,
        columns=[table.columns[k] for k in columns],
        groups=[table.groups[k] for k in groups] if table.groups else [],
        blocks=[[[row[k] for k in kept] for row in block] for block in table.blocks],
    )


def _split(table: Table, count: int) -> list[Table]:
    """Into about so many parts."""
    groups, columns = np.arange(max(len(table.groups), 1)), np.arange(len(table.columns))
    of_groups = np.array_split(groups, min(count, len(groups)))
    of_columns = np.array_split(columns, max(min(-(-count // len(groups)), len(columns)), 1))
    return [_with(table, g.tolist(), c.tolist()) for g in of_groups for c in of_columns]
