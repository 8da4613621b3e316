"""Which columns and which table to take from a file, and how much."""

from collections.abc import Iterable, Mapping

from carsurv.common.caller import argument
from carsurv.common.errors import InputError, listing, unknown
from carsurv.reading.columns import adam
from carsurv.reading.patients.identifiers import may_identify
from carsurv.reading.table.cells import folded

MOST_BYTES = 1_000_000_000
MOST_ROWS = 5_000_000
# A time, a status and an arm.
_FEWEST_COLUMNS = 3


def limit_bytes(name: str, size: int) -> None:
    if size > MOST_BYTES:
        raise InputError(f"{name}: the limit is {MOST_BYTES:,} bytes, unpacked")


def limit_rows(name: str, rows: int) -> None:
    if rows > MOST_ROWS:
        raise InputError(f"{name}: the limit is {MOST_ROWS:,} rows")


class Wanted:
    """The columns that the user may have named. No other may cause a file to be refused."""

    def __init__(self, names: Iterable[str], table: str | None = None) -> None:
        self._names = set(map(folded, names)) - {""}
        self.table = table
        """The sheet, member or packed file that the user named."""

    def needs(self, heading: object) -> bool:
        return folded(heading) in self._names

    def keeps(self, heading: object) -> bool:
        """Also the columns that can reveal a mistake, such as a patient's identifier."""
        return self.needs(heading) or may_identify(heading) or adam.is_checked(heading)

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
