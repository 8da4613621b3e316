"""Writing tables and users' text as LaTeX that compiles alone and can also be \\input."""

import unicodedata
from collections.abc import Iterator

from carsurv.common.text import printable
from carsurv.document.blocks import Listing
from carsurv.document.inline import Symbol
from carsurv.document.table import Entry, Rate, Table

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
# A table of more rows may not fit a page, so it is one that can break.
_ROWS_ON_PAGE = 45

_OPENING = r"""% Compile this, or \input it after loading booktabs, graphicx and longtable.
\expandafter\ifx\csname @nodocument\endcsname\relax
  \def\carsurvend{}
\else
  \documentclass{article}
  \usepackage[T1]{fontenc}
  \usepackage{lmodern,booktabs,graphicx,longtable}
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


def _lines(table: Table) -> Iterator[str]:
    layout = "l" * len(table.stubs) + "r" * (len(table.headings) - len(table.stubs))
    caption = rf"\caption{{{escape(table.caption)}}}"
    body = [line for block in table.blocks for line in (r"\midrule", *map(_row, block))]
    notes = [
        rf"\par\smallskip\noindent{{\footnotesize {escape(note)}\par}}" for note in table.notes
    ]
    if len(body) > _ROWS_ON_PAGE:
        size = r"\tiny" if len(layout) > 16 else r"\scriptsize" if len(layout) > 10 else r"\small"
        yield rf"\begingroup{size}\setlength{{\tabcolsep}}{{3pt}}"
        yield r"\setlength{\LTcapwidth}{\linewidth}"
        yield from (rf"\begin{{longtable}}{{{layout}}}", caption + r" \\", *_head(table))
        yield from (r"\endfirsthead", *_head(table), r"\midrule", r"\endhead", *body)
        yield from (r"\bottomrule", r"\end{longtable}", r"\endgroup", *notes)
    else:
        yield from (r"\begin{table}[!htbp]", caption + r"\smallskip")
        yield r"\centerline{\resizebox{\ifdim\width>\linewidth\linewidth\else\width\fi}{!}{%"
        yield from (rf"\begin{{tabular}}{{{layout}}}", *_head(table), *body)
        yield from (r"\bottomrule", r"\end{tabular}}}", *notes, r"\end{table}")


def as_comment(listing: Listing) -> str:
    lines = [f"{listing.caption}:", *listing.text.splitlines()]
    return "".join(f"% {printable(line)}\n" for line in lines)


def tables_text(tables: list[Table]) -> str:
    parts = ["\n".join(_lines(table)) for table in tables]
    return _OPENING + "\n\\clearpage\n".join(parts) + "\n\\carsurvend\n"
