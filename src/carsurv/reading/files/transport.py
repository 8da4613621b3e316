"""SAS transport files, whose members and length pyreadstat does not check.

By SAS's TS-140, a file is a run of 80-byte records: three for the library, and then each member's
headers and its rows, packed end to end and padded with blanks to a whole record.
"""

import re
from typing import Any

from carsurv.common.errors import InputError
from carsurv.common.text import recognize_encoding
from carsurv.reading.files.columnar import misfit, read_statistical, readstat
from carsurv.reading.files.wanted import Wanted, limit_rows
from carsurv.reading.table.source import Source

_RECORD = 80
# The file states no encoding. This one makes a letter of every byte, so it loses nothing.
_BYTES = "iso8859-1"
_MEMBER = re.compile(rb"HEADER RECORD\*{7}(?:MEMBER|MEMBV8)  HEADER RECORD!{7}")
_ROWS = re.compile(rb"HEADER RECORD\*{7}OBS(?:  |V8)   HEADER RECORD!{7}(.{32})", re.DOTALL)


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


def read_transport(name: str, data: bytes, wanted: Wanted, encoding: str | None) -> Source:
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
