"""Running one job: the file with its settings, and the worker that calls its step.

As a `script`, every job would spend a second or more on loading its libraries, which would double
the time of a small study. So a rule's `run` hands its job to a fork of Python's fork server, which
has loaded them once.
"""

import json
import logging
import multiprocessing
import os
import signal
import sys
import tempfile
import threading
import traceback
import uuid
from collections.abc import Iterable
from importlib import import_module
from multiprocessing import connection, forkserver
from pathlib import Path
from typing import Any, TypeAlias

from carsurv.common.cores import collect_garbage_rarely, exit_with_parent
from carsurv.common.digests import digest
from carsurv.common.errors import InputError
from carsurv.common.files import Permissions, write_text
from carsurv.workflow.folder import add_checksums, offer_room_for_kernels

JobSettings: TypeAlias = dict[str, Any]
"""A step's arguments besides its files, and under `depends_on` the versions of its code."""

FAILED = "Error: the step "
"""How the last line of a failed job's log starts."""
STOPPED = "Stopped. The finished jobs are kept: run the same command to go on."
STOPPED_STATUS = 130
interrupted = threading.Event()

_STEPS = "carsurv.workflow.steps"
_WORKERS = multiprocessing.get_context("forkserver")
# Starting a worker reads the exit status of any that has ended. A second reader would get 255.
_READING_STATUSES = threading.Lock()
_LONGEST_TEMPORARY_FOLDER = 70
_ONE_THREAD = {f"{name}_NUM_THREADS": "1" for name in ("OMP", "OPENBLAS", "MKL", "NUMEXPR")}

collect_garbage_rarely()  # Here it reaches both Snakemake and the fork server.


def write_job(
    path: Path,
    settings: JobSettings,
    plugins: dict[str, str],
    outputs: Iterable[Path],
    optional_outputs: Iterable[Path] = (),
) -> None:
    """Write a job's input. `plugins` has the digest of each file of plug-ins, by its path."""
    job = {
        "settings": settings,
        "plugins": plugins,
        "optional_outputs": list(map(str, optional_outputs)),
        # Snakemake deletes a job's outputs before it runs.
        "permissions": {str(output): Permissions.of(output) for output in outputs},
        # It also overlooks a newer input whose contents it has seen before.
        "unique": uuid.uuid4().hex,
    }
    write_text(path, json.dumps(job))


def call_step(step: str, files: dict[str, Any], log: Path) -> None:
    """Call a function of `steps` with a rule's files and settings, and list what it wrote."""
    steps, job = import_module(_STEPS), json.loads(files.pop("settings").read_bytes())
    offer_room_for_kernels()
    steps.load_unchanged_plugins(job["plugins"])
    for name in job["optional_outputs"]:
        Path(name).unlink(missing_ok=True)
    arguments = {key: value for key, value in job["settings"].items() if key != "depends_on"}
    getattr(steps, step)(**files, **arguments)
    for name, permissions in job["permissions"].items():
        if permissions:
            Permissions(*permissions).give_to(Path(name))
    written = map(Path, [*job["permissions"], *job["optional_outputs"], log])
    add_checksums(written, digest(job["settings"]))


def _log_failure(step: str, cause: str, log: Path, details: str = "") -> None:
    message = f"{FAILED}{step} {' '.join(cause.split())} (see {log})"
    try:
        write_text(log, f"{details}{message}\n")
        add_checksums([log], "failed")
    except OSError:  # The cause may be a full disk.
        print(message, file=sys.stderr)


def cause_of(error: Exception) -> str:
    """In plain words, if it is the user's to mend."""
    from pydantic import ValidationError
    from pydantic_core import PydanticCustomError

    from carsurv.common.settings import explain

    # A job's settings were valid as the run began, but a population's file may have changed since.
    if isinstance(error, ValidationError | PydanticCustomError):
        return explain(error)[1]
    if isinstance(error, OSError | InputError):
        return str(error)
    return f"{type(error).__name__}: {error}"


def try_step(step: str, files: dict[str, Any], log: Path) -> int:
    """Give an exit status. A failure leaves its traceback in the log, and then its cause."""
    try:
        call_step(step, files, log)
        return 0
    except Exception as error:
        _log_failure(step, f"failed: {cause_of(error)}", log, traceback.format_exc())
        return 1


def _work(step: str, files: dict[str, Any], log: Path) -> None:
    exit_with_parent()  # A worker that outlived a killed run would compete with the next one.
    sys.exit(try_step(step, files, log))


def _in_worker(step: str, files: dict[str, Any], log: Path) -> int:
    worker = _WORKERS.Process(target=_work, args=(step, files, log))
    with _READING_STATUSES:
        worker.start()
    connection.wait([worker.sentinel])
    with _READING_STATUSES:
        worker.join()
        return worker.exitcode or 0


def run_step(step: str, inputs: Any, outputs: Any, logs: Any) -> None:
    """What every rule runs. The step gets each of the rule's files under its name."""
    files = {
        name: Path(paths) if isinstance(paths, str) else [Path(path) for path in paths]
        for name, paths in (*inputs.items(), *outputs.items())
    }
    log = Path(logs[0])
    if (status := _in_worker(step, files, log)) < 0 and not interrupted.is_set():
        hint = ", perhaps for want of memory" if status == -signal.SIGKILL else ""
        _log_failure(step, f"was killed by {signal.Signals(-status).name}{hint}", log)
    if status:
        raise ChildProcessError(f"the step {step} ended with status {status}; see {log}")


def start_workers() -> None:
    """Have the fork server load the libraries, while this process goes on."""
    # Each job has one core, and no file in the user's folder may stand in for a module.
    os.environ.update(_ONE_THREAD)
    os.environ["PYTHONSAFEPATH"] = "1"
    if len(tempfile.gettempdir()) > _LONGEST_TEMPORARY_FOLDER:
        tempfile.tempdir = "/tmp"  # The server's socket lies there, and its path has a limit.
    # Elsewhere the system's own libraries may not survive a fork.
    if sys.platform == "linux":
        # A worker begins by importing what this process's script does.
        scripts = [name for name in ("carsurv.cli.main", "snakemake.cli") if name in sys.modules]
        _WORKERS.set_forkserver_preload([__name__, _STEPS, *scripts])
    # The server and its workers inherit this, and leave Ctrl-C to this process.
    usual = signal.signal(signal.SIGINT, signal.SIG_IGN)
    forkserver.ensure_running()
    signal.signal(signal.SIGINT, usual)


def _interrupt(*_: Any) -> None:
    interrupted.set()
    logging.disable()  # Snakemake would report a failure of every job under way.
    for worker in multiprocessing.active_children():
        worker.terminate()
    raise KeyboardInterrupt


def stop_at_ctrl_c() -> None:
    """From now on Ctrl-C ends the workers and is noted, unless it was to be ignored."""
    if signal.getsignal(signal.SIGINT) != signal.SIG_IGN:
        signal.signal(signal.SIGINT, _interrupt)
