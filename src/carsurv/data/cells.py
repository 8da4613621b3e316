"""A table's text: what one cell says, lists of such values, and the user's labels for them."""

import math
import re
import unicodedata
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from typing import Annotated, Any

from pydantic import BeforeValidator, Field

from carsurv.common.errors import InputError
from carsurv.common.settings import Label, Settings, mistake, setting

_INVISIBLE = dict.fromkeys(map(ord, "\ufeff\u200b\u200e\u200f\u2060\u00ad"))
_FULL_WIDTH = {code: code - 0xFEE0 for code in range(0xFF01, 0xFF5F)}
_PLAIN = _INVISIBLE | _FULL_WIDTH
_LONG_NUMBER = re.compile(r"-?[0-9]+(?:\.[0-9]{13,}|\.?[0-9]*[eE]-[0-9]+)")
_ROUNDING = 1e-14
_SPREADSHEET_ERROR = re.compile(r"#(?!NULL!)[¡¿]?[A-Z/0]+[!?]|#{4,}|Err:[0-9]{3}")

# Each set of marks is written as `label_key` gives it, and holds the one before.
ALWAYS_MISSING = frozenset(
    {"", "#n/a", "#nv", "#null!", "'--"}
    | {f".{letter}" for letter in "_abcdefghijklmnopqrstuvwxyz"}  # SAS and Stata.
    | {"[not available]", "[not evaluated]", "[unknown]", "[pending]", "[discrepancy]"}  # TCGA.
)
"""Marks that programs write, which are nobody's name for a category."""
USUALLY_MISSING = (
    ALWAYS_MISSING
    | {".", "-", "--", "–", "?", "\\n", "[not applicable]"}
    | {"na", "n/a", "n.a", "n.a.", "nan", "nat", "<na>", "null", "none"}
)
"""Also those that could be a name among other words, as NA is for North America."""
NOT_KNOWN = (
    USUALLY_MISSING
    | {"unknown", "unk", "missing", "not known", "not reported", "not recorded"}
    | {"not available", "not applicable", "not evaluated", "not assessed", "not done"}
)
"""Also words that cannot be a number or a status, though a stratum may be called so."""
_MOST_PARTS = 30
_MOST_LABELS = 1000


@dataclass(frozen=True)
class Unreadable:
    """Stands for a workbook's cell that has no value of its own."""

    cause: str


def tidy(text: object) -> str:
    """Text without the differences that a reader cannot see."""
    if not (plain := str(text)).isascii():
        plain = unicodedata.normalize("NFC", plain).translate(_PLAIN)
    return " ".join(plain.split())


def folded(text: object) -> str:
    return tidy(text).casefold()


def label_text(value: Any) -> str:
    """1, 1.0, "1,00" and 0.9999999999999999 are one label."""
    text = tidy(value.decode(errors="backslashreplace") if isinstance(value, bytes) else value)
    if _LONG_NUMBER.fullmatch(text) and math.isfinite(number := float(text)):
        whole = round(number)
        if abs(number - whole) <= _ROUNDING * max(1, abs(whole)):
            return str(whole)
    text = re.sub(r"^(-?[0-9]+)[.,]0{1,2}$|^([-0-9])[.,]0+$", r"\1\2", text)
    return "0" if text == "-0" else text


def cased_key(value: Any) -> str:
    """The same for spellings that differ only in spaces or a last full stop."""
    return re.sub(r"(?<=[^\W\d])\.$", "", label_text(value))


def label_key(value: Any) -> str:
    """The same for spellings that differ only in those, or in capitals."""
    return cased_key(value).casefold()


def fault_of(value: Any) -> str | None:
    """Why a cell can be neither a value nor a missing one, if that is so."""
    if isinstance(value, Unreadable):
        return value.cause
    if isinstance(value, str) and _SPREADSHEET_ERROR.fullmatch(value.strip()):
        return f"{value.strip()!r} is a spreadsheet's error, not a value; mend the cell"
    return None


class CommaList(str):
    """Text that may be several items between commas. Only the file's own names can tell."""


def item_text(value: Any) -> str:
    """What, as a `CommaList`, stands for this value."""
    if isinstance(value, CommaList):
        return value.strip()
    text = value if isinstance(value, str) else label_text(value)
    return f'"{text}"' if "," in text and "=" not in text else text


def _run(parts: list[str], start: int, stop: int) -> str:
    return ",".join(parts[start:stop]).strip()


def _is_quoted(text: str) -> bool:
    return len(text) > 1 and text[0] == text[-1] == '"'


def _stops(parts: list[str], start: int) -> range:
    return range(start + 1, min(start + _MOST_PARTS, len(parts)) + 1)


def possible_items(values: Iterable[Any]) -> list[Any]:
    """Every item that `split_known` could find."""
    items = []
    for value in values:
        if isinstance(value, CommaList):
            parts = value.split(",")
            runs = [_run(parts, k, stop) for k in range(len(parts)) for stop in _stops(parts, k)]
            items += [*filter(None, runs), *(run[1:-1] for run in runs if _is_quoted(run))]
        else:
            items.append(value)
    return items


def _first_item(parts: list[str], known: Callable[[str], bool]) -> tuple[str, int]:
    """The item that starts these parts, and how many it takes."""
    for stop in reversed(_stops(parts, 0)):
        if stop > 1 and known(run := _run(parts, 0, stop)):
            if all(known(part.strip()) for part in parts[:stop]):
                raise InputError(
                    f"{run!r} could be one item or several; put it in double quotes, as in "
                    f"'\"{run}\"', or repeat the flag for each"
                )
            return run, stop
    for stop in _stops(parts, 0):
        if _is_quoted(run := _run(parts, 0, stop)) and not known(run):
            return run[1:-1], stop
    return parts[0].strip(), 1


def split_known(values: Iterable[Any], known: Callable[[str], bool]) -> list[Any]:
    """Split at each comma that is not within a `known` name or double quotes."""
    items = []
    for value in values:
        if not isinstance(value, CommaList) or not value.strip():
            items.append(value)
            continue
        parts = value.split(",")
        while parts:
            item, taken = _first_item(parts, known)
            if item or '"' in parts[0]:
                items.append(item)
            parts = parts[taken:]
    return items


def levels_by_value(levels: Any) -> Any:
    """A list gives the order alone."""
    if not isinstance(levels, dict | list | tuple):
        raise mistake("expected a list of the values, or `value: label` lines")
    pairs = levels.items() if isinstance(levels, dict) else ((level, "") for level in levels)
    found: dict[str, tuple[str, str]] = {}
    for value, label in pairs:
        if cased_key(value) in found:
            raise mistake(f"{label_text(value)!r} is listed twice")
        if isinstance(label, dict | list):
            raise mistake("expected text", str(value))
        found[cased_key(value)] = label_text(value), "" if label is None else str(label)
    return dict(found.values())


_Levels = Annotated[
    dict[str, Label], Field(max_length=_MOST_LABELS), BeforeValidator(levels_by_value)
]


class ColumnLabel(Settings):
    label: Label = setting("", "The column's name in tables, figures and text.")
    levels: _Levels = setting(
        {}, "Its values in the order to show them: a list, or each with its label."
    )

    def as_data(self) -> Any:
        if not self.levels:
            return self.label
        levels = self.levels if any(self.levels.values()) else list(self.levels)
        return ({"label": self.label} if self.label else {}) | {"levels": levels}


def label_alone(value: Any) -> Any:
    return {"label": value} if isinstance(value, str) else value


_Name = Annotated[str, BeforeValidator(str)]
_Label = Annotated[ColumnLabel, BeforeValidator(label_alone)]
ColumnLabels = Annotated[dict[_Name, _Label], Field(max_length=_MOST_LABELS)]
