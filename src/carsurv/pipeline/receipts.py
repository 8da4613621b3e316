"""Receipts: what a finished job was given and what it wrote, as checksums.

Times cannot tell a truncated file, or one that a spreadsheet saved again, from a good one.
"""

import hashlib
import json
from collections.abc import Iterable
from pathlib import Path
from typing import NamedTuple

from carsurv.common.digests import digest
from carsurv.common.files import write_text


def _checksum(path: Path) -> str | None:
    try:
        with path.open("rb") as file:
            return hashlib.file_digest(file, "sha256").hexdigest()
    except FileNotFoundError:
        return None


def write_receipt(path: Path, settings: str, files: Iterable[Path]) -> None:
    checksums = {str(file): _checksum(file) for file in files}
    write_text(path, json.dumps({"settings": digest(settings), "files": checksums}))


class Audit(NamedTuple):
    holds: bool
    changed: list[str]
    """The receipt's files that are still there, but not as they were."""


def audit(path: Path, settings: str) -> Audit:
    try:
        receipt = json.loads(path.read_bytes())
        same_settings, files = receipt["settings"] == digest(settings), dict(receipt["files"])
        found = {name: _checksum(Path(name)) for name in files}
    except (FileNotFoundError, ValueError, KeyError, TypeError):
        return Audit(False, [])
    changed = [name for name, checksum in found.items() if checksum not in (None, files[name])]
    return Audit(same_settings and found == files, changed)
