"""Running the Snakemake workflow in tests.

Most of a small run's time goes to loading libraries, for Snakemake and for the jobs. So
`snakemake` and `run` do the whole of it in this process, and only `start` makes real ones.
"""

import atexit
import fcntl
import logging
import os
import signal
import subprocess
import sys
import tempfile
import threading
import time
from contextlib import ExitStack, chdir, contextmanager, redirect_stderr, redirect_stdout, suppress
from pathlib import Path
from types import SimpleNamespace
from unittest.mock import DEFAULT, patch

import pandas as pd
import psutil
import pytest
import yaml
from snakemake.cli import main as snakemake_main
from support import ROOT

from carsurv import run_study
from carsurv.cli.main import main as carsurv_main
from carsurv.inference.testing.registry import METHODS, STATISTICS
from carsurv.plugins import loading
from carsurv.plugins.loading import PLUGINS
from carsurv.randomization.registry import DESIGNS
from carsurv.simulation.summaries.rows import read_summary
from carsurv.workflow import jobs
from carsurv.workflow.folder import CHECKSUMS

SNAKEFILE = ["--snakefile", str(ROOT / "Snakefile"), "--cores", "1"]
SNAKEMAKE = [sys.executable, "-m", "snakemake", *SNAKEFILE]
SUMMARY = "results/main/summary.csv"
_ONE_AT_A_TIME = threading.Lock()


def _run_job_here(*job):
    with _ONE_AT_A_TIME:
        return jobs.try_step(*job)


@contextmanager
def _as_in_a_new_process(folder):
    """What a run changes in its process is undone, and what it leaves for its exit is done."""
    with ExitStack() as stack:
        stack.callback(signal.signal, signal.SIGINT, signal.getsignal(signal.SIGINT))
        stack.enter_context(chdir(folder))
        for each in (os.environ, METHODS, STATISTICS, DESIGNS, PLUGINS):
            stack.enter_context(patch.dict(each))
        stack.enter_context(patch.object(sys, "path", [*sys.path]))
        stack.enter_context(patch.object(loading, "FILES", []))
        stack.enter_context(patch.object(logging.root, "handlers", []))
        stack.enter_context(patch.multiple(jobs, _in_worker=_run_job_here, start_workers=DEFAULT))
        at_exit = SimpleNamespace(**vars(atexit) | {"register": stack.callback})
        for module in ("session", "folder"):
            stack.enter_context(patch(f"carsurv.workflow.{module}.atexit", at_exit))
        yield


@contextmanager
def _capturing(descriptor, redirect, file):
    usual = os.dup(descriptor)
    os.dup2(file.fileno(), descriptor)
    try:
        with open(descriptor, "w", 1, closefd=False) as stream, redirect(stream):
            yield
    finally:
        os.dup2(usual, descriptor)
        os.close(usual)


def _call(main, arguments, folder):
    with tempfile.TemporaryFile("w+") as out, tempfile.TemporaryFile("w+") as errors:
        with (
            _capturing(1, redirect_stdout, out),
            _capturing(2, redirect_stderr, errors),
            patch.object(sys, "argv", list(map(str, arguments))),
            _as_in_a_new_process(folder),
            pytest.raises(SystemExit) as stop,
        ):
            main()
        out.seek(0)
        errors.seek(0)
        return subprocess.CompletedProcess(arguments, stop.value.code, out.read(), errors.read())


def snakemake(folder, *flags):
    return _call(snakemake_main, ["snakemake", *SNAKEFILE, *flags], folder)


def carsurv_in(folder, *arguments):
    return _call(carsurv_main, ["carsurv", *arguments], folder)


def run(path, out, *flags):
    """`carsurv run`."""
    return carsurv_in(Path.cwd(), "run", path, "--out", out, "--cores", 1, *flags)


def finish(path, out, *flags):
    """Run to the end, and give all that was printed, Snakemake's log included."""
    done = run(path, out, "--verbose", *flags)
    assert done.returncode == 0, done.stderr
    return done.stdout + done.stderr


def make(path, out, *targets, flags=()):
    """As `finish`, for some results alone. Figures and the page take most of a small run's time."""
    return finish(path, out, *flags, "--", *targets or [SUMMARY])


def finished_once(tmp_path_factory, name, study):
    """A folder with the study's run, which all of pytest's workers share and none may change."""
    own = tmp_path_factory.getbasetemp()
    folder = (own.parent if "PYTEST_XDIST_WORKER" in os.environ else own) / name
    folder.mkdir(exist_ok=True)
    with folder.with_suffix(".lock").open("w") as lock:
        fcntl.flock(lock, fcntl.LOCK_EX)
        if not (folder / "printed.txt").exists():
            (folder / "study.yaml").write_text(yaml.safe_dump(study, sort_keys=False))
            (folder / "printed.txt").write_text(finish(folder / "study.yaml", folder))
    return folder


def stamps(folder, pattern="*.parquet"):
    return {path: path.stat().st_mtime_ns for path in folder.rglob(pattern) if path.is_file()}


def contents(folder):
    """Every file of results/ and figures/, but for the list of their checksums."""
    paths = [path for name in ("results", "figures") for path in (folder / name).rglob("*")]
    files = (path for path in paths if path.is_file() and path != folder / CHECKSUMS)
    return {path.relative_to(folder): path.read_bytes() for path in files}


def detail_files(study, detail):
    tables = [f"results/{study}/{detail}.{suffix}" for suffix in ("csv", "md", "tex")]
    return [*tables, *(f"figures/{study}.{detail}.{suffix}" for suffix in ("pdf", "png", "txt"))]


def assert_same_as_in_process(path, out):
    expected = run_study(path)
    summaries = [
        read_summary(out / "results" / name / "summary.csv") for name in expected["study"].unique()
    ]
    pd.testing.assert_frame_equal(pd.concat(summaries, ignore_index=True), expected)


def wait_for(condition):
    deadline = time.monotonic() + 200
    while not (found := condition()):
        assert time.monotonic() < deadline
        time.sleep(0.02)
    return found


def start(command, **options):
    """A run in a group of its own, as a terminal would start it, and one of its workers."""
    process = subprocess.Popen(
        list(map(str, command)),
        stderr=subprocess.PIPE,
        text=True,
        start_new_session=True,
        preexec_fn=lambda: signal.signal(signal.SIGINT, signal.SIG_DFL),
        **options,
    )
    return process, lambda: wait_for(lambda: _workers(process))[0]


def _workers(process):
    assert process.poll() is None, process.stderr.read()
    with suppress(psutil.Error):
        return [
            each for server in psutil.Process(process.pid).children() for each in server.children()
        ]
