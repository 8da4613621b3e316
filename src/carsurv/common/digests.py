"""Short names for values. Random streams are keyed by them, so the recipe must never change."""

import hashlib
import json
from pathlib import Path
from typing import Any


def digest(*parts: Any) -> str:
    """Sixteen hexadecimal digits that stand for JSON-like values."""
    return hashlib.sha256(json.dumps(parts).encode()).hexdigest()[:16]


def file_checksum(path: Path) -> str:
    with path.open("rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()
