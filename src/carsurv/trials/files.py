"""Opening a trial's file, whatever its format. The contents decide, not the name."""

import gzip
import io
import warnings
import zipfile
from collections.abc import Iterator, Sequence
from itertools import dropwhile
from pathlib import Path
from typing import Any

import pandas as pd

from carsurv.common.errors import InputError, listing, unknown
from carsurv.trials.grids import MOST_ROWS, Row, find_headings, gather
from carsurv.trials.source import Decimal, Source, folded
from carsurv.trials.text_files import read_text
from carsurv.trials.trial import ENDPOINT, SUBJECT

MOST_BYTES = 1_000_000_000
_OPTIONAL = (SUBJECT, ENDPOINT)
_SAS7BDAT = bytes(12) + bytes.fromhex("c2ea8160")


def _refuse_size(name: str, size: int) -> None:
    if size > MOST_BYTES:
        raise InputError(f"{name}: the limit is {MOST_BYTES:,} bytes, unpacked")


def _sheet_rows(sheet: Any) -> Iterator[Row]:
    sheet.reset_dimensions()  # Some programs record the wrong ones.
    for place, cells in enumerate(sheet.iter_rows(values_only=True), 1):
        yield place, ["" if cell is None else cell for cell in cells]


def _read_workbook(name: str, data: bytes, wanted: Sequence[str], sheet: str | None) -> Source:
    import openpyxl

    _refuse_size(name, sum(item.file_size for item in zipfile.ZipFile(io.BytesIO(data)).infolist()))
    book = openpyxl.load_workbook(io.BytesIO(data), read_only=True, data_only=True)
    found = {each.title: find_headings(_sheet_rows(each), wanted) for each in book.worksheets}
    if sheet is None:
        most = max(headings.matched for headings in found.values())
        sheet, *others = [title for title in found if found[title].matched == most]
        if others and most == len(set(map(folded, wanted))):
            titles = listing(map(repr, [sheet, *others]))
            raise InputError(
                f"{name}: the sheets {titles} all have the columns; name one with --sheet"
            )
    elif sheet not in found:
        raise InputError(f"{name}: {unknown('sheet', sheet, found)}")
    rows = list(dropwhile(lambda row: row[0] < found[sheet].place, _sheet_rows(book[sheet])))
    width = max((len(cells) for _, cells in rows), default=0)
    full = ((place, [*cells, *[""] * (width - len(cells))]) for place, cells in rows)
    source = gather(f"{name}, sheet {sheet!r}", "row", full, [*wanted, *_OPTIONAL])
    source.notes.insert(0, f"Read {source.name}.")
    return source


def _numbered(name: str, frame: pd.DataFrame, kind: str, **details: Any) -> Source:
    frame.index = pd.RangeIndex(1, len(frame) + 1)
    return Source(frame, name, notes=[f"Read {name} as {kind}."], **details)


def _read_parquet(name: str, data: bytes, wanted: Sequence[str]) -> Source:
    import pyarrow.parquet as pq

    file = pq.ParquetFile(io.BytesIO(data))
    if file.metadata.num_rows > MOST_ROWS:
        raise InputError(f"{name}: the limit is {MOST_ROWS:,} rows")
    headings, names = file.schema_arrow.names, set(map(folded, [*wanted, *_OPTIONAL]))
    table = file.read([heading for heading in headings if folded(heading) in names])
    return _numbered(name, table.to_pandas(ignore_metadata=True), "Parquet", headings=headings)


def _read_statistical(name: str, data: bytes, kind: str) -> Source:
    import pyreadstat

    if kind == "xport" and len(data) % 80:  # The reader would return the rows before the cut.
        raise InputError(f"{name}: the file is cut short; a transport file has 80-byte records")
    read = getattr(pyreadstat, f"read_{kind}")
    try:
        frame, about = read(io.BytesIO(data))
    except (UnicodeDecodeError, pyreadstat.ReadstatError):  # Older files don't name their encoding.
        frame, about = read(io.BytesIO(data), encoding="windows-1252")
    return _numbered(name, frame, kind, value_labels=about.variable_value_labels)


def _read(name: str, data: bytes, wanted: Sequence[str], sheet: str | None) -> Source:
    if data.startswith(b"\x1f\x8b"):
        data = gzip.GzipFile(fileobj=io.BytesIO(data)).read(MOST_BYTES + 1)
        _refuse_size(name, len(data))
    if data.startswith(b"PK\x03\x04"):
        return _read_workbook(name, data, wanted, sheet)
    if data.startswith(b"PAR1") and data.endswith(b"PAR1"):
        return _read_parquet(name, data, wanted)
    if data.startswith(b"\xd0\xcf\x11\xe0"):
        raise InputError(f"{name}: this workbook is old (.xls) or has a password; save it as .xlsx")
    old_stata = data[:1] in b"nopqrs" and data[1:3] in (b"\x01\x01", b"\x02\x01")
    kinds = {
        "xport": data.startswith(b"HEADER RECORD*******LIB"),
        "sas7bdat": data.startswith(_SAS7BDAT),
        "dta": data.startswith(b"<stata_dta>") or old_stata,
        "sav": data.startswith((b"$FL2", b"$FL3")),
    }
    for kind in filter(kinds.get, kinds):
        return _read_statistical(name, data, kind)
    return read_text(name, data, wanted, _OPTIONAL)


def read_file(
    path: Path, wanted: Sequence[str], sheet: str | None = None, decimal: Decimal | None = None
) -> Source:
    """Read a table that should have the `wanted` columns."""
    try:
        _refuse_size(str(path), path.stat().st_size)
        with path.open("rb") as file:
            data = file.read(MOST_BYTES + 1)
    except OSError as error:
        raise InputError(f"{path}: {error.strerror}") from None
    _refuse_size(str(path), len(data))
    try:
        with warnings.catch_warnings(action="ignore"):
            source = _read(str(path), data, wanted, sheet)
    except InputError:
        raise
    except Exception as error:  # Each library has its own ways to report a damaged file.
        raise InputError(
            f"{path}: the file is damaged, or of a kind not supported: {error}"
        ) from None
    return source.with_decimal(decimal, known=True) if decimal else source
