"""Delimited text, with any ordinary encoding and separator, and titles above the headings."""

import csv
import re
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, suppress
from itertools import chain

import numpy as np

from carsurv.common.errors import InputError
from carsurv.common.text import decode
from carsurv.reading.columns.numbers import decimal_mark
from carsurv.reading.files.grids import HEADING_ROWS, Grid, Row, find_headings
from carsurv.reading.files.wanted import MOST_BYTES, MOST_ROWS, Wanted, limit_rows
from carsurv.reading.table.source import Source

_SEPARATORS = {",": "commas", ";": "semicolons", "\t": "tabs", "|": "bars", " ": "spaces"}
_SAMPLE_CHARACTERS = 1_000_000
_CHUNK = 1 << 22


@contextmanager
def _long_cells() -> Iterator[None]:
    before = csv.field_size_limit(MOST_BYTES)
    try:
        yield
    finally:
        csv.field_size_limit(before)


def _count_rows(text: str) -> int:
    """The lines that are not empty and end outside quotes, much faster than by parsing them."""
    rows, quoted, last = 0, 0, ord("\n")
    for start in range(0, len(text), _CHUNK):
        chunk = np.frombuffer(text[start : start + _CHUNK].encode("ascii", "replace"), np.uint8)
        ends, quotes = np.flatnonzero(chunk == ord("\n")), np.flatnonzero(chunk == ord('"'))
        filled = np.append(np.uint8(last), chunk)[ends] != ord("\n")
        rows += int((filled & ((np.searchsorted(quotes, ends) + quoted) % 2 == 0)).sum())
        quoted, last = (quoted + len(quotes)) % 2, chunk[-1]
    return rows


def _lines(text: str, separator: str) -> list[str]:
    lines = text.split("\n")
    if separator == " ":
        return [line.replace("\t", " ").strip() for line in lines]
    if '" ' in text:  # Strict reading refuses padding after a closing quote.
        padding = re.compile(rf'(?<=[^{re.escape(separator)}"])" +(?={re.escape(separator)}|$)')
        return [padding.sub('"', line) for line in lines]
    return lines


def _loose_cells(line: str, separator: str) -> list[str]:
    """A line's cells, where a quote that does not enclose a whole cell is just a character."""
    mark = re.escape(separator)
    cell = re.compile(rf' *(?:"((?:[^"]|"")*+)"|([^{mark}]*)){mark}')
    return [quoted.replace('""', '"') or bare for quoted, bare in cell.findall(line + separator)]


def _rows(
    name: str,
    lines: list[str],
    separator: str,
    start: int = 0,
    fits: Callable[[list[str]], bool] = lambda cells: False,
) -> Iterator[Row]:
    """The rows from `lines[start]` on. A line with a stray quote is read alone, if it `fits`."""

    def is_row(line: str) -> bool:
        cells = _loose_cells(line, separator)
        return fits(cells) and sum(cell[:1].isdigit() for cell in cells) >= 2

    while start < len(lines):
        first, feed = start, (lines[k] + "\n" for k in range(start, len(lines)))
        reader = csv.reader(feed, delimiter=separator, skipinitialspace=True, strict=True)
        try:
            for cells in reader:
                stop = first + reader.line_num
                # Two stray quotes would make one cell of all the patients between them.
                if stop > start + 1 and all(map(is_row, lines[start:stop])):
                    break
                yield start + 1, cells
                start = stop
            else:
                return
        except csv.Error as error:
            if not fits(_loose_cells(lines[start], separator)):
                cause = f"a quote is out of place ({error})"
                raise InputError(f"{name}, line {start + 1}: {cause}") from None
        yield start + 1, _loose_cells(lines[start], separator)
        start += 1


def _sample(head: str, separator: str) -> list[Row]:
    """The first rows, as far as this separator can make sense of each."""
    rows = []
    for place, line in enumerate(_lines(head, separator), 1):
        with suppress(InputError):
            rows += [(place, cells) for _, cells in _rows("", [line], separator)]
    return rows


def _gather(
    name: str, grid: Grid, rows: Iterator[Row], needed: Sequence[int], aligned: bool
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
def read_text(name: str, data: bytes, wanted: Wanted) -> Source:
    text, encoding = decode(data)
    head = "\n".join(text[:_SAMPLE_CHARACTERS].split("\n")[: 5 * HEADING_ROWS])
    samples = {separator: _sample(head, separator) for separator in _SEPARATORS}
    found = {separator: find_headings(rows, wanted) for separator, rows in samples.items()}
    # Spaces come last among equals, since they also split the words of a title.
    separator = max(found, key=lambda s: (found[s].matched, s != " ", found[s].width))
    matched, width, place = found[separator]
    if "\0" in text:
        if not matched:
            raise InputError(f"{name}: this is not text, nor any other format that carsurv reads")
        if "\n\0" in text or text.endswith("\0"):
            raise InputError(f"{name}: the file is damaged; zero bytes stand in place of rows")
        text = text.replace("\0", " ")  # Some exports pad their cells so.
    if text.count("\n") > MOST_ROWS:
        limit_rows(name, _count_rows(text) - place)

    lines = _lines(text, separator)
    below = [cells for line, cells in samples[separator] if line > place]
    _, headings = next(_rows(name, lines, separator, place - 1), (1, []))
    if separator == " " and below and all(len(row) == width + 1 for row in below[:20] if row):
        headings = ["", *headings]  # R's write.table gives the row names no heading.
    grid = Grid(name, "line", place, dict(enumerate(headings)), wanted)
    needed = [k for k, heading in enumerate(headings) if wanted.needs(heading)]

    def fits(cells: list[str]) -> bool:
        return len(cells) == len(headings) and not any('"' in cells[k] for k in needed)

    rows = _rows(name, lines, separator, place - 1, fits)
    next(rows)
    _gather(name, grid, rows, needed, aligned=separator != " ")
    del lines, rows
    source, mark = grid.source(), decimal_mark(chain(*below))
    source.notes.insert(0, f"Read {name} as {encoding} text separated by {_SEPARATORS[separator]}.")
    return source.with_decimal(mark or (None if separator == ";" else "."), known=mark is not None)
