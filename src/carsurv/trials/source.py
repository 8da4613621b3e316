"""A table of patients, with what is needed to name the place of a mistake in it."""

import unicodedata
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, Literal

import pandas as pd

from carsurv.common.errors import InputError, listing, unknown
from carsurv.numerics.arrays import Flags

Decimal = Literal[".", ","]
_INVISIBLE = dict.fromkeys(map(ord, "\ufeff\u200b\u200e\u200f\u2060\u00ad"))
_FULL_WIDTH = {code: code - 0xFEE0 for code in range(0xFF01, 0xFF5F)}
_PLAIN = _INVISIBLE | _FULL_WIDTH


def tidy(text: object) -> str:
    """Text without the differences that a reader cannot see."""
    return " ".join(unicodedata.normalize("NFC", str(text)).translate(_PLAIN).split())


def folded(text: object) -> str:
    return tidy(text).casefold()


def matches(name: str, headings: Sequence[Any]) -> list[int]:
    """The positions of the headings that are `name`; failing that, of those that look like it."""
    exact = [k for k, heading in enumerate(headings) if tidy(heading) == tidy(name)]
    return exact or [k for k, heading in enumerate(headings) if folded(heading) == folded(name)]


@dataclass(frozen=True)
class Source:
    frame: pd.DataFrame
    """Its index holds each row's place in the file."""
    name: str = "the data"
    unit: str = "row"
    """What the index counts: lines or rows."""
    decimal: Decimal | None = "."
    """The decimal mark that is expected; None if there is no telling."""
    decimal_is_known: bool = False
    """The user or the file's other columns settled it."""
    headings: Sequence[str] = ()
    """All the file's columns, where `frame` has only those asked for."""
    notes: list[str] = field(default_factory=list)
    """How the table was read, for the user to check."""
    value_labels: dict[str, dict[Any, str]] = field(default_factory=dict)
    """Stata's and SPSS's names for a column's codes."""

    def has(self, name: str) -> bool:
        return bool(matches(name, list(self.frame.columns)))

    def column(self, name: str) -> pd.Series:
        found = matches(name, list(self.frame.columns))
        if not found:
            choices = map(tidy, self.headings or self.frame.columns)
            raise InputError(f"{self.name}: {unknown('column', str(name), choices)}")
        if len(found) > 1:
            raise InputError(f"{self.name}: {len(found)} columns are called {name!r}; rename one")
        return self.frame.iloc[:, found[0]]

    def labels_of(self, name: str) -> dict[Any, str]:
        return self.value_labels.get(str(self.column(name).name), {})

    def places(self, rows: Iterable[Any]) -> str:
        labels = list(rows)
        return f"{self.unit}{'s' * (len(labels) > 1)} {listing(labels)}"

    def error(self, column: str, cause: str, rows: Flags | None = None) -> InputError:
        place = "" if rows is None else f", {self.places(self.frame.index[rows])}"
        return InputError(f"{self.name}: column {column!r}{place}: {cause}")

    def with_decimal(self, decimal: Decimal | None, known: bool) -> "Source":
        return replace(self, decimal=decimal, decimal_is_known=known)

    def keeping(self, rows: Any) -> "Source":
        """Some rows, given as flags or positions. The notes are shared."""
        return replace(self, frame=self.frame.iloc[rows])
