"""Delimited text, with any ordinary encoding and separator, and titles above the headings."""

import csv
import re
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from itertools import chain
from typing import Any

from carsurv.common.errors import InputError, argument
from carsurv.common.notes import note
from carsurv.common.text import decode
from carsurv.data.columns.numbers import decimal_mark
from carsurv.data.files.grids import (
    HEADING_ROWS,
    MOST_BYTES,
    CellGrid,
    PlacedRow,
    WantedColumns,
    find_headings,
    limit_rows,
)
from carsurv.data.source import Source

_SEPARATORS = {",": "commas", ";": "semicolons", "\t": "tabs", "|": "bars", " ": "spaces"}
_SAMPLE_LINES = 500


@contextmanager
def _long_cells() -> Iterator[None]:
    before = csv.field_size_limit(MOST_BYTES)
    try:
        yield
    finally:
        csv.field_size_limit(before)


def _reader(lines: Iterable[str], separator: str, strict: bool = False) -> Any:
    if separator == " ":
        lines = (line.replace("\t", " ").strip() for line in lines)
    ended = (line + "\n" for line in lines)
    return csv.reader(ended, delimiter=separator, skipinitialspace=True, strict=strict)


def _sample(lines: Sequence[str], separator: str) -> list[PlacedRow]:
    """Each line is read alone, since a title may hold a lone quote."""
    return [(place, next(_reader([line], separator))) for place, line in enumerate(lines, 1)]


def _separator(lines: Sequence[str], wanted: WantedColumns) -> str:
    """The one that stands between the names of the user's columns.

    The sniffers of csv and CleverCSV, which do not know those names, are misled by titles.
    """
    found = {s: find_headings(_sample(lines[:HEADING_ROWS], s), wanted) for s in _SEPARATORS}
    # Spaces come last among equals, since they also split the words of a title.
    return max(found, key=lambda s: (found[s].matched, s != " ", found[s].width))


def _filled_lines(text: str) -> int:
    """Counted in place: a string for each line of too long a file could fill the memory."""
    return re.sub("\n\n+", "\n", text).count("\n", 1)


def _has_stray_quote(lines: Sequence[str], separator: str, width: int) -> bool:
    """Whether a quote in one row's lines swallows the cells beside it, or the patients below."""
    try:
        next(_reader(lines, separator, strict=True))
    except csv.Error:
        return True
    # A second stray quote may close the first. The lines then still look like patients' rows.
    rows = ([cell.strip('" ') for cell in line.split(separator)] for line in lines)
    return sum(len(row) >= width and sum(c[:1].isdigit() for c in row) >= 2 for row in rows) >= 2


def _rows(name: str, lines: list[str], separator: str, first: int) -> Iterator[PlacedRow]:
    """The headings, which start in line `first`, and the rows below them."""
    reader, place, width = _reader(lines[first - 1 :], separator), first, 0
    for cells in reader:
        after, width = first + reader.line_num, width or len(cells)
        is_suspect = after > place + 1 or 0 < len(cells) < width
        if is_suspect and _has_stray_quote(lines[place - 1 : after - 1], separator, width):
            cause = "a quote is out of place: it opens a cell that runs on into others"
            raise InputError(f"{name}, line {place}: {cause}")
        yield place, cells
        place = after


def _gather(
    name: str, grid: CellGrid, rows: Iterator[PlacedRow], needed: Sequence[int], aligned: bool
) -> None:
    """In `aligned` rows a separator stands even beside an empty cell.

    A short row then lacks only its last cells. Otherwise there is no telling which it lacks.
    """
    headings, width = list(grid.headings.values()), len(grid.headings)
    shortest = max(needed, default=-1) + 1 if aligned else width
    columns = list(grid.columns.items())
    for place, cells in rows:
        if len(cells) != width or not cells[0] or cells[0] == headings[0]:
            filled = [k for k, cell in enumerate(cells) if cell.strip()]
            if not filled:
                continue
            if cells == headings:
                grid.skipped["repeated headings"].append(place)
                continue
            if cells[0].startswith("#") and len(cells) != width:
                grid.skipped["comments"].append(place)
                continue
            if filled[-1] >= width or len(cells) < shortest:
                raise InputError(
                    f"{name}, line {place}: {len(cells)} cells stand under {width} headings; "
                    "quote text that holds the separator, and remove any footer"
                )
            cells = [*cells, *[""] * (width - len(cells))]
        grid.add_row(place)
        for k, column in columns:
            column.append(cells[k])


@_long_cells()
def read_text(name: str, data: bytes, wanted: WantedColumns, encoding: str | None) -> Source:
    advice = (
        f"if the file is text, name its encoding with {argument('encoding')}; if not, save it as "
        ".xlsx, .parquet, .xpt, .sas7bdat, .dta or .sav, with that ending"
    )
    text, encoding = decode(name, data, advice, encoding)
    is_padded, is_cut_off = "\0" in text, "\n\0" in text or text.endswith("\0")
    # Some exports pad their cells with zero bytes. The empty line shows a quote that never closes.
    text = text.replace("\0", " ") + "\n"
    first_lines = text.split("\n", _SAMPLE_LINES)[:_SAMPLE_LINES]
    separator = _separator(first_lines, wanted)
    sample = _sample(first_lines, separator)
    matched, width, place = find_headings(sample, wanted)
    if is_cut_off or (is_padded and not matched):
        cause = "it has zero bytes, so it is damaged, or UTF-16 with no mark, or not text"
        raise InputError(f"{name}: {cause}; {advice}")
    limit_rows(name, _filled_lines(text) - sum(map(bool, first_lines[:place])))

    lines = text.split("\n")
    rows, below = _rows(name, lines, separator, place), [cells for _, cells in sample[place:]]
    _, headings = next(rows)
    if separator == " " and below and all(len(row) == width + 1 for row in below[:20] if row):
        headings = ["", *headings]  # R's write.table gives the row names no heading.
    grid = CellGrid(name, "line", place, dict(enumerate(headings)), wanted)
    needed = [k for k, heading in enumerate(headings) if wanted.needs(heading)]
    _gather(name, grid, rows, needed, aligned=separator != " ")
    del lines, rows
    note("file", f"Read {name} as {encoding} text separated by {_SEPARATORS[separator]}.")
    source, mark = grid.source(), decimal_mark(chain(*below))
    return source.with_decimal(mark or (None if separator == ";" else "."), known=mark is not None)
