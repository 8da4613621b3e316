"""Digests of source code, which tell when compiled kernels or a drawn table are out of date."""

import hashlib
import re
from functools import cache
from pathlib import Path

from carsurv.common.digests import digest

PACKAGE = Path(__file__).parent.parent
_SOURCES = (".py", ".html", ".css", ".csv")
_IMPORT = re.compile(rb"^\s*from (carsurv[\w.]*) import (\w*)", re.MULTILINE)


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
