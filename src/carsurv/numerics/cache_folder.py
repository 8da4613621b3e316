"""Where compiled kernels are kept, by digests of their source code. Asking needs no numba."""

import hashlib
import os
import re
from contextlib import suppress
from functools import cache
from pathlib import Path

from platformdirs import user_cache_path

from carsurv.common.digests import digest

PACKAGE = Path(__file__).parent.parent
_SOURCES = (".py", ".html", ".css", ".csv")
_IMPORT = re.compile(rb"^\s*from (carsurv[\w.]*) import (\w*)", re.MULTILINE)
SPARE_VARIABLE = "CARSURV_SPARE_CACHE"
"""A run's own folder, for the kernels that the usual one lacks and cannot take."""


@cache
def _read(module: str) -> bytes:
    path = PACKAGE.joinpath(*module.split(".")[1:]).with_suffix(".py")
    return path.read_bytes() if path.is_file() else b""


@cache
def source_digest(*modules: str) -> str:
    """Digest of some carsurv modules and of all that they import from carsurv."""
    found: set[str] = set()
    waiting = list(modules)
    while waiting:
        module = waiting.pop()
        if module not in found and _read(module):
            found.add(module)
            for parent, child in _IMPORT.findall(_read(module)):
                waiting += [parent.decode(), f"{parent.decode()}.{child.decode()}"]
    return digest([hashlib.sha256(_read(module)).hexdigest() for module in sorted(found)])


@cache
def package_digest() -> str:
    """Digest of the whole package, for results that are cheap to make again."""
    paths = sorted(path for path in PACKAGE.rglob("*") if path.suffix in _SOURCES)
    return digest([hashlib.sha256(path.read_bytes()).hexdigest() for path in paths])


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
