"""Where `carsurv replay --out` may write: nowhere that would lose a user's file."""

import re
from pathlib import Path

from carsurv.common.errors import InputError
from carsurv.common.files import write_text

_NUMBER = rb"-?(?:inf|[0-9]+(?:\.[0-9]+)?(?:e[-+][0-9]+)?)"
_ROW = re.compile(rb"([0-9]+),[01](?:,(?:%b)?)+\s*" % _NUMBER)


def _is_replay(path: Path, headings: str) -> bool:
    """Whether the file has these headings, and below them only numbered rows of numbers."""
    with path.open("rb") as file:
        if file.readline().rstrip() != headings.encode():
            return False
        rows = enumerate(map(_ROW.fullmatch, file), 1)
        return all(row and int(row[1]) == number for number, row in rows)


def write_replay(path: Path, text: str) -> None:
    """Write a new file, or replace an empty one or an earlier replay's with the same columns."""
    if path.is_dir():
        raise InputError(f"--out: {path} is a folder; name a file, such as {path / 'trial.csv'}")
    if path.exists() and not path.is_file():  # A pipe or a device must not be swapped for a file.
        path.write_text(text, encoding="utf-8")
        return
    if path.exists() and path.stat().st_size and not _is_replay(path, text.partition("\n")[0]):
        raise InputError(
            f"--out: {path} exists and is not an earlier replay with the same columns; choose "
            "another name, or delete it first"
        )
    write_text(path, text)
