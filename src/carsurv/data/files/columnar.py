"""Files that name and type their own columns: Parquet, SAS, Stata and SPSS.

pyreadstat checks neither the members nor the length of a SAS transport file. By SAS's TS-140, that
is a run of 80-byte records: three for the library, and then each member's headers and its rows,
packed end to end and padded with blanks to a whole record.
"""

import io
import re
from collections.abc import Callable
from functools import partial
from typing import Any

import pandas as pd

from carsurv.common.errors import InputError, argument
from carsurv.common.notes import note
from carsurv.common.text import recognize_encoding
from carsurv.data.files.grids import MOST_ROWS, WantedColumns, limit_rows
from carsurv.data.source import Source

_RECORD = 80
# The file states no encoding. This one makes a letter of every byte, so it loses nothing.
_BYTES = "iso8859-1"
_MEMBER = re.compile(rb"HEADER RECORD\*{7}(?:MEMBER|MEMBV8)  HEADER RECORD!{7}")
_ROWS = re.compile(rb"HEADER RECORD\*{7}OBS(?:  |V8)   HEADER RECORD!{7}(.{32})", re.DOTALL)


def _numbered(name: str, frame: pd.DataFrame, kind: str, **details: Any) -> Source:
    frame.index = pd.RangeIndex(1, len(frame) + 1)
    note("file", f"Read {name} as {kind}.")
    return Source(frame, name, **details)


def read_parquet(name: str, data: bytes, wanted: WantedColumns) -> Source:
    import pyarrow as pa
    import pyarrow.parquet as pq

    file = pq.ParquetFile(pa.BufferReader(data))
    limit_rows(name, file.metadata.num_rows)
    headings = file.schema_arrow.names
    table = file.read([heading for heading in headings if wanted.keeps(heading)])
    return _numbered(name, table.to_pandas(ignore_metadata=True), "Parquet", headings=headings)


def readstat(
    data: bytes, kind: str, encoding: str | None, **options: Any
) -> tuple[pd.DataFrame, Any]:
    """pyreadstat's table and metadata. `kind` ends the name of its function."""
    import pyreadstat

    try:
        return getattr(pyreadstat, f"read_{kind}")(io.BytesIO(data), encoding=encoding, **options)
    except pyreadstat.ReadstatError as error:  # Only its words tell one cause from another.
        if "allocate memory" in str(error):
            raise MemoryError from None
        if "encoding" in str(error) or "character set" in str(error):
            raise UnicodeError(error) from None
        raise


def misfit(place: str, error: UnicodeError) -> InputError:
    advice = f"name the file's encoding with {argument('encoding')}"
    return InputError(f"{place}: the text does not fit the encoding ({error}); {advice}")


def _readable(
    name: str, read: Callable[..., Any], columns: list[str], wanted: WantedColumns
) -> list[str]:
    """The columns with no impossible date. One that is needed and has such a date is refused."""
    readable = []
    for column in columns:
        try:
            read(usecols=[column])
            readable.append(column)
        except UnicodeError as error:
            raise misfit(f"{name}: column {column!r}", error) from None
        except (OverflowError, ValueError):
            if wanted.needs(column):
                days, _ = read(usecols=[column], disable_datetime_conversion=True)
                row = days[column].abs().argmax()
                cause = f"{days[column].iloc[row]:g} is no possible date"
                raise InputError(f"{name}: column {column!r}, row {row + 1}: {cause}") from None
    return readable


def read_statistical(
    name: str, data: bytes, kind: str, wanted: WantedColumns, encoding: str | None
) -> Source:
    try:
        _, about = readstat(data, kind, encoding, metadataonly=True)
    except UnicodeError as error:
        raise misfit(f"{name}: the columns' names and labels", error) from None
    limit_rows(name, about.number_rows or 0)
    columns = [heading for heading in about.column_names if wanted.keeps(heading)]
    # Not every file states its length.
    read = partial(readstat, data, kind, encoding, row_limit=MOST_ROWS + 1)
    try:
        frame, labelled = read(usecols=columns)
    except (OverflowError, ValueError):
        frame, labelled = read(usecols=_readable(name, read, columns, wanted))
    limit_rows(name, len(frame))
    for heading, stored in labelled.readstat_variable_types.items():
        if stored == "float" and frame[heading].dtype == float:  # pyreadstat has widened it.
            frame[heading] = frame[heading].astype("float32")
    return _numbered(
        name,
        frame,
        kind,
        headings=about.column_names,
        value_labels=labelled.variable_value_labels,
        descriptions=labelled.column_names_to_labels,
    )


def _cut_short(name: str, sign: str) -> InputError:
    return InputError(f"{name}: the file is truncated, or cut short in a transfer: {sign}")


def _members(data: bytes) -> list[bytes]:
    """Each member as a file of its own."""
    starts = [found.start() for found in _MEMBER.finditer(data) if found.start() % _RECORD == 0]
    if len(starts) < 2:
        return [data]
    stops = [*starts[1:], len(data)]
    return [data[: starts[0]] + data[start:stop] for start, stop in zip(starts, stops, strict=True)]


def _check_length(name: str, member: bytes, width: int) -> None:
    header = _ROWS.search(member)
    if not header:
        raise _cut_short(name, "it ends before its first row")
    rows, rest = divmod(len(member) - header.end(), max(width, 1))
    if rest >= _RECORD or member[len(member) - rest :].strip(b" "):
        raise _cut_short(name, f"it ends within row {rows + 1:,}")
    stated = header[1][:15].strip()  # Only version 8 has a count; version 5 has zeros.
    if stated.isdigit() and int(stated) > rows:
        raise _cut_short(name, f"it should have {int(stated):,} rows")
    limit_rows(name, rows - _RECORD // max(width, 1))  # The padding may look like rows.


def _decode_text(source: Source, encoding: str | None) -> None:
    """Turn the cells and the columns' labels, which were read as `_BYTES`, into what they say."""
    frame, labels = source.frame, source.descriptions
    texts = (
        text for k in frame for text in (labels[k], *frame[k].unique()) if isinstance(text, str)
    )
    encoding = encoding or recognize_encoding("\n".join(texts).encode(_BYTES))

    def decoded(cell: Any) -> Any:
        return cell.encode(_BYTES).decode(encoding) if isinstance(cell, str) else cell

    for heading in frame:
        try:
            labels[heading] = decoded(labels[heading])
            if frame[heading].dtype.kind == "O":
                frame[heading] = frame[heading].map(decoded)
        except UnicodeError as error:
            raise misfit(f"{source.name}: column {heading!r}", error) from None


def read_transport(name: str, data: bytes, wanted: WantedColumns, encoding: str | None) -> Source:
    if len(data) % _RECORD:
        raise _cut_short(name, "a transport file has 80-byte records")
    members: dict[str, tuple[bytes, Any]] = {}
    for member in _members(data):
        _, about = readstat(member, "xport", _BYTES, metadataonly=True)
        title = about.table_name or "unnamed"
        if title in members:
            title = f"{title} ({len(members) + 1})"
        members[title] = member, about
    if len(members) > 1:
        matched = {key: wanted.matched(about.column_names) for key, (_, about) in members.items()}
        title = wanted.choose_table(name, "member", matched)
        name = f"{name}, member {title!r}"
    member, about = members[title]
    _check_length(name, member, sum(about.variable_storage_width.values()))
    source = read_statistical(name, member, "xport", wanted, _BYTES)
    _decode_text(source, encoding)
    return source
