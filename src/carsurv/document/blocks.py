"""The parts of a document. None of their text is markup."""

from base64 import b64decode, b64encode
from collections.abc import Sequence
from typing import Literal, NamedTuple, TypeAlias

from carsurv.document.inline import Text, pieces_of
from carsurv.document.table import Table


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
