"""The paper's study on one core and on two.

The two runs take turns of a few seconds, each stopped while the other goes, so that a machine
whose speed drifts slows them alike.
"""

import os
import resource
import signal
import subprocess
import tempfile
from contextlib import suppress
from functools import partial
from pathlib import Path

from harness import CARSURV, PAPER, measure, show, timed

TURN_SECONDS = 4


def start_stopped(folder: Path, cores: int) -> subprocess.Popen[bytes]:
    command = [*CARSURV, "run", str(PAPER), "--out", str(folder / str(cores)), f"--cores={cores}"]
    silent = subprocess.DEVNULL
    run = subprocess.Popen(command, stdout=silent, stderr=silent, process_group=0)
    os.killpg(run.pid, signal.SIGSTOP)
    return run


def take_turn(run: subprocess.Popen[bytes], seconds: float) -> None:
    os.killpg(run.pid, signal.SIGCONT)
    with suppress(subprocess.TimeoutExpired):
        if run.wait(seconds):
            raise SystemExit("The run failed.")
        return
    os.killpg(run.pid, signal.SIGSTOP)


with tempfile.TemporaryDirectory() as scratch:
    measure(*CARSURV, "run", PAPER, "--out", Path(scratch, "to compile"))
    runs = {cores: start_stopped(Path(scratch), cores) for cores in (1, 2)}
    elapsed = dict.fromkeys(runs, 0.0)
    while going := [cores for cores, run in runs.items() if run.poll() is None]:
        for cores in going:
            elapsed[cores] += timed(partial(take_turn, runs[cores], TURN_SECONDS / cores))
    peak = resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss / 1000
    row = [
        f"{elapsed[1]:.0f}",
        f"{elapsed[2]:.0f}",
        f"{elapsed[1] / elapsed[2]:.2f}",
        f"{peak:.0f}",
    ]
    show("The paper's study", ["Seconds, one core", "Two cores", "Ratio", "MB at most"], [row])
