"""Run one step of the workflow, as its rule asks.

    python -m carsurv.pipeline.worker [--plugin=FILE]... MODULE.STEP --NAME PATH... <<< SETTINGS

The step is a function in `steps`, and gets each path and each key of the JSON settings by name.
One path is always `--log`. It may return further files for its receipt, which no rule can name.
"""

import gc
import json
import os
import sys
import threading
import time
import traceback
from collections.abc import Sequence
from contextlib import suppress
from importlib import import_module
from itertools import takewhile
from pathlib import Path
from typing import Any, get_type_hints

from carsurv.common.errors import InputError
from carsurv.pipeline import interruption
from carsurv.pipeline.receipts import write_receipt

FAILED = "Error: the step "
"""How the line with a failure's cause starts."""


def _exit_with(parent: int) -> None:
    """A worker that outlived a killed run would compete with the next one."""
    while os.getppid() == parent:
        time.sleep(0.2)
    os._exit(1)


def _named_paths(words: Sequence[str]) -> dict[str, list[Path]]:
    named: dict[str, list[Path]] = {}
    for word in filter(None, words):
        if word.startswith("--"):
            paths = named[word.removeprefix("--")] = []
        else:
            paths.append(Path(word))
    return named


def _run(step: str, plugins: list[Path], files: dict[str, list[Path]], settings: str) -> None:
    module, name = step.split(".")
    # What imports make is never garbage, and searching it takes a quarter of a short step's time.
    gc.disable()
    function = getattr(import_module(f"carsurv.pipeline.steps.{module}"), name)
    if plugins:
        import_module("carsurv.plugins.loading").load_plugins(plugins)
    gc.freeze()
    gc.enable()
    if module != "simulation":  # Nor is much of a figure, and these steps hold no large arrays.
        gc.set_threshold(200_000)
    receipts, kinds = files.pop("receipt", []), get_type_hints(function)
    arguments: dict[str, Any] = {k: v[0] if kinds[k] is Path else v for k, v in files.items()}
    arguments |= json.loads(settings or "{}")
    arguments.pop("depends_on", None)
    files["further"] = function(**arguments) or []
    for receipt in receipts:
        write_receipt(receipt, settings, (path for paths in files.values() for path in paths))


def main(*arguments: str) -> None:
    flags = takewhile(lambda word: word.startswith("--plugin="), arguments)
    plugins = [Path(flag.partition("=")[2]) for flag in flags]
    step, *words = arguments[len(plugins) :]
    threading.Thread(target=_exit_with, args=(os.getppid(),), daemon=True).start()
    files = _named_paths(words)
    [log] = files.pop("log")
    try:
        _run(step, plugins, files, sys.stdin.read().strip())
    except KeyboardInterrupt:
        sys.exit(interruption.STATUS)
    except Exception as error:
        expected = isinstance(error, OSError | InputError)
        cause = str(error) if expected else f"{type(error).__name__}: {error}"
        message = f"{FAILED}{step.split('.')[1]} failed: {' '.join(cause.split())} (see {log})"
        with suppress(OSError):  # The cause may be a full disk.
            log.parent.mkdir(parents=True, exist_ok=True)
            log.write_text(f"{traceback.format_exc()}\n{message}\n", encoding="utf-8")
        sys.exit(message)


if __name__ == "__main__":
    main(*sys.argv[1:])
    gc.freeze()  # Otherwise Python searches everything for garbage once more as it exits.
