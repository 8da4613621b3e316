"""Opening a trial's file, in the format that its name's ending gives."""

import codecs
import gzip
import hashlib
import io
import warnings
from dataclasses import replace
from os import PathLike
from pathlib import Path, PurePosixPath
from typing import Any
from zipfile import ZipFile

import pandas as pd

from carsurv.common.errors import InputError, argument, argument_name, listing, wrong_kind
from carsurv.data.files.columnar import read_parquet, read_statistical, read_transport
from carsurv.data.files.dataset_json import read_dataset_json, unpack_dataset_json
from carsurv.data.files.grids import WantedColumns, limit_bytes
from carsurv.data.files.text import read_text
from carsurv.data.patients.settings import as_source
from carsurv.data.source import Decimal, Source


def _unpack(name: str, data: bytes, wanted: WantedColumns) -> tuple[str, bytes]:
    """The name and the contents of the one table in a zip file."""
    archive = ZipFile(io.BytesIO(data))
    files = [
        item.filename
        for item in archive.infolist()
        if not item.is_dir() and not PurePosixPath(item.filename).name.startswith(".")
    ]
    if not files:
        raise InputError(f"{name}: the zip file is empty")
    chosen = wanted.named_table(name, "file", files) if len(files) > 1 else files[0]
    if chosen is None:
        found = listing(map(repr, files))
        raise InputError(f"{name}: it holds {found}; name one with {argument('sheet')}")
    if len(files) > 1:
        wanted.table = None
    if archive.getinfo(chosen).flag_bits & 1:
        raise InputError(f"{name}: {chosen!r} has a password; unpack it first")
    if chosen.lower().endswith(".zip"):
        raise InputError(f"{name}: {chosen!r} is a zip file within another; unpack it first")
    limit_bytes(name, archive.getinfo(chosen).file_size)
    return chosen, archive.read(chosen)


def _read(name: str, data: bytes, wanted: WantedColumns, encoding: str | None) -> Source:
    if not data:
        raise InputError(f"{name}: the file is empty")
    file = name
    if file.lower().endswith(".zip"):
        file, data = _unpack(name, data, wanted)
        name = f"{name}, file {file!r}"
    if file.lower().endswith(".gz"):
        data = _drain(name, gzip.GzipFile(fileobj=io.BytesIO(data)))
    match PurePosixPath(file.lower().removesuffix(".gz")).suffix:
        case ".xlsx" | ".xlsm" | ".xltx" | ".xltm":
            from carsurv.data.files.workbook import read_workbook

            return read_workbook(name, data, wanted)
        case ".parquet" | ".parq" | ".pq":
            return read_parquet(name, data, wanted)
        case ".xpt" | ".xport" | ".v8xpt":
            return read_transport(name, data, wanted, encoding)
        case ".json" | ".ndjson":
            return read_dataset_json(name, data, wanted, encoding)
        case ".dsjc":
            return read_dataset_json(name, unpack_dataset_json(name, data), wanted, encoding)
        case ".sas7bdat":
            return read_statistical(name, data, "sas7bdat", wanted, encoding)
        case ".dta":
            return read_statistical(name, data, "dta", wanted, encoding)
        case ".sav" | ".zsav":
            return read_statistical(name, data, "sav", wanted, encoding)
    return read_text(name, data, wanted, encoding)


def _drain(name: str, stream: io.BufferedIOBase) -> bytes:
    """Read in pieces, since one read of the limit's length would reserve that much memory."""
    contents = io.BytesIO()
    while piece := stream.read(1 << 24):
        contents.write(piece)
        limit_bytes(name, contents.tell())
    return contents.getvalue()


def _contents(path: Path) -> bytes:
    try:
        limit_bytes(str(path), path.stat().st_size)
        with path.open("rb") as file:
            return _drain(str(path), file)
    except OSError as error:
        raise InputError(f"{path}: {error.strerror}") from None


def _standard_name(path: Path, encoding: str) -> str:
    try:
        "".encode(encoding)  # Unlike a look-up, this refuses codecs that are not for text.
    except (LookupError, ValueError):
        cause = f"unknown encoding {encoding!r}; names are such as utf-8, cp1250 and shift-jis"
        raise InputError(f"{path}: {argument_name('encoding')}: {cause}") from None
    return codecs.lookup(encoding).name.removesuffix("-sig").replace("_", "-")


def read_table(
    data: Any,
    names: list[str],
    table: str | None,
    decimal: Decimal | None,
    encoding: str | None,
    keeps_all: bool = False,
) -> Source:
    """From a file's path or a DataFrame. It `keeps_all` the columns if a plug-in may want one."""
    if isinstance(data, str | PathLike):
        return read_file(Path(data), names, table, decimal, encoding, keeps_all)
    if not isinstance(data, pd.DataFrame):
        raise wrong_kind("data", "a pandas DataFrame or a file's path", data)
    return as_source(data, decimal)


def read_file(
    path: Path,
    names: list[str],
    table: str | None = None,
    decimal: Decimal | None = None,
    encoding: str | None = None,
    keeps_all: bool = False,
) -> Source:
    """Read the columns with these names, from a file or from one `table` within it."""
    encoding = encoding and _standard_name(path, encoding)
    try:
        with warnings.catch_warnings(action="ignore"):
            data = _contents(path)
            source = _read(str(path), data, WantedColumns(names, table, keeps_all), encoding)
    except InputError:
        raise
    except MemoryError:
        raise InputError(
            f"{path}: this machine ran out of memory in reading it; a copy with only the columns "
            "in use needs less"
        ) from None
    except Exception as error:  # Each library has its own ways to report a damaged file.
        raise InputError(
            f"{path}: the file is damaged, has a password, or is not what its name says: {error}"
        ) from None
    source = replace(source, sha256=hashlib.sha256(data).hexdigest())
    return source.with_decimal(decimal, known=True) if decimal else source
