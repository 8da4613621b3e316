"""CDISC's Dataset-JSON, versions 1.0 and 1.1: as one object, with a row to a line, or packed."""

import json
import re
import zlib
from collections.abc import Iterator
from dataclasses import replace
from datetime import datetime, timedelta
from typing import Any

from carsurv.common.errors import InputError, argument
from carsurv.common.notes import note
from carsurv.common.text import decode
from carsurv.data.cells import Unreadable
from carsurv.data.files.grids import MOST_BYTES, CellGrid, WantedColumns, limit_bytes, limit_rows
from carsurv.data.source import Source

# The specification puts this start of a gzip header before a zlib stream. Some writers give a plain
# zlib or gzip stream, which zlib tells apart with these window bits.
_PREFIX, _ZLIB_OR_GZIP = b"\x1f\x8b\x08\0\0\0\0\0", 32 + zlib.MAX_WBITS
# Version 1.0 has SAS's counts of days or seconds, which only their format shows to be dates.
_SAS_ORIGIN = datetime(1960, 1, 1)
_SAS_FORMATS = {
    "days": re.compile(r"(?:DATE|(?:YYMMDD|MMDDYY|DDMMYY)[BCDNPS]?|(?:E|B|IS)8601DA)\d*\.?"),
    "seconds": re.compile(r"(?:DATETIME|(?:E|B|IS)8601DT)\d*\.?\d*"),
}
_ROW_NUMBER = "ITEMGROUPDATASEQ"


def unpack_dataset_json(name: str, data: bytes) -> bytes:
    stream = zlib.decompressobj(_ZLIB_OR_GZIP)
    packed = data.removeprefix(_PREFIX) if data.startswith(_PREFIX + b"\x78") else data
    limit_bytes(name, len(contents := stream.decompress(packed, MOST_BYTES + 1)))
    if not stream.eof:
        raise InputError(f"{name}: the file is truncated, or cut short in a transfer")
    return contents


def _json_values(name: str, text: str) -> Iterator[Any]:
    decoder, filled, end = json.JSONDecoder(), re.compile(r"\S"), 0
    while start := filled.search(text, end):
        try:
            value, end = decoder.raw_decode(text, start.start())
        except json.JSONDecodeError as error:
            place = f"{name}, line {error.lineno}, character {error.colno}"
            raise InputError(f"{place}: the JSON is damaged or cut short: {error.msg}") from None
        yield value


def _datasets(top: Any) -> dict[str, Any]:
    """By name, each in the form of version 1.1."""
    match top:
        case {"columns": [{"name": _}, *_]}:
            return {top.get("name", ""): top}
        case {"clinicalData": {"itemGroupData": groups}} | {
            "referenceData": {"itemGroupData": groups}
        }:
            return {
                group.get("name", key): group
                | {"columns": group["items"], "rows": group.get("itemData", [])}
                for key, group in groups.items()
            }
    return {}


def _cell(value: Any, sas_unit: str | None) -> Any:
    if sas_unit and isinstance(value, int | float):
        try:
            moment = _SAS_ORIGIN + timedelta(**{sas_unit: value})
        except (OverflowError, ValueError):
            return Unreadable(f"{value} is no possible date")
        return moment.date() if sas_unit == "days" else moment
    return "" if value is None else value


def _sas_unit(column: dict[str, Any]) -> str | None:
    shown = str(column.get("displayFormat", "")).upper()
    return next((unit for unit, form in _SAS_FORMATS.items() if form.fullmatch(shown)), None)


def read_dataset_json(
    name: str, data: bytes, wanted: WantedColumns, encoding: str | None
) -> Source:
    text, _ = decode(name, data, f"name its encoding with {argument('encoding')}", encoding)
    values = _json_values(name, text)
    if not (datasets := _datasets(next(values, None))):
        raise InputError(
            f"{name}: this JSON is not CDISC's Dataset-JSON, which lists its `columns` and its "
            "`rows`; save the table as that, or as CSV"
        )
    if len(datasets) > 1:
        names = {key: [c["name"] for c in dataset["columns"]] for key, dataset in datasets.items()}
        matched = {key: wanted.matched(headings) for key, headings in names.items()}
        datasets = {"": datasets[wanted.choose_table(name, "dataset", matched)]}
    [dataset] = datasets.values()
    columns, stated = dataset["columns"], dataset.get("records")
    limit_rows(name, stated or 0)
    headings = {k: c["name"] for k, c in enumerate(columns) if c["name"] != _ROW_NUMBER}
    grid, units = CellGrid(name, "row", 1, headings, wanted), [*map(_sas_unit, columns)]
    for place, row in enumerate(dataset.get("rows") or values, 1):
        if not isinstance(row, list) or len(row) != len(columns):
            raise InputError(f"{name}, row {place}: expected a list of {len(columns)} values")
        grid.add_row(place)
        for k, cells in grid.columns.items():
            cells.append(_cell(row[k], units[k]))
    if stated not in (None, len(grid.places)):
        raise InputError(f"{name}: it has {len(grid.places):,} rows, but says {stated:,} `records`")
    note("file", f"Read {name} as Dataset-JSON.")
    labels = {column["name"]: column.get("label") for column in columns}
    return replace(grid.source(), descriptions=labels, decimal_is_known=True)
