"""The parts of a document, from pieces of a line to numbered tables. No text is markup."""

import math
from base64 import b64decode, b64encode
from collections import Counter
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field, replace
from typing import Literal, NamedTuple, Self, TypeAlias

from carsurv.common.text import joined, printable, rounded


class Code(NamedTuple):
    text: str


class Link(NamedTuple):
    """To a heading or a table of the same document."""

    text: str
    anchor: str


class Symbol(NamedTuple):
    letter: str
    subscript: str

    @property
    def text(self) -> str:
        return f"{self.letter}_{self.subscript}"


Inline: TypeAlias = str | Code | Link | Symbol
Text: TypeAlias = Inline | list[Inline]


def pieces_of(text: Text) -> list[Inline]:
    return text if isinstance(text, list) else [text]


def plain(text: Text) -> str:
    return "".join(piece if isinstance(piece, str) else piece.text for piece in pieces_of(text))


def in_one_line(text: str) -> str:
    return printable(text.replace("\n", " ").replace("\t", " "))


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


class Heading(NamedTuple):
    text: str
    anchor: str = ""
    """A page lists the headings that have one."""
    level: int = 1


class Paragraph(NamedTuple):
    text: Text
    kind: Literal["plain", "lead", "note"] = "plain"


class Items(NamedTuple):
    items: Sequence[Text]


class Definitions(NamedTuple):
    pairs: Sequence[tuple[Text, Text]]

    def as_items(self) -> Items:
        return Items([[*pieces_of(term), ": ", *pieces_of(text)] for term, text in self.pairs])


class Listing(NamedTuple):
    """A file's text, with its lines as they are."""

    caption: str
    text: str
    is_open: bool = False
    """A page shows it without a click."""


class Picture(NamedTuple):
    png: bytes
    caption: str
    number: str = ""

    @property
    def title(self) -> str:
        return f"{self.number}. {self.caption}" if self.number else self.caption

    def as_data(self) -> list[str]:
        return [b64encode(self.png).decode(), self.caption]

    @classmethod
    def from_data(cls, data: list[str]) -> "Picture":
        return cls(b64decode(data[0]), data[1])


Block: TypeAlias = Heading | Paragraph | Items | Definitions | Listing | Table | Picture


class Document(NamedTuple):
    title: str
    blocks: Sequence[Block]
    mark: str = ""
    """By which the workflow knows which study file a page is of."""


def warning_items(warnings: Sequence[str]) -> Items:
    return Items([f"Warning: {text}" for text in warnings])


class Numbering:
    def __init__(self, prefix: str = "") -> None:
        """An appendix has a `prefix`, as in Table A1."""
        self._prefix, self._counts = prefix, Counter[str]()

    def _next(self, kind: str) -> str:
        self._counts[kind] += 1
        return f"{kind} {self._prefix}{self._counts[kind]}"

    def table(self, table: Table) -> Table:
        return replace(table, number=self._next("Table"))

    def _numbered(self, block: Block) -> Block:
        if isinstance(block, Table):
            return self.table(block)
        return block._replace(number=self._next("Figure")) if isinstance(block, Picture) else block

    def __call__(self, blocks: Iterable[Block]) -> list[Block]:
        return list(map(self._numbered, blocks))


def cited(blocks: Sequence[Block]) -> str:
    return joined(block.number for block in blocks if isinstance(block, Table | Picture))
