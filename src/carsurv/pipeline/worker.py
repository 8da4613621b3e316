"""Run one step of the workflow, as its rule asks.

The call is JSON, with the `plugins` to load, the rule's `files` and its `settings`. The step is a
function in `steps`, and gets each file and each setting by name. It may return further files for
its receipt, which no rule can name.
"""

import gc
import json
import sys
import traceback
from contextlib import suppress
from importlib import import_module
from pathlib import Path
from typing import Any

from carsurv.common.cores import exit_with
from carsurv.common.errors import InputError
from carsurv.numerics.source import source_digest
from carsurv.pipeline import interruption
from carsurv.pipeline.receipts import JobSettings, write_receipt

FAILED = "Error: the step "
"""How the line with a failure's cause starts."""
_USUAL = (
    "carsurv.pipeline.steps.simulation",
    "carsurv.pipeline.steps.report",
    "carsurv.report.study.figures",
)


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


def load_libraries() -> None:
    """What imports make is never garbage, and a fork that searched it would have to copy it."""
    gc.disable()
    with suppress(Exception):  # The job that needs a broken library will say why.
        for module in _USUAL:
            import_module(module)
        # It keeps the source that it reads, so no later edit can pass for what was loaded.
        source_digest("carsurv.pipeline.steps.simulation")
    gc.freeze()
    gc.enable()


def main(parent: int, step: str, log: str, call: str) -> None:
    exit_with(parent)  # A worker that outlived a killed run would compete with the next one.
    if not step.startswith("simulation."):  # The others make many objects, but no large arrays.
        gc.set_threshold(200_000)
    try:
        sys.exit(run_step(step, Path(log), call))
    except KeyboardInterrupt:
        sys.exit(interruption.STATUS)
