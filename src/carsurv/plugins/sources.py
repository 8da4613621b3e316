"""A plug-in's code: its file, and the modules beside it that it imports."""

import ast
import hashlib
from collections.abc import Iterable, Iterator
from contextlib import suppress
from pathlib import Path

from carsurv.common.digests import digest


def _nodes(code: bytes) -> Iterator[ast.AST]:
    with suppress(SyntaxError, ValueError):  # Importing it will say what is wrong.
        yield from ast.walk(ast.parse(code))


def _imported_names(nodes: Iterable[ast.AST], package: str = "") -> Iterator[str]:
    """A relative import counts as one of the `package`."""
    for node in nodes:
        if isinstance(node, ast.Import):
            yield from (alias.name.partition(".")[0] for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            yield package if node.level else str(node.module).partition(".")[0]


def files_of(name: str, folder: Path) -> list[Path]:
    """Those of the folder's module or package of that name, if it has one."""
    if name in ("", "carsurv"):
        return []
    paths = folder / f"{name}.py", *(folder / name).rglob("*.py")
    return [path for path in paths if path.is_file()]


def _sources(path: Path) -> dict[Path, bytes]:
    found: dict[Path, bytes] = {}
    waiting = [path]
    while waiting:
        if (file := waiting.pop()) not in found and file.is_file():
            # Line ends change no result, and git may change them.
            found[file] = file.read_bytes().replace(b"\r\n", b"\n")
            for name in set(_imported_names(_nodes(found[file]))):
                waiting += files_of(name, path.parent)
    return found


def code_digest(path: Path) -> str:
    """Of the whole file, with its modules at any depth. It tells when results are out of date."""
    return digest(sorted(hashlib.sha256(code).hexdigest() for code in _sources(path).values()))


def imported_late(path: Path) -> set[str]:
    """The modules beside it that are imported within a function, and so not as it is loaded."""
    names: set[str] = set()
    for file, code in _sources(path).items():
        package = file.relative_to(path.parent).parts[0]
        for node in _nodes(code):
            if isinstance(node, ast.FunctionDef):
                names.update(_imported_names(ast.walk(node), package))
    return {name for name in names if files_of(name, path.parent)}
