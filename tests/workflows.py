"""Running the real Snakemake workflow in tests."""

import fcntl
import os
import signal
import subprocess
import sys
import time

import pandas as pd
import psutil
import yaml
from support import ROOT, carsurv

from carsurv import run_study
from carsurv.simulation.summaries.rates import read_summary

SNAKEMAKE = [sys.executable, "-m", "snakemake", "--snakefile", str(ROOT / "Snakefile"), "-c2"]


def snakemake(folder, *flags, **options):
    command = [*SNAKEMAKE, *map(str, flags)]
    return subprocess.run(command, cwd=folder, capture_output=True, text=True, **options)


def finish(path, out, *flags, **options):
    """Run to the end, and give all that was printed, Snakemake's log included."""
    done = carsurv("run", path, "--out", out, "--cores", 2, "--verbose", *flags, **options)
    assert done.returncode == 0, done.stderr
    return done.stdout + done.stderr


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


def make(path, out, *targets, flags=()):
    """As `finish`, for some results alone. Figures and the page take most of a small run's time."""
    files = [f"results/{name}" for name in targets or ["main/summary.csv"]]
    return finish(path, out, *flags, "--", *files)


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
    """A run in a group of its own, as a terminal would start it, and one of its simulations."""
    run = subprocess.Popen(
        list(map(str, command)),
        stderr=subprocess.PIPE,
        text=True,
        start_new_session=True,
        preexec_fn=lambda: signal.signal(signal.SIGINT, signal.SIG_DFL),
        **options,
    )
    return run, lambda: wait_for(lambda: _simulations(run))[0]


def _simulations(run):
    assert run.poll() is None, run.stderr.read()
    found = []
    for child in psutil.Process(run.pid).children(recursive=True):
        try:
            if "simulation.simulate" in child.cmdline():
                found.append(child)
        except psutil.Error:
            continue
    return found
