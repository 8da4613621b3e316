"""Run one step of the workflow, as its rule asks.

    python -m carsurv.pipeline.worker MODULE.STEP LOG <<< CALL

The call is JSON, with the `plugins` to load, the rule's `files` and its `settings`. The step is a
function in `steps`, and gets each file and each setting by name. It may return further files for
its receipt, which no rule can name.
"""

import atexit
import gc
import json
import os
import sys
import threading
import time
import traceback
from contextlib import suppress
from importlib import import_module
from pathlib import Path
from typing import Any

from carsurv.common.errors import InputError
from carsurv.pipeline import interruption
from carsurv.pipeline.receipts import JobSettings, write_receipt

FAILED = "Error: the step "
"""How the line with a failure's cause starts."""


def _exit_with(parent: int) -> None:
    """A worker that outlived a killed run would compete with the next one."""
    while os.getppid() == parent:
        time.sleep(0.2)
    os._exit(1)


def _call(step: str, plugins: list[str], files: dict[str, Any], settings: JobSettings) -> None:
    module, name = step.split(".")
    function = getattr(import_module(f"carsurv.pipeline.steps.{module}"), name)
    if plugins:
        import_module("carsurv.plugins.loading").load_plugins(map(Path, plugins))
    receipt = files.pop("receipt", None)
    arguments = {key: value for key, value in settings.items() if key != "depends_on"}
    touched: list[Path] = []
    for key, names in files.items():
        if isinstance(names, list):
            arguments[key] = [Path(each) for each in names]
            touched += arguments[key]
        else:
            arguments[key] = Path(names)
            touched.append(arguments[key])
    touched += function(**arguments) or []
    if receipt:
        write_receipt(Path(receipt), settings, touched)


def run_step(step: str, log: Path, call: str) -> str | None:
    """If the step fails, give the cause in one line, and leave the traceback in the log."""
    try:
        _call(step, **json.loads(call))
    except Exception as error:
        expected = isinstance(error, OSError | InputError)
        cause = str(error) if expected else f"{type(error).__name__}: {error}"
        message = f"{FAILED}{step.split('.')[1]} failed: {' '.join(cause.split())} (see {log})"
        with suppress(OSError):  # The cause may be a full disk.
            log.parent.mkdir(parents=True, exist_ok=True)
            log.write_text(f"{traceback.format_exc()}\n{message}\n", encoding="utf-8")
        return message
    return None


def _load_quickly(module: str) -> None:
    """What imports make is never garbage, and searching it takes a quarter of a short step."""
    gc.disable()
    import_module(f"carsurv.pipeline.steps.{module}")
    gc.freeze()
    gc.enable()
    if module != "simulation":  # Nor is much of a figure, and these steps hold no large arrays.
        gc.set_threshold(200_000)
    atexit.register(gc.freeze)  # Python would search everything once more as it exits.


def main(step: str, log: str) -> None:
    threading.Thread(target=_exit_with, args=(os.getppid(),), daemon=True).start()
    try:
        _load_quickly(step.partition(".")[0])
        sys.exit(run_step(step, Path(log), sys.stdin.read()))
    except KeyboardInterrupt:
        sys.exit(interruption.STATUS)


if __name__ == "__main__":
    main(*sys.argv[1:])
