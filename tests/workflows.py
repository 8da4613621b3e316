"""Running the Snakemake workflow in tests.

Most of a small run's time goes to loading libraries, for Snakemake and for the jobs. So
`snakemake` and `run` do the whole of it in this process, and only `start` makes real ones.
"""

import atexit
import fcntl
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
from carsurv.pipeline import server, watcher, worker
from carsurv.plugins import loading
from carsurv.plugins.registration import PLUGINS
from carsurv.randomization.registry import DESIGNS
from carsurv.simulation.summaries.tables import read_summary

SNAKEFILE = ["--snakefile", str(ROOT / "Snakefile"), "--cores", "1"]
SNAKEMAKE = [sys.executable, "-m", "snakemake", *SNAKEFILE]
SUMMARY = "results/main/summary.csv"
_ONE_AT_A_TIME = threading.Lock()


def _run_job_here(step, log, call):
    with _ONE_AT_A_TIME:
        failure = worker.run_step(step, Path(log), call)
    if failure:
        print(failure, file=sys.stderr)
    return 1 if failure else 0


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
        stack.enter_context(patch.object(watcher, "current", watcher.Watcher()))
        stack.enter_context(patch.multiple(server, run_job=_run_job_here, start=DEFAULT))
        at_exit = SimpleNamespace(**vars(atexit) | {"register": stack.callback})
        for module in ("session", "locks"):
            stack.enter_context(patch(f"carsurv.pipeline.{module}.atexit", at_exit))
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
    """Every file of results/ and figures/."""
    paths = [path for name in ("results", "figures") for path in (folder / name).rglob("*")]
    return {path.relative_to(folder): path.read_bytes() for path in paths if path.is_file()}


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
        servers = psutil.Process(process.pid).children()
        return [each for s in servers if server.__name__ in s.cmdline() for each in s.children()]
