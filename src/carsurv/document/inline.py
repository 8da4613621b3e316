"""The pieces of a line of text. A `str` is plain text, which each format escapes."""

from typing import NamedTuple, TypeAlias

from carsurv.common.text import printable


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
    return "".join(each if isinstance(each, str) else each.text for each in pieces_of(text))


def in_one_line(text: str) -> str:
    return printable(text.replace("\n", " ").replace("\t", " "))
