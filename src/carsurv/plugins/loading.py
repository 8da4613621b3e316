"""Running a file of plug-ins. Only a user's own flag leads here, and never a study file."""

import sys
from collections.abc import Iterable
from itertools import permutations
from pathlib import Path
from types import ModuleType

from carsurv.common.errors import InputError
from carsurv.plugins.faults import traceback_of
from carsurv.plugins.registration import PLUGINS, from_file
from carsurv.plugins.sources import code_digest, files_of, imported_late

FILES: list[Path] = []
"""Those that this process has loaded, which its workers must load too."""


def _refuse_late_clashes(paths: list[Path]) -> None:
    """Python has one module of each name, so only those imported on loading can be kept apart."""
    for one, other in permutations(paths, 2):
        for name in sorted(imported_late(one)) if one.parent != other.parent else ():
            if files_of(name, other.parent):
                raise InputError(
                    f"{one} imports {name} within a function, and {other.parent} has a {name} too; "
                    "rename one of them, or import it at the top of the file"
                )


def _forget(top: str, files: set[str]) -> None:
    """A module or a whole package, if it came from these files and so is no library."""
    loaded = [name for name in sys.modules if name.partition(".")[0] == top]
    if any(getattr(sys.modules[name], "__file__", None) in files for name in loaded):
        for name in loaded:
            del sys.modules[name]


def _prefer_modules_in(folder: Path) -> None:
    """Over those of the same name beside other plug-ins, which keep the ones that they have."""
    others = [each for each in dict.fromkeys(path.parent for path in FILES) if each != folder]
    for top in {name.partition(".")[0] for name in sys.modules}:
        if files_of(top, folder):
            _forget(top, {str(file) for each in others for file in files_of(top, each)})
    # At the end of the search, the modules beside it cannot hide a library.
    sys.path[:] = [entry for entry in sys.path if Path(entry).resolve() not in others]
    sys.path += map(str, [folder, *others])


def _run(path: Path, shown: Path) -> None:
    """From its source, since cached bytecode can miss a quick edit."""
    module = ModuleType(f"carsurv_plugin_{len(FILES)}")
    module.__file__, sys.modules[module.__name__] = str(path), module
    _prefer_modules_in(path.parent)
    try:
        exec(compile(path.read_bytes(), path, "exec"), vars(module))
    except InputError as error:
        raise InputError(f"{shown}: {error}") from None
    except (Exception, SystemExit) as error:
        raise InputError(f"{shown} could not be loaded:\n{traceback_of(error)}") from None


def load_plugins(paths: Iterable[Path]) -> None:
    for given in paths:
        if not given.is_file():
            raise InputError(f"{given}: {'not a file' if given.exists() else 'no such file'}")
        if (path := given.resolve()) not in FILES:
            _refuse_late_clashes([*FILES, path])
            # It may register another file's function, or have been imported by an earlier file.
            others = {name: each for name, each in PLUGINS.items() if each.source != path}
            with from_file(code_digest(path)):
                _run(path, given)
            if all(each is others.get(name) for name, each in PLUGINS.items()):
                raise InputError(
                    f"{given}: nothing in it has @carsurv.statistic or @carsurv.design"
                )
            FILES.append(path)
