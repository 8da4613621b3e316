"""What a single cell says: its text, and whether it marks a missing value or a fault."""

import math
import re
import unicodedata
from dataclasses import dataclass
from typing import Any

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
