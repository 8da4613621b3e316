"""Files that name and type their own columns: Parquet, SAS, Stata and SPSS."""

import io
from collections.abc import Sequence
from typing import Any

import pandas as pd

from carsurv.common.errors import InputError
from carsurv.reading.files.wanted import MOST_ROWS, Wanted, limit_rows
from carsurv.reading.table.source import Source


def _numbered(name: str, frame: pd.DataFrame, kind: str, **details: Any) -> Source:
    frame.index = pd.RangeIndex(1, len(frame) + 1)
    return Source(frame, name, notes=[f"Read {name} as {kind}."], **details)


def read_parquet(name: str, data: bytes, wanted: Wanted) -> Source:
    import pyarrow as pa
    import pyarrow.parquet as pq

    file = pq.ParquetFile(pa.BufferReader(data))
    limit_rows(name, file.metadata.num_rows)
    headings = file.schema_arrow.names
    table = file.read([heading for heading in headings if wanted.keeps(heading)])
    return _numbered(name, table.to_pandas(ignore_metadata=True), "Parquet", headings=headings)


def readstat(data: bytes, kind: str, **options: Any) -> tuple[pd.DataFrame, Any]:
    """pyreadstat's table and metadata. `kind` ends the name of its function."""
    import pyreadstat

    read = getattr(pyreadstat, f"read_{kind}")
    for encoding in (None, "windows-1252"):  # Older files don't name their encoding.
        try:
            return read(io.BytesIO(data), encoding=encoding, **options)
        except (UnicodeDecodeError, pyreadstat.ReadstatError) as error:
            if "allocate memory" in str(error):
                raise MemoryError from None
    return read(io.BytesIO(data), encoding="iso-8859-1", **options)


def _readable(
    name: str, data: bytes, kind: str, columns: Sequence[str], wanted: Wanted
) -> list[str]:
    """The columns with no impossible date. One that is needed and has such a date is refused."""
    readable = []
    for column in columns:
        try:
            readstat(data, kind, usecols=[column])
            readable.append(column)
        except (OverflowError, ValueError):
            if wanted.needs(column):
                days, _ = readstat(data, kind, usecols=[column], disable_datetime_conversion=True)
                row = days[column].abs().argmax()
                cause = f"{days[column].iloc[row]:g} is no possible date"
                raise InputError(f"{name}: column {column!r}, row {row + 1}: {cause}") from None
    return readable


def read_statistical(name: str, data: bytes, kind: str, wanted: Wanted) -> Source:
    _, about = readstat(data, kind, metadataonly=True)
    limit_rows(name, about.number_rows or 0)
    columns = [heading for heading in about.column_names if wanted.keeps(heading)]
    options = {"row_limit": MOST_ROWS + 1}  # Not every file states its length.
    try:
        frame, labelled = readstat(data, kind, usecols=columns, **options)
    except (OverflowError, ValueError):
        columns = _readable(name, data, kind, columns, wanted)
        frame, labelled = readstat(data, kind, usecols=columns, **options)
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
        descriptions=about.column_names_to_labels,
    )
