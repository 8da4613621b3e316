"""The parts of a document, apart from its format. All their text is plain, and is never markup."""

from collections.abc import Sequence
from typing import Literal, NamedTuple, TypeAlias


class Heading(NamedTuple):
    text: str


class Paragraph(NamedTuple):
    text: str
    kind: Literal["plain", "lead", "note", "item"] = "plain"


class Missing(str):
    """Words for a missing number, with its reason. A table puts the reason in a footnote."""

    words: str
    reason: str

    def __new__(cls, words: str, reason: str | None) -> "Missing":
        text = super().__new__(cls, f"{words}: {reason}")
        text.words, text.reason = words, str(reason)
        return text


class Table(NamedTuple):
    title: str
    rows: Sequence[Sequence[str]]
    """The headings come first."""
    left: int = 1
    """The columns from the left that hold words. The others hold numbers."""

    def footnoted(self) -> tuple[list[list[str]], list[str]]:
        """The rows as they are shown, and the notes under them."""
        numbers: dict[str, int] = {}

        def shown(cell: str) -> str:
            if not isinstance(cell, Missing):
                return cell
            return f"{cell.words} [{numbers.setdefault(cell.reason, len(numbers) + 1)}]"

        rows = [[shown(cell) for cell in row] for row in self.rows]
        return rows, [f"[{n}] {text[0].upper()}{text[1:]}." for text, n in numbers.items()]


class Picture(NamedTuple):
    png: bytes
    inches: tuple[float, float]
    caption: str


Block: TypeAlias = Heading | Paragraph | Table | Picture
