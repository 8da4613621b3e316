"""Plain text: decoding it as editors and spreadsheets save it, and laying it out."""

import codecs
from collections.abc import Iterable, Sequence

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF8, "utf-8-sig"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
# Python calls these unprintable: the spaces and joiners of French, Japanese and Persian text.
_HARMLESS = "\u00a0\u202f\u3000\u200c\u200d"


def _is_mostly_whole(text: str) -> bool:
    """Bytes of another encoding hardly ever make a letter of UTF-8."""
    beyond_ascii = len(text) - len(text.encode("ascii", "ignore"))
    return 2 * text.count("\ufffd") <= beyond_ascii


def decode(data: bytes) -> tuple[str, str]:
    """The text, with Unix line ends, and the name of the encoding that it was read in."""
    candidates = [name for mark, name in _MARKS if data.startswith(mark)][:1]
    if not candidates and b"\0" in (head := data[:2000]):
        # UTF-16 with no mark: the zero bytes of ASCII characters show the byte order.
        even, odd = head[0::2].count(0), head[1::2].count(0)
        if max(even, odd) > len(head) / 4:
            candidates = ["utf-16-be" if even > odd else "utf-16-le"]
    for encoding in [*candidates, "utf-8", "cp1252", "latin-1"]:
        try:
            text = data.decode(encoding)
        except UnicodeDecodeError:
            if not encoding.startswith("utf-8"):
                continue
            # A letter that was cut in two must not garble all the others.
            text = data.decode(encoding, "replace")
            if not _is_mostly_whole(text):
                continue
        break
    text = text.replace("\r\r\n", "\n").replace("\r\n", "\n").replace("\r", "\n")
    return text.lstrip("\ufeff").rstrip("\x1a"), encoding


def printable(text: str) -> str:
    """A user's text without the control characters that a terminal would obey."""
    return "".join(each if each.isprintable() or each in _HARMLESS else "?" for each in text)


def joined(items: Iterable[str], word: str = "and") -> str:
    """As in prose: a, b and c."""
    *first, last = items
    return f"{', '.join(first)} {word} {last}" if first else last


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
