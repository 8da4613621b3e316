"""Plain text: decoding it as editors save it, laying it out, and numbers as text or JSON."""

import codecs
import math
import re
from collections.abc import Collection, Iterable, Mapping, Sequence
from typing import Any

from carsurv.common.errors import InputError

# Python calls these unprintable: the spaces and joiners of French, Japanese and Persian text.
_HARMLESS = "\u00a0\u202f\u3000\u200c\u200d"


def recognize_encoding(data: bytes) -> str:
    """That of a byte-order mark, or else the first of UTF-8 and Windows-1252 that all bytes fit.

    If none fits it is UTF-8, so that decoding can name the place.
    """
    from charset_normalizer import from_bytes

    match = from_bytes(
        data,
        cp_isolation=["utf_8", "utf_16", "utf_32", "cp1252"],
        preemptive_behaviour=False,
        # It must not judge by how much the text looks like prose: it takes ≥65 for Windows-1252.
        steps=1,
        chunk_size=1,
        threshold=math.inf,
    ).best()
    return codecs.lookup(match.encoding).name if match else "utf-8"


def _with_unix_line_ends(text: str) -> str:
    return text.replace("\r\r\n", "\n").replace("\r\n", "\n").replace("\r", "\n")


def decode(name: str, data: bytes, advice: str, encoding: str | None = None) -> tuple[str, str]:
    """A file's text, with Unix line ends, and the encoding that it was read in."""
    data = data.removeprefix(codecs.BOM_UTF8)
    encoding = encoding or recognize_encoding(data)
    try:
        text = data.decode(encoding)
    except UnicodeDecodeError as error:
        line = _with_unix_line_ends(data[: error.start].decode(encoding)).count("\n") + 1
        cause = f"the byte {data[error.start]:#04x} does not fit {encoding}"
        raise InputError(f"{name}, line {line}: {cause}; {advice}") from None
    return _with_unix_line_ends(text).lstrip("\ufeff").rstrip("\x1a"), encoding


def printable(text: str) -> str:
    """A user's text without the control characters that a terminal would obey."""
    return "".join(
        letter if letter.isprintable() or letter in _HARMLESS else "?" for letter in text
    )


def rounded(value: float, form: str) -> str:
    """As `format`, but a half goes away from 0, even one that the float falls just short of."""
    return format(value * (1 + 1e-13), form)


def joined(items: Iterable[str], word: str = "and") -> str:
    """As in prose: a, b and c."""
    *first, last = items
    return f"{', '.join(first)} {word} {last}" if first else last


def with_minus(numbers: str) -> str:
    """A printed page has minus signs where a keyboard has hyphens."""
    return re.sub(r"(?<!\w)-", "−", numbers)


def capitalized(label: str) -> str:
    """To start a line. A word such as pH or mRNA keeps its form."""
    return label[0].upper() + label[1:] if label.partition(" ")[0].islower() else label


def shared_and_own(texts: Mapping[str, Sequence[str]]) -> tuple[list[str], dict[str, list[str]]]:
    """The texts that every key has, and each key's others."""
    first, *rest = texts.values()
    shared = [text for text in first if all(text in known for known in rest)]
    return shared, {key: [t for t in text if t not in shared] for key, text in texts.items()}


def columns_text(rows: Sequence[Sequence[str]], left: int) -> str:
    """Align cells for a terminal: the first `left` columns to the left, the rest to the right."""
    cells = [[printable(cell) for cell in row] for row in rows]
    widths = [max(map(len, column)) for column in zip(*cells, strict=True)]
    lines = (
        "  ".join(
            cell.ljust(widths[k]) if k < left else cell.rjust(widths[k])
            for k, cell in enumerate(row)
        )
        for row in cells
    )
    return "\n".join(f"  {line}".rstrip() for line in lines)


def duration_text(seconds: float) -> str:
    if seconds < 90:
        return f"{max(seconds, 1):.0f} s"
    return f"{seconds / 60:.0f} min" if seconds < 5400 else f"{seconds / 3600:,.1f} h"


def span_text(counts: Collection[int]) -> str:
    """Such as "2,000", or "2,000 to 5,000"."""
    return " to ".join(f"{count:,}" for count in sorted({min(counts), max(counts)}))


def _value(value: Any) -> Any:
    if isinstance(value, Mapping | list):
        return for_json(value) if isinstance(value, Mapping) else list(map(_value, value))
    return None if isinstance(value, float) and not math.isfinite(value) else value


def for_json(values: Mapping[Any, Any]) -> dict[str, Any]:
    """JSON has no NaN or infinity, so they become None."""
    return {key: _value(value) for key, value in values.items()}
