"""A table as data, apart from the format that it is written in."""

import math
from dataclasses import dataclass, field
from typing import Literal, NamedTuple, TypeAlias

from carsurv.inference.testing.levels import credibly_differs
from carsurv.inference.testing.test import Test


class Symbol(NamedTuple):
    letter: str
    subscript: str


class Rate(NamedTuple):
    """A rejection rate in percent, with its Monte Carlo standard error and any footnote marks."""

    percent: float
    error: float
    marks: str = ""
    side: Literal["above", "below", ""] = ""

    @property
    def text(self) -> str:
        return "failed" if math.isnan(self.percent) else f"{self.percent:z.1f}"


Entry: TypeAlias = str | Symbol | Rate
"""A `str` is plain text, which each format escapes."""


@dataclass
class Table:
    caption: str
    stubs: list[str]
    """The headings of the columns that name a row."""
    columns: list[Entry]
    """The headings of the other columns, repeated under each group."""
    blocks: list[list[list[Entry]]]
    """Rows, in blocks that a rule divides."""
    groups: list[str] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)

    @property
    def entries(self) -> list[Entry]:
        return [entry for block in self.blocks for row in block for entry in row]

    @property
    def headings(self) -> list[Entry]:
        return [*self.stubs, *self.columns * max(len(self.groups), 1)]


def number_or_dash(value: float, form: str) -> str:
    return "–" if math.isnan(value) else format(value, form)


def with_error(value: float, error: float, digits: int) -> str:
    if math.isnan(value):
        return "–"
    return f"{value:z.{digits}f}" + ("" if math.isnan(error) else f" ({error:.{digits}f})")


def symbol_of(test: Test) -> Symbol | str:
    return Symbol("T", test.subscript) if test.subscript else test.label


def side_of_level(rate: float, runs: int, alpha: float) -> Literal["above", "below", ""]:
    """Whether a type I error is credibly off the level."""
    if credibly_differs(rate, runs, alpha):
        return "above" if rate > alpha else "below"
    return ""
