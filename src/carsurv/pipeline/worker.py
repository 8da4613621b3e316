"""Run one task: `python -m carsurv.pipeline.worker TASK.json`."""

import json
import os
import sys
import threading
import time
from importlib import import_module
from pathlib import Path

_SIMULATION_STEPS = ("compile", "simulate", "estimate_theory", "simulate_imbalance", "summarize")


def _exit_with(parent: int) -> None:
    """A worker that outlived a killed run would compete with the next one."""
    while os.getppid() == parent:
        time.sleep(0.2)
    os._exit(1)


def main(path: str) -> None:
    threading.Thread(target=_exit_with, args=(os.getppid(),), daemon=True).start()
    task = json.loads(Path(path).read_text(encoding="utf-8"))
    step, output = task.pop("step"), Path(task.pop("output"))
    task.pop("code", None)
    # Simulation jobs are many, and should not wait for pandas and matplotlib to load.
    module = "simulation_steps" if step in _SIMULATION_STEPS else "report_steps"
    try:
        getattr(import_module(f"carsurv.pipeline.{module}"), step)(output, **task)
    except OSError as error:
        sys.exit(f"Error: could not make {output}: {error}")
    except KeyboardInterrupt:
        sys.exit(130)


if __name__ == "__main__":
    main(sys.argv[1])
