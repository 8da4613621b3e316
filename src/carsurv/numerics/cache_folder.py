"""Where this machine keeps its compiled kernels. Asking needs no numba."""

import os
from contextlib import suppress
from pathlib import Path

from platformdirs import user_cache_path

from carsurv.numerics.source import source_digest

SPARE_VARIABLE = "CARSURV_SPARE_CACHE"
"""A run's own folder, for the kernels that the usual one lacks and cannot take."""


def cache_folder() -> Path:
    return Path(os.environ.get("NUMBA_CACHE_DIR") or user_cache_path("carsurv"))


def cache_folders() -> list[Path]:
    """Each is read, and the first that can be is written."""
    return [cache_folder(), *map(Path, filter(None, [os.environ.get(SPARE_VARIABLE)]))]


def is_writable(folder: Path) -> bool:
    with suppress(OSError):
        folder.mkdir(parents=True, exist_ok=True)
    return os.access(folder, os.W_OK)


def folders_of(module: str) -> list[Path]:
    """An edit to the module, or to any that it imports, gives its kernels new ones."""
    return [root / source_digest(module) for root in cache_folders()]
