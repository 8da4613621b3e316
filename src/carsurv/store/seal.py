"""A checksum of a whole Parquet file, kept inside that file.

Parquet's own checksums cover the pages, but not their headers or the footer. The writer puts a
blank seal in the footer's metadata, which is stored as plain text, and it is then filled in.
"""

import hashlib
import os
from typing import BinaryIO

_MARK, _DIGITS = "carsurv-sha256:", 64
BLANK = {"carsurv_seal": _MARK + "0" * _DIGITS}
_BLOCK = 1 << 20


def _find(file: BinaryIO) -> int | None:
    """The position of the seal's digits. A Parquet file ends with its footer's length and PAR1."""
    size = file.seek(0, os.SEEK_END)
    file.seek(max(size - 8, 0))
    footer = file.seek(max(size - 8 - int.from_bytes(file.read(4), "little"), 0))
    found = file.read().rfind(_MARK.encode())
    return None if found < 0 else footer + found + len(_MARK)


def _checksum(file: BinaryIO, digits: int) -> bytes:
    """Of everything but the digits themselves."""
    checksum = hashlib.sha256()
    file.seek(0)
    for start in range(0, digits, _BLOCK):
        checksum.update(file.read(min(_BLOCK, digits - start)))
    checksum.update(file.read()[_DIGITS:])
    return checksum.hexdigest().encode()


def fill_in(file: BinaryIO) -> None:
    digits = _find(file)
    assert digits is not None
    checksum = _checksum(file, digits)
    file.seek(digits)
    file.write(checksum)


def is_intact(file: BinaryIO) -> bool | None:
    """Whether the file is as it was written; None if it has no seal."""
    if (digits := _find(file)) is None:
        return None
    file.seek(digits)
    return file.read(_DIGITS) == _checksum(file, digits)
