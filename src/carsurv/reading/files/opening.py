"""Opening a trial's file, whatever its format. The contents decide, not the name."""

import gzip
import hashlib
import io
import warnings
from dataclasses import replace
from pathlib import Path, PurePosixPath
from zipfile import ZipFile

from carsurv.common.caller import argument
from carsurv.common.errors import InputError, listing
from carsurv.reading.files.columnar import read_parquet, read_statistical
from carsurv.reading.files.text import read_text
from carsurv.reading.files.transport import read_transport
from carsurv.reading.files.wanted import Wanted, limit_bytes
from carsurv.reading.table.source import Decimal, Source

_ZIP = b"PK\x03\x04"
_SAS7BDAT = bytes(12) + bytes.fromhex("c2ea8160")


def _unpack(name: str, archive: ZipFile, wanted: Wanted) -> tuple[str, bytes]:
    """The name and the contents of the one table in a zip file."""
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
    limit_bytes(name, archive.getinfo(chosen).file_size)
    return f"{name}, file {chosen!r}", archive.read(chosen)


def _read_zip(name: str, data: bytes, wanted: Wanted, packed: bool) -> Source:
    archive = ZipFile(io.BytesIO(data))
    parts = archive.namelist()
    if "[Content_Types].xml" in parts and any(part.endswith("workbook.xml") for part in parts):
        from carsurv.reading.files.workbook import read_workbook

        limit_bytes(name, sum(item.file_size for item in archive.infolist()))
        return read_workbook(name, data, wanted)
    if "[Content_Types].xml" in parts or "mimetype" in parts:
        raise InputError(f"{name}: this document is not an .xlsx workbook; save it as .xlsx or CSV")
    if packed:
        raise InputError(f"{name}: this is a zip file within another; unpack it first")
    return _read(*_unpack(name, archive, wanted), wanted, packed=True)


def _read(name: str, data: bytes, wanted: Wanted, packed: bool = False) -> Source:
    if data.startswith(b"\x1f\x8b"):
        data = _drain(name, gzip.GzipFile(fileobj=io.BytesIO(data)))
    if data.startswith(_ZIP):
        return _read_zip(name, data, wanted, packed)
    if data.startswith(b"PAR1") and (data.endswith(b"PAR1") or b"\0" in data):
        return read_parquet(name, data, wanted)
    if data.startswith(b"\xd0\xcf\x11\xe0"):
        raise InputError(f"{name}: this workbook is old (.xls) or has a password; save it as .xlsx")
    if data.startswith(b"HEADER RECORD*******LIB"):
        return read_transport(name, data, wanted)
    if data.startswith(_SAS7BDAT):
        return read_statistical(name, data, "sas7bdat", wanted)
    is_old_stata = data[:1] in b"nopqrs" and data[1:3] in (b"\x01\x01", b"\x02\x01")
    if data.startswith(b"<stata_dta>") or is_old_stata:
        return read_statistical(name, data, "dta", wanted)
    if data.startswith((b"$FL2", b"$FL3")):
        return read_statistical(name, data, "sav", wanted)
    return read_text(name, data, wanted)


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


def read_file(
    path: Path, names: list[str], table: str | None = None, decimal: Decimal | None = None
) -> Source:
    """Read the columns with these names, from a file or from one `table` within it."""
    try:
        with warnings.catch_warnings(action="ignore"):
            data = _contents(path)
            source = _read(str(path), data, Wanted(names, table))
    except InputError:
        raise
    except MemoryError:
        raise InputError(
            f"{path}: this machine ran out of memory in reading it; a copy with only the columns "
            "in use needs less"
        ) from None
    except Exception as error:  # Each library has its own ways to report a damaged file.
        raise InputError(
            f"{path}: the file is damaged, or of a kind not supported: {error}"
        ) from None
    source = replace(source, sha256=hashlib.sha256(data).hexdigest())
    return source.with_decimal(decimal, known=True) if decimal else source
