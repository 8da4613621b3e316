"""The whole paper on every core, beside a commit's. It fails if it is slower than that commit's.

    python benchmarks/paper.py COMMIT

Each starts with no kernels compiled. They take turns of a few seconds, each stopped while the other
goes, so that a machine whose speed drifts slows them alike.
"""

import os
import signal
import subprocess
import sys
import tempfile
from contextlib import suppress
from functools import partial
from pathlib import Path

from harness import CARSURV, PAPER, ROOT, export, fail_if_slower, show, timed, using

TURN_SECONDS = 4


def start_stopped(root: Path, folder: Path) -> subprocess.Popen[bytes]:
    command = [*CARSURV, "run", str(root / PAPER.relative_to(ROOT)), "--out", str(folder)]
    variables = os.environ | using(root) | {"NUMBA_CACHE_DIR": str(folder / "kernels")}
    silent = subprocess.DEVNULL
    run = subprocess.Popen(command, stdout=silent, stderr=silent, env=variables, process_group=0)
    os.killpg(run.pid, signal.SIGSTOP)
    return run


def take_turn(run: subprocess.Popen[bytes]) -> None:
    os.killpg(run.pid, signal.SIGCONT)
    with suppress(subprocess.TimeoutExpired):
        if run.wait(TURN_SECONDS):
            raise SystemExit("The run failed.")
        return
    os.killpg(run.pid, signal.SIGSTOP)


def main(folder: Path, commit: str) -> None:
    runs = [start_stopped(ROOT, folder / "now"), start_stopped(export(commit, folder), folder)]
    elapsed = dict.fromkeys(runs, 0.0)
    while going := [run for run in runs if run.poll() is None]:
        for run in going:
            elapsed[run] += timed(partial(take_turn, run))
    now, then = elapsed.values()
    show("The whole paper", ["Seconds", f"Over {commit}'s"], [[f"{now:.0f}", f"{now / then:.2f}"]])
    fail_if_slower({"The whole paper": now / then}, commit)


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as scratch:
        main(Path(scratch), *sys.argv[1:])
