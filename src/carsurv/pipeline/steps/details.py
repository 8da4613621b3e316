"""The step that only copies, and so loads nothing."""

import json
from pathlib import Path

from carsurv.common.files import write_text


def unpack(details: Path, rows: Path, detail: str) -> None:
    write_text(rows, json.loads(details.read_bytes())[detail])
