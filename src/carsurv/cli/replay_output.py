"""Where `carsurv replay --out` may write: nowhere that would lose a user's file."""

import csv
import re
from pathlib import Path

from carsurv.common.errors import InputError
from carsurv.common.files import write_text

_FIRST_COLUMNS = ["patient", "treated", "time", "event"]
_NUMBER = re.compile(r"-?(inf|[0-9]+(\.[0-9]+)?(e[-+][0-9]+)?)|")
# A number with 13 decimals was simulated, since nobody measures so finely.
_SIMULATED = re.compile(r"[0-9]\.[0-9]{13}")


def _is_replay(path: Path, headings: list[str]) -> bool:
    """Whether the file is laid out as a replay is, with the same columns or simulated numbers."""
    with path.open(encoding="utf-8", newline="") as file:
        if not file.readline(100_000).startswith(",".join(_FIRST_COLUMNS)):
            return False
        file.seek(0)
        rows = csv.reader(file)
        convincing = next(rows) == headings
        for number, row in enumerate(rows, 1):
            numbered = row[:1] == [str(number)] and row[1:2] in (["0"], ["1"])
            if not (numbered and all(map(_NUMBER.fullmatch, row))):
                return False
            convincing = convincing or any(map(_SIMULATED.search, row))
    return convincing


def write_replay(path: Path, text: str) -> None:
    """Write a new file, or replace an empty one or an earlier replay's."""
    if path.is_dir():
        raise InputError(f"--out: {path} is a folder; name a file, such as {path / 'trial.csv'}")
    if path.exists() and not path.is_file():  # A pipe or a device must not be swapped for a file.
        path.write_text(text, encoding="utf-8")
        return
    if path.exists() and path.stat().st_size:
        try:
            replaceable = _is_replay(path, text.partition("\n")[0].split(","))
        except (UnicodeDecodeError, csv.Error):
            replaceable = False
        if not replaceable:
            raise InputError(
                f"--out: {path} exists and is not an earlier replay; choose another name, or "
                "delete it first"
            )
    write_text(path, text)
