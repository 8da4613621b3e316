"""Files that name and type their own columns: Parquet, SAS, Stata and SPSS."""

import io
from collections.abc import Callable
from functools import partial
from typing import Any

import pandas as pd

from carsurv.common.caller import argument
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


def _readable(name: str, read: Callable[..., Any], columns: list[str], wanted: Wanted) -> list[str]:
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
    name: str, data: bytes, kind: str, wanted: Wanted, encoding: str | None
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
