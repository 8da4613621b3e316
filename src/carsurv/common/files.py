"""Writing files so that each is whole or absent, whenever the writer dies."""

import uuid
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from carsurv.common.errors import InputError, as_path

PARTIAL_SUFFIX = ".partial"


def checked_path(path: Any, formats: Sequence[str], kind: str) -> Path:
    checked = as_path("path", path)
    if checked.suffix.lower() not in formats:
        raise InputError(f"{path}: a {kind}'s name must end in one of {', '.join(formats)}")
    if checked.is_dir():
        raise InputError(f"{path}: this is a folder")
    return checked


@contextmanager
def replacing(path: Path) -> Iterator[Path]:
    """Yield a temporary path, which takes the place of `path` if the block succeeds."""
    path.parent.mkdir(parents=True, exist_ok=True)
    temporary = path.with_name(f".{uuid.uuid4().hex}{PARTIAL_SUFFIX}")
    try:
        yield temporary
        temporary.replace(path)
    finally:
        temporary.unlink(missing_ok=True)


def write_text(path: Path, text: str) -> None:
    with replacing(path) as temporary:
        temporary.write_text(text, encoding="utf-8", newline="\n")


def write_if_changed(path: Path, text: str) -> None:
    """Leave an unchanged file alone, since its time decides what Snakemake reruns."""
    if not path.is_file() or path.read_bytes() != text.encode():
        write_text(path, text)
