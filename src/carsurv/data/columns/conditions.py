"""Conditions such as PARAMCD=OS or age>=65, which choose rows or cut a trial into subgroups."""

import operator
import re
from collections.abc import Iterable, Sequence
from typing import Any, NamedTuple

import numpy as np

from carsurv.common.errors import argument, argument_mistake, listing, on_command_line, shorten
from carsurv.common.notes import note
from carsurv.data.cells import ALWAYS_MISSING, CommaList, folded, item_text, label_key
from carsurv.data.columns.labels import (
    Labels,
    listed_values,
    positions_of,
    read_labels,
    spellings_of,
)
from carsurv.data.columns.numbers import parse_numbers, read_numbers
from carsurv.data.columns.times import DateColumn, DateOrder, parse_date, read_dates
from carsurv.data.source import Source
from carsurv.numerics.arrays import Flags, Floats

_COMPARISONS = {"<": operator.lt, "<=": operator.le, ">": operator.gt, ">=": operator.ge}
_SIGN = re.compile(r"[<>!=]=|[<>=]")
MOST_LEVELS, MOST_LEVELS_IN_ALL = 40, 100
_CUT = re.compile(r"(.+?)\s*([<>]=?)\s*([-+−]?[0-9]*\.?[0-9]+)\s*")


class Condition(NamedTuple):
    column: str
    sign: str
    values: Sequence[Any]
    """After = and != there may be several, and None or empty text stands for an empty cell."""

    @property
    def text(self) -> str:
        """What `parse_condition` reads as this."""
        texts = ["" if _is_empty(value) else item_text(value) for value in self.values]
        items = (text or '""' for text in texts) if len(texts) > 1 else texts
        return f"{self.column}{self.sign}{','.join(items)}"


def _is_empty(value: Any) -> bool:
    if isinstance(value, str):
        return not value.strip()
    return value is None or label_key(value) in ("nan", "<na>", "nat")


def _splits(text: str) -> list[Condition]:
    """A name may hold a sign too, as REDCap's "Outcome (choice=Died)" does."""
    splits = [
        Condition(text[: sign.start()].strip(), sign[0], [CommaList(text[sign.end() :])])
        for sign in _SIGN.finditer(text)
    ]
    if not splits:
        quotes = ". A shell needs quotes around < and >" if on_command_line() else ""
        cause = "write a condition such as 'PARAMCD=OS', 'stage=I,II' or 'age>=65'"
        raise argument_mistake(f"{cause}, not {shorten(text)!r}{quotes}", "where")
    return splits


def possible_columns(condition: Condition | str) -> list[str]:
    if isinstance(condition, Condition):
        return [condition.column]
    return [split.column for split in _splits(condition)]


def parse_condition(condition: Condition | str, source: Source) -> Condition:
    if isinstance(condition, Condition):
        return condition
    splits = _splits(condition)
    found = next((split for split in reversed(splits) if source.has(split.column)), splits[0])
    return found._replace(sign="=") if found.sign == "==" else found


def require_columns(conditions: Iterable[Condition | str], source: Source) -> None:
    for condition in conditions:
        source.position(parse_condition(condition, source).column)


def rows_among(source: Source, name: str, values: Sequence[Any]) -> tuple[Flags, str]:
    """The rows with one of the values, and those values as the output names them."""
    labels = read_labels(source, name)
    # A value that is written just so in the file is that value, whatever commas it has.
    if not (len(values) == 1 and folded(values[0]) in spellings_of(source, name, labels)):
        values = listed_values(source, name, labels, values)
    positions, shown = [], []
    for value in values:
        if _is_empty(value):
            positions += [-1, *labels.among(ALWAYS_MISSING)]
            shown.append("(empty)")
        else:
            positions += positions_of(source, name, labels, value)
            shown.append(labels.names[positions[-1]])
    return labels.rows_of(positions), listing(shown)


def _differences(source: Source, name: str, bound: str, order: DateOrder | None) -> Floats:
    """Each row's number or date less the bound; NaN where it is missing."""
    if re.fullmatch(r"[0-9]{4}-[0-9]{2}-[0-9]{2}", bound):
        if np.isfinite(day := parse_date(bound, "ymd")[0]):
            return read_dates([DateColumn(source, name)], order, lambda dates: dates.day - day)
    elif re.fullmatch(r"[-+−]?[0-9]*\.?[0-9]+(?:[eE][-+]?[0-9]+)?", bound):
        [number] = parse_numbers([bound], ".")
        differences = read_numbers(source, name) - number
        return np.where(np.abs(differences) <= 1e-14 * abs(number), 0, differences)
    cause = f"compare {name!r} with a number such as 2.5 or a date such as 2024-01-31"
    raise argument_mistake(f"{cause}, not {shorten(bound)!r}", "where")


def _judge(source: Source, condition: Condition, order: DateOrder | None) -> tuple[Flags, str, int]:
    """The rows that meet it, its values as the output names them, and the rows that cannot tell."""
    name, sign, values = condition
    if sign in _COMPARISONS:
        bound = values[0].strip()
        differences = _differences(source, name, bound, order)
        return _COMPARISONS[sign](differences, 0), bound, np.isnan(differences).sum()
    rows, shown = rows_among(source, name, values)
    return rows if sign == "=" else ~rows, shown, 0


def rows_meeting(source: Source, condition: Condition, order: DateOrder | None) -> Flags:
    return _judge(source, condition, order)[0]


def select(source: Source, condition: Condition, order: DateOrder | None) -> Source:
    name, sign, _ = condition
    rows, shown, unknown = _judge(source, condition, order)
    met = f"with {name} {sign} {shown}"
    if not rows.any():
        found = "" if sign in _COMPARISONS else f"; it holds {read_labels(source, name).quoted()}"
        raise source.error(name, f"{argument('where')} leaves no row {met}{found}")
    lacking = f" The others include {unknown:,} with no {name}." if unknown else ""
    note("chosen rows", f"Kept the {rows.sum():,} of {len(rows):,} rows {met}.{lacking}")
    return source.keeping(rows)


def columns_of_subgroup(text: str) -> list[str]:
    """The columns that it could mean, since a heading may itself look like a cut."""
    return [text, cut[1]] if (cut := _CUT.fullmatch(text)) else [text]


def column_of_subgroup(source: Source, text: str) -> str:
    return text if source.has(text) else columns_of_subgroup(text)[-1]


def read_cut(source: Source, text: str) -> Labels:
    """The two sides of the cut, the lower first."""
    cut = _CUT.fullmatch(text)
    assert cut is not None
    name, sign, bound = cut.groups()
    bound_is_above = sign in (">=", "<")
    is_missing = np.isnan(read_numbers(source, name))
    above = rows_meeting(source, Condition(name, ">=" if bound_is_above else ">", [bound]), None)
    signs = "<≥" if bound_is_above else "≤>"
    return Labels(np.where(is_missing, -1, above), [f"{sign} {bound}" for sign in signs], ["", ""])


def limit_levels(source: Source, names: Sequence[str], levels: Sequence[int]) -> None:
    for name, count in zip(names, levels, strict=True):
        if count > MOST_LEVELS:
            cause = f"it has {count:,} values, and the limit for subgroups is {MOST_LEVELS}"
            advice = f"a number can be cut in two, as in {argument('subgroups', f'{name}>=65')}"
            raise source.error(name, f"{cause}; {advice}")
    if sum(levels) > MOST_LEVELS_IN_ALL:
        cause = f"there are {sum(levels):,} levels, and the limit is {MOST_LEVELS_IN_ALL}"
        raise argument_mistake(cause, "subgroups")
