"""The worker beside R's bare Cox fitter, rpact and lifelines, at n = 500 and on one core.

All take turns, round after round, so that a busy machine slows them alike. A ratio is the median
of the rounds' ratios. The exit status is 1 if one is under its minimum.
"""

import json
import os
import shutil
import subprocess
import sys
import tempfile
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path
from statistics import median
from typing import Any

import numpy as np
import pandas as pd
from harness import show, targets, timed
from lifelines import CoxPHFitter
from speed_work import FILE, SCENARIO, WORK, N

from carsurv.cases.follow_up import follow_up
from carsurv.cases.patients import Patients

ROUNDS = 5 if "--quick" in sys.argv else 21
HERE = Path(__file__).parent
PEERS = {
    "coxph.fit": "One call of R's bare `coxph.fit`",
    "rpact": "One trial with three looks in rpact",
    "lifelines": "One Cox fit in lifelines",
}


def sample_trials(count: int) -> pd.DataFrame:
    patients = Patients(SCENARIO, FILE.seed, N, np.arange(count))
    outcomes = follow_up(patients, 0, patients.assign(FILE.designs["simple"])).by_endpoint[""]
    columns = {"time": outcomes.time, "event": outcomes.event * 1}
    columns |= {"w1": patients.terms[0], "w2": patients.terms[1]}
    frame = pd.DataFrame({name: values.ravel() for name, values in columns.items()})
    return frame.assign(trial=np.repeat(np.arange(count), N))


@contextmanager
def program(*command: object, **variables: str) -> Iterator[Callable[[], Any]]:
    """Give a function that has the program take its turn, and returns its answer."""
    pipes: Any = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True}
    with subprocess.Popen(list(map(str, command)), env=os.environ | variables, **pipes) as process:

        def take_turn() -> Any:
            assert process.stdin and process.stdout
            print(file=process.stdin, flush=True)
            return json.loads(process.stdout.readline() or sys.exit(f"{command[1]} failed."))

        yield take_turn


def take_turns(folder: Path) -> list[dict[str, Any]]:
    """Each round's seconds: a number for each peer, and a list for each target."""
    trials = sample_trials(1000)
    trials.to_csv(folder / "trials.csv", index=False)
    first = trials.query("trial == 0").drop(columns="trial")
    programs = {
        "coxph.fit": program("Rscript", HERE / "coxph_fit.R", folder / "trials.csv"),
        "rpact": program("Rscript", HERE / "rpact_trial.R"),
    }
    for name, variables in targets().items():
        programs[name] = program(sys.executable, HERE / "speed_work.py", **variables)
    with ExitStack() as running:
        turns = {name: running.enter_context(each) for name, each in programs.items()}
        turns["lifelines"] = lambda: timed(lambda: CoxPHFitter().fit(first, "time", "event"))
        rounds = [{name: turn() for name, turn in turns.items()} for _ in range(1 + ROUNDS)]
    return rounds[1:]  # The first pays for loading and compiling.


def main(folder: Path) -> bool:
    if not shutil.which("Rscript"):
        sys.exit("This needs R with survival and rpact (Debian: r-cran-survival, r-cran-rpact).")
    if hasattr(os, "sched_setaffinity"):
        os.sched_setaffinity(0, {min(os.sched_getaffinity(0))})
    rounds = take_turns(folder)
    peers = [[label, f"{median(r[n] for r in rounds) * 1e6:,.0f}"] for n, label in PEERS.items()]
    show("The peers", ["Work", "µs"], peers)

    rows, is_met = [], True
    for k, (name, work) in enumerate(WORK.items()):
        row = [name, work.peer]
        for target in targets():
            ratio = median(each[work.peer] / each[target][k] for each in rounds)
            row += [f"{median(each[target][k] for each in rounds) * 1e6:.3g}", f"{ratio:.3g}"]
            is_met &= ratio >= work.minimum
        rows.append([*row, work.minimum])
    headings = [text for target in targets() for text in (f"{target}: µs", "Times faster")]
    show("carsurv", ["Work", "Peer", *headings, "Minimum"], rows)
    return is_met


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as scratch:
        sys.exit(0 if main(Path(scratch)) else "A ratio is under its minimum.")
