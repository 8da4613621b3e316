"""The digest of a plug-in's code, which tells when its stored results are out of date."""

import ast
import hashlib
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path

from carsurv.common.digests import digest


def _imported_names(code: bytes) -> Iterator[str]:
    with suppress(SyntaxError, ValueError):  # Importing it will say what is wrong.
        for node in ast.walk(ast.parse(code)):
            if isinstance(node, ast.Import):
                yield from (alias.name.partition(".")[0] for alias in node.names)
            elif isinstance(node, ast.ImportFrom) and node.module and not node.level:
                yield node.module.partition(".")[0]


def code_digest(path: Path) -> str:
    """Of a whole file, with the modules and packages beside it that it imports, at any depth."""
    found: dict[Path, bytes] = {}
    waiting = [path]
    while waiting:
        if (file := waiting.pop()) not in found and file.is_file():
            # Line ends change no result, and git may change them.
            found[file] = file.read_bytes().replace(b"\r\n", b"\n")
            for name in set(_imported_names(found[file])) - {"carsurv"}:
                waiting += [path.with_name(f"{name}.py"), *path.with_name(name).rglob("*.py")]
    return digest(sorted(hashlib.sha256(code).hexdigest() for code in found.values()))
