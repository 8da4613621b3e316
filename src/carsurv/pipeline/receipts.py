"""Receipts: what a finished job was given and what it wrote, as checksums.

Times cannot tell a truncated file, or one that a spreadsheet saved again, from a good one.
"""

import json
from collections import defaultdict
from collections.abc import Iterable
from pathlib import Path
from typing import Any, TypeAlias

from carsurv.common.digests import digest, file_checksum
from carsurv.common.files import write_text
from carsurv.pipeline.layout import RECEIPTS

JobSettings: TypeAlias = dict[str, Any]


def _digest(settings: JobSettings) -> str:
    """Of their text, as in the receipts that earlier releases wrote."""
    return digest(json.dumps(settings))


def checksum(path: Path) -> str | None:
    try:
        return file_checksum(path)
    except FileNotFoundError:
        return None


def write_receipt(path: Path, settings: JobSettings, files: Iterable[Path]) -> None:
    checksums = {str(file): checksum(file) for file in files}
    write_text(path, json.dumps({"settings": _digest(settings), "files": checksums}))


def _read(path: Path) -> tuple[str | None, dict[str, str]]:
    try:
        receipt = json.loads(path.read_bytes())
        return receipt["settings"], dict(receipt["files"])
    except (FileNotFoundError, ValueError, KeyError, TypeError):
        return None, {}


def holds(path: Path, settings: JobSettings) -> bool:
    """Whether the job had these settings, and all its files are as they were."""
    recorded, files = _read(path)
    return recorded == _digest(settings) and all(checksum(Path(n)) == files[n] for n in files)


def recorded_checksums() -> dict[Path, list[str]]:
    """What all the folder's receipts say of each file."""
    recorded = defaultdict(list)
    for receipt in RECEIPTS.rglob("*.json"):
        for name, each in _read(receipt)[1].items():
            recorded[Path(name)].append(each)
    return dict(recorded)
