"""Running a file of plug-ins. Only a user's own flag leads here, and never a study file."""

import sys
from collections.abc import Iterable
from pathlib import Path
from types import ModuleType

from carsurv.common.errors import InputError
from carsurv.plugins import registration
from carsurv.plugins.faults import traceback_of
from carsurv.plugins.sources import code_digest

FILES: list[Path] = []
"""Those that this process has loaded, which its workers must load too."""


def _run(path: Path, shown: Path) -> None:
    """From its source, since cached bytecode can miss a quick edit."""
    module = ModuleType(f"carsurv_plugin_{len(FILES)}")
    module.__file__, sys.modules[module.__name__] = str(path), module
    # At the end of the search, the modules beside it cannot hide a library.
    sys.path.append(str(path.parent))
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
            with registration.from_file(code_digest(path)) as names:
                _run(path, given)
            if not (names or registration.has_any_from(path)):
                raise InputError(
                    f"{given}: nothing in it has @carsurv.statistic or @carsurv.design"
                )
            FILES.append(path)
