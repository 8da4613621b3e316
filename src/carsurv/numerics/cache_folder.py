"""Where this machine keeps its compiled kernels. Asking needs no numba."""

import os
from contextlib import suppress
from pathlib import Path

from platformdirs import user_cache_path

from carsurv.numerics.source import source_digest


def cache_folder() -> Path:
    return Path(os.environ.get("NUMBA_CACHE_DIR") or user_cache_path("carsurv"))


def is_writable(folder: Path) -> bool:
    with suppress(OSError):
        folder.mkdir(parents=True, exist_ok=True)
    return os.access(folder, os.W_OK)


def folder_of(module: str) -> Path:
    """An edit to the module, or to any that it imports, gives its kernels a new one."""
    return cache_folder() / source_digest(module)
