"""Delimited text, with any ordinary encoding and separator, and titles above the headings."""

import csv
import io
import re
from collections.abc import Iterator, Sequence
from contextlib import suppress
from itertools import chain, islice

from carsurv.common.errors import InputError
from carsurv.common.text import decode
from carsurv.trials.grids import HEADING_ROWS, Row, find_headings, gather
from carsurv.trials.numbers import decimal_mark
from carsurv.trials.source import Source

_SEPARATORS = {",": "commas", ";": "semicolons", "\t": "tabs", "|": "bars", " ": "spaces"}
_SAMPLE_CHARACTERS = 1_000_000


def _rows(name: str, text: str, separator: str) -> Iterator[Row]:
    lines: Iterator[str] = io.StringIO(text)
    if separator == " ":
        lines = (line.replace("\t", " ").strip() + "\n" for line in lines)
    elif '" ' in text:  # Strict reading refuses padding after a closing quote.
        padding = re.compile(rf'(?<=[^{re.escape(separator)}"])" +(?={re.escape(separator)}|$)')
        lines = (padding.sub('"', line) for line in lines)
    reader, line = csv.reader(lines, delimiter=separator, skipinitialspace=True, strict=True), 1
    try:
        for cells in reader:
            yield line, cells
            line = reader.line_num + 1
    except csv.Error as error:
        raise InputError(f"{name}, line {line}: a quote is out of place ({error})") from None


def _sample(text: str, separator: str) -> list[Row]:
    """The first rows, as far as this separator can make sense of each."""
    rows = []
    for line, own in enumerate(text[:_SAMPLE_CHARACTERS].split("\n")[: 5 * HEADING_ROWS], 1):
        with suppress(InputError):
            rows += [(line, cells) for _, cells in _rows("", own, separator)]
    return rows


def read_text(name: str, data: bytes, wanted: Sequence[str], optional: Sequence[str]) -> Source:
    text, encoding = decode(data)
    if "\0" in text:
        raise InputError(f"{name}: this is not text, nor any other format that carsurv reads")
    samples = {separator: _sample(text, separator) for separator in _SEPARATORS}
    found = {separator: find_headings(rows, wanted) for separator, rows in samples.items()}
    # Spaces come last among equals, since they also split the words of a title.
    separator = max(found, key=lambda s: (found[s].matched, s != " ", found[s].width))
    headings = found[separator]
    below = [cells for line, cells in samples[separator] if line > headings.place]
    skipped = "\n" * (headings.place - 1)
    body = skipped + text.split("\n", headings.place - 1)[-1]
    rows: Iterator[Row] = islice(_rows(name, body, separator), headings.place - 1, None)
    if separator == " " and below and all(len(r) == headings.width + 1 for r in below[:20] if r):
        place, cells = next(rows)  # R's write.table gives the row names no heading.
        rows = chain([(place, ["", *cells])], rows)
    source = gather(name, "line", rows, [*wanted, *optional], aligned=separator != " ")
    mark = decimal_mark(chain(*below))
    source.notes.insert(0, f"Read {name} as {encoding} text separated by {_SEPARATORS[separator]}.")
    return source.with_decimal(mark or (None if separator == ";" else "."), known=mark is not None)
