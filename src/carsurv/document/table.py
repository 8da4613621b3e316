"""A table as data, apart from the format that it is written in."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Literal, NamedTuple, Self, TypeAlias

from carsurv.common.text import rounded
from carsurv.document.inline import Symbol


class Rate(NamedTuple):
    """A rejection rate in percent, with its Monte Carlo standard error and any footnote marks."""

    percent: float
    error: float
    marks: str = ""
    side: Literal["above", "below", ""] = ""

    @property
    def number(self) -> str:
        return "failed" if math.isnan(self.percent) else rounded(self.percent, "z.1f")

    @property
    def text(self) -> str:
        return self.number + self.marks

    @property
    def in_report(self) -> tuple[str, str]:
        """With its side of the level, and then its error to stand under it."""
        error = "" if math.isnan(self.percent) else f"±{self.error:.2f}"
        return self.text + {"above": "▲", "below": "▽", "": ""}[self.side], error


class Missing(str):
    """Words for a missing number, with its reason. A table puts the reason in a footnote."""

    words: str
    reason: str

    def __new__(cls, words: str, reason: str | None) -> "Missing":
        text = super().__new__(cls, f"{words}: {reason}")
        text.words, text.reason = words, str(reason)
        return text


Entry: TypeAlias = str | Symbol | Rate


def entry_text(entry: Entry) -> str:
    return entry if isinstance(entry, str) else entry.text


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
    anchor: str = ""
    is_under_heading: bool = False
    """A heading above it says all that its caption does, so a page need not say it twice."""
    number: str = ""
    """Such as "Table 2". LaTeX counts for itself."""

    @property
    def title(self) -> str:
        return f"{self.number}. {self.caption}" if self.number else self.caption

    @classmethod
    def of_rows(cls, caption: str, rows: Sequence[Sequence[str]], stubs: int = 1) -> Self:
        """From its headings and then its rows, of which the first `stubs` columns hold words."""
        numbers: dict[str, int] = {}

        def shown(cell: str) -> Entry:
            if not isinstance(cell, Missing):
                return cell
            return f"{cell.words} [{numbers.setdefault(cell.reason, len(numbers) + 1)}]"

        body = [list(map(shown, row)) for row in rows[1:]]
        notes = [f"[{n}] {text[0].upper()}{text[1:]}." for text, n in numbers.items()]
        return cls(caption, [*rows[0][:stubs]], [*rows[0][stubs:]], [body], notes=notes)

    @property
    def rows(self) -> list[list[Entry]]:
        return [row for block in self.blocks for row in block]

    @property
    def entries(self) -> list[Entry]:
        return [entry for row in self.rows for entry in row]

    @property
    def headings(self) -> list[Entry]:
        return [*self.stubs, *self.columns * max(len(self.groups), 1)]
