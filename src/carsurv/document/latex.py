"""Writing tables and users' text as LaTeX that compiles alone and can also be \\input."""

import re
import unicodedata
from collections.abc import Iterator

from carsurv.common.text import printable
from carsurv.document.blocks import Entry, Listing, Rate, Symbol, Table

# fmt: off
_SPECIAL = {
    "\\": r"\textbackslash{}", "~": r"\textasciitilde{}", "^": r"\textasciicircum{}",
    "<": r"\textless{}", ">": r"\textgreater{}", "|": r"\textbar{}", '"': r"\textquotedbl{}",
    "`": r"\textasciigrave{}", "[": "{[}", "]": "{]}", "*": "{*}", "-": "-{}",
    "†": r"\dag{}", "‡": r"\ddag{}", "–": "--", "—": "---", "−": "$-$", "≤": r"$\le$",
    "≥": r"$\ge$", "≠": r"$\ne$", "≈": r"$\approx$", "∞": r"$\infty$", "’": "'", "‘": "`",
    "“": "``", "”": "''", "…": r"\dots{}",
} | {char: "\\" + char for char in "&%$#_{}"}
# fmt: on
_GREEK = "αβγδεζηθικλμνξπρστυφχψωΓΔΘΛΞΠΣΦΨΩ"
_NOT_IN_T1 = "ĦħĸĿŀŉŦŧſ"
_ROWS_ON_PAGE = 48
# It shrinks a table that is too wide for the line, or too tall for a page with its notes.
_FITTING = (
    r"\centerline{\resizebox*{!}{\ifdim\totalheight>.8\textheight.8\textheight\else\totalheight\fi}"
    r"{\resizebox{\ifdim\width>\linewidth\linewidth\else\width\fi}{!}{%"
)

_OPENING = r"""% Compile this, or \input it after loading booktabs and graphicx.
\expandafter\ifx\csname @nodocument\endcsname\relax
  \def\carsurvend{}
\else
  \documentclass{article}
  \usepackage[T1]{fontenc}
  \usepackage{lmodern,booktabs,graphicx}
  \usepackage[margin=18mm]{geometry}
  \def\carsurvend{\end{document}}
  \begin{document}
\fi
"""


def _character(char: str) -> str:
    if char in _SPECIAL:
        return _SPECIAL[char]
    if char in _GREEK:
        name = unicodedata.name(char).split()[-1].replace("LAMDA", "LAMBDA")
        return f"$\\{name.lower() if char.islower() else name.title()}$"
    if ord(char) < 0x180 and char.isprintable() and char not in _NOT_IN_T1:
        return char
    return f"{{[}}U+{ord(char):04X}{{]}}"  # pdfLaTeX would stop at a character that it lacks.


def escape(text: str) -> str:
    return "".join(map(_character, unicodedata.normalize("NFC", " ".join(text.split()))))


def _entry(entry: Entry) -> str:
    if isinstance(entry, Symbol):
        return f"${entry.letter}_{{{entry.subscript}}}$"
    if isinstance(entry, Rate):
        return entry.number + (
            rf"\rlap{{\textsuperscript{{{escape(entry.marks)}}}}}" if entry.marks else ""
        )
    return escape(entry)


def _row(entries: list[Entry]) -> str:
    return " & ".join(map(_entry, entries)) + r" \\"


def _head(table: Table) -> Iterator[str]:
    yield r"\toprule"
    if table.groups:
        span, stubs = len(table.columns), len(table.stubs)
        groups = [rf"\multicolumn{{{span}}}{{c}}{{{escape(group)}}}" for group in table.groups]
        yield " & ".join([""] * stubs + groups) + r" \\"
        firsts = range(stubs + 1, len(table.headings) + 1, span)
        yield " ".join(rf"\cmidrule(lr){{{first}-{first + span - 1}}}" for first in firsts)
    yield _row(table.headings)


def _pages(table: Table) -> Iterator[list[str]]:
    """The lines of its body for each page. A block is divided only if it fills more than one."""
    page: list[str] = []
    for block in table.blocks:
        for first in range(0, len(block), _ROWS_ON_PAGE):
            rows = [r"\midrule", *map(_row, block[first : first + _ROWS_ON_PAGE])]
            if page and len(page) + len(rows) > _ROWS_ON_PAGE:
                yield page
                page = []
            page += rows
    yield page


def _lines(table: Table, label: str) -> Iterator[str]:
    layout = "l" * len(table.stubs) + "r" * (len(table.headings) - len(table.stubs))
    caption, pages = escape(table.caption), list(_pages(table))
    for number, body in enumerate(pages, 1):
        yield r"\begin{table}[!htbp]" if number == 1 else r"\clearpage\begin{table}[!htbp]"
        if number == 1:
            yield rf"\caption{{{caption}}}\label{{tab:{label}}}\smallskip"
        else:
            yield rf"\addtocounter{{table}}{{-1}}\caption[]{{{caption} (continued)}}\smallskip"
        yield from (_FITTING, rf"\begin{{tabular}}{{{layout}}}", *_head(table), *body)
        yield from (r"\bottomrule", r"\end{tabular}}}}")
        for note in table.notes if number == len(pages) else ():
            yield rf"\par\smallskip\noindent{{\footnotesize {escape(note)}\par}}"
        yield r"\end{table}"


def as_comment(listing: Listing) -> str:
    lines = [f"{listing.caption}:", *listing.text.splitlines()]
    return "".join(f"% {printable(line)}\n" for line in lines)


def tables_text(tables: list[Table], name: str) -> str:
    """The first is labelled tab:NAME, and the others tab:NAME:2 and so on."""
    name = re.sub(r"[^A-Za-z0-9_:-]", "-", name)
    labels = [name, *(f"{name}:{k}" for k in range(2, len(tables) + 1))]
    parts = ["\n".join(_lines(*labelled)) for labelled in zip(tables, labels, strict=False)]
    return _OPENING + "\n\\clearpage\n".join(parts) + "\n\\carsurvend\n"
