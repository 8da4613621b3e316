"""A table of patients, with what is needed to name the place of a mistake in it."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, Literal

import numpy as np
import pandas as pd

from carsurv.common.errors import InputError, listing, unknown
from carsurv.common.memory import Remembering
from carsurv.data.cells import ColumnLabel, fault_of, folded, tidy
from carsurv.numerics.arrays import Flags, Integers

Decimal = Literal[".", ","]


def matches(name: str, headings: Sequence[Any]) -> list[int]:
    """The positions of the headings that are `name`; failing that, of those that look like it."""
    exact = [k for k, heading in enumerate(headings) if tidy(heading) == tidy(name)]
    return exact or [k for k, heading in enumerate(headings) if folded(heading) == folded(name)]


def factorize(column: pd.Series) -> tuple[Integers, list[Any]]:
    """Each row's position among the distinct values, or −1 for a null, and those values."""
    try:
        codes, values = pd.factorize(column)
    except (TypeError, NotImplementedError):  # Lists and the like cannot be hashed.
        codes, values = pd.factorize(column.map(str, na_action="ignore"))
    return codes, values.tolist()


def in_decimals(column: pd.Series) -> pd.Series:
    """Single precision as the decimals that were typed: 6.1, and not 6.0999999."""
    stored = column.iloc[:0].to_numpy().dtype
    if stored.kind != "f" or stored.itemsize >= 8:
        return column
    values = column.astype(float).to_numpy()
    shortest = values.astype(stored).astype(str).astype(float)  # It would round a long integer.
    return pd.Series(
        np.where(values == values.round(), values, shortest), column.index, name=column.name
    )


@dataclass(frozen=True)
class Source(Remembering):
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
    value_labels: dict[str, dict[Any, str]] = field(default_factory=dict)
    """Stata's and SPSS's names for a column's codes."""
    descriptions: dict[str, str | None] = field(default_factory=dict)
    """The variable labels of SAS, Stata and SPSS."""
    given_labels: Mapping[str, ColumnLabel] = field(default_factory=dict)
    """The user's, by column."""
    original: pd.DataFrame | None = None
    """`frame` before the user's marks of a missing value were emptied, for messages to quote."""
    kept: Integers | None = None
    """Each row's position before any was left out; None while they are all here."""
    sha256: str | None = None
    """Of the file's bytes; None for a DataFrame."""
    joined: "Source | None" = None
    """The columns that came from a second table, row for row, with their places in that."""
    is_own: Flags | None = None
    """After a join: False for a row that stands for a patient whom only the second table has."""

    @property
    def positions(self) -> Integers:
        return np.arange(len(self.frame)) if self.kept is None else self.kept

    def has(self, name: str) -> bool:
        return bool(matches(name, self.frame.columns.tolist()))

    def position(self, name: str) -> int:
        found = matches(name, self.frame.columns.tolist())
        if not found:
            choices = map(tidy, self.headings or self.frame.columns)
            files = f"{self.name} and {self.joined.name}" if self.joined else self.name
            raise InputError(f"{files}: {unknown('column', str(name), choices)}")
        if len(found) > 1:
            raise InputError(f"{self.name}: {len(found)} columns are called {name!r}; rename one")
        return found[0]

    def column(self, name: str) -> pd.Series:
        return self.once(name, lambda: in_decimals(self.frame.iloc[:, self.position(name)]))

    def as_written(self, name: str) -> pd.Series:
        frame = self.frame if self.original is None else self.original
        return in_decimals(frame.iloc[:, self.position(name)])

    def distinct(self, name: str) -> tuple[Integers, list[Any]]:
        """As `factorize`. A cell that holds no value at all, such as #REF!, is refused."""
        codes, values = factorize(self.column(name))
        for code, value in enumerate(values):
            if cause := fault_of(value):
                raise self.error(name, cause, codes == code)
        return codes, values

    def labels_of(self, name: str) -> dict[Any, str]:
        return self.value_labels.get(str(self.column(name).name), {})

    def description_of(self, name: str) -> str:
        return self.descriptions.get(str(self.column(name).name)) or ""

    def given_label(self, name: str) -> ColumnLabel:
        found = matches(name, names := list(self.given_labels))
        return self.given_labels[names[found[0]]] if found else ColumnLabel()

    def label_of(self, name: str) -> str:
        """A column's: the user's, or else the file's. It may have none."""
        stored = tidy(self.description_of(name)) if self.has(name) else ""
        return self.given_label(name).label or stored

    def with_labels(self, labels: Mapping[str, ColumnLabel]) -> "Source":
        headings = self.headings or list(self.frame.columns)
        return replace(self, given_labels=labels, headings=headings)

    def origin_of(self, name: str) -> "Source":
        """The table that a column came from."""
        return self.joined if self.joined and self.joined.has(name) else self

    def decimal_of(self, name: str) -> Decimal:
        return self.origin_of(name).decimal or "."

    def places(self, rows: Iterable[Any]) -> str:
        labels = list(dict.fromkeys(rows))
        return f"{self.unit if len(labels) == 1 else self.unit + 's'} {listing(labels)}"

    def places_of(self, rows: Flags, column: str = "") -> str:
        origin = self.origin_of(column)
        return origin.places(origin.frame.index[rows]) + f" of {origin.name}" * (origin is not self)

    def error(self, column: str, cause: str, rows: Flags | None = None) -> InputError:
        origin = self.origin_of(column)
        place = "" if rows is None else f", {origin.places_of(rows)}"
        return InputError(f"{origin.name}: column {column!r}{place}: {cause}")

    def with_decimal(self, decimal: Decimal | None, known: bool) -> "Source":
        return replace(self, decimal=decimal, decimal_is_known=known)

    def keeping(self, rows: Any) -> "Source":
        """Some rows, given as flags or positions."""
        original = None if self.original is None else self.original.iloc[rows]
        frame, kept = self.frame.iloc[rows], self.positions[rows]
        joined = self.joined and self.joined.keeping(rows)
        is_own = None if self.is_own is None else self.is_own[rows]
        return replace(
            self, frame=frame, original=original, kept=kept, joined=joined, is_own=is_own
        )
