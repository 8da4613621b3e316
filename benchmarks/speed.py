"""Trials of 500 patients on one core, beside a commit's, R's bare Cox fitter and rpact.

    python benchmarks/speed.py COMMIT

All take turns, round after round, so that a busy machine slows them alike. A ratio is the median
of the rounds' ratios. It fails if some work is slower than the commit's, and never for a peer's.
"""

import json
import os
import shutil
import subprocess
import sys
import tempfile
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from functools import partial
from pathlib import Path
from statistics import median
from typing import Any

import numpy as np
import pandas as pd
from harness import ROOT, export, fail_if_slower, for_avx2, show, using
from speed_work import FILE, SCENARIO, WORK, N

from carsurv.simulation.cases.patients import Patients, follow_up

ROUNDS = 11
HERE = Path(__file__).parent
# Each commit has its own speed_work.py, since that calls functions which are not public.
_ANSWERING = """
import json, sys
from speed_work import WORK, seconds_for_a_unit
for line in sys.stdin:
    work = WORK.get(json.loads(line))
    print(json.dumps(work and seconds_for_a_unit(work)), flush=True)
"""
Turn = Callable[[str], float | None]
"""Gives the seconds for a unit of the named work, if the program has it."""


def sample_trials(count: int) -> pd.DataFrame:
    patients = Patients(SCENARIO, FILE.seed, N, np.arange(count))
    outcomes = follow_up(patients, 0, patients.assign(FILE.designs["simple"])).by_endpoint[""]
    columns = {"time": outcomes.time, "event": outcomes.event * 1}
    columns |= {"w1": patients.terms[0].values, "w2": patients.terms[1].values}
    frame = pd.DataFrame({name: values.ravel() for name, values in columns.items()})
    return frame.assign(trial=np.repeat(np.arange(count), N))


@contextmanager
def program(*command: object, **variables: str) -> Iterator[Turn]:
    pipes: Any = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True}
    with subprocess.Popen(list(map(str, command)), env=os.environ | variables, **pipes) as process:

        def take_turn(work: str) -> float | None:
            assert process.stdin and process.stdout
            print(json.dumps(work), file=process.stdin, flush=True)
            return json.loads(process.stdout.readline() or sys.exit(f"{command[0]} failed."))

        yield take_turn


def take_turns(folder: Path, commit: str) -> dict[str, list[dict[str, Any]]]:
    """For each work, each round's seconds: `now`, `then` and, if R is here, the `peer`'s."""
    programs = {}
    for name, root in {"now": ROOT, "then": export(commit, folder)}.items():
        path = os.pathsep.join([using(root)["PYTHONPATH"], str(root / "benchmarks")])
        variables = for_avx2() | {"PYTHONPATH": path}
        programs[name] = program(sys.executable, "-P", "-c", _ANSWERING, **variables)
    if shutil.which("Rscript"):
        sample_trials(1000).to_csv(folder / "trials.csv", index=False)
        programs["coxph.fit"] = program("Rscript", HERE / "coxph_fit.R", folder / "trials.csv")
        rpact = partial(program, "Rscript", HERE / "rpact_trial.R")
        programs["rpact"] = rpact(2000, N, 12, 120, 240, 350)
        programs["rpact, large"] = rpact(80, 12_000, 240, 400, 800, 1200)
    with ExitStack() as running:
        turns = {name: running.enter_context(each) for name, each in programs.items()}

        def one_round(name: str) -> dict[str, Any]:
            order = {"then": "then", "now": "now", "peer": WORK[name].peer}
            return {key: turns[who](name) for key, who in order.items() if who in turns}

        # The first round pays for loading and compiling.
        return {name: [one_round(name) for _ in range(1 + ROUNDS)][1:] for name in WORK}


def main(folder: Path, commit: str) -> None:
    if hasattr(os, "sched_setaffinity"):
        os.sched_setaffinity(0, {min(os.sched_getaffinity(0))})
    rows, ratios = [], {}
    for name, rounds in take_turns(folder, commit).items():
        row = [name, f"{median(each['now'] for each in rounds) * 1e6:.3g}", WORK[name].peer, "", ""]
        if "peer" in rounds[0]:
            row[3] = f"{median(each['peer'] / each['now'] for each in rounds):.3g}"
        if rounds[0]["then"]:
            ratios[name] = median(each["now"] / each["then"] for each in rounds)
            row[4] = f"{ratios[name]:.2f}"
        rows.append(row)
    show("On one core", ["Work", "µs", "Peer", "Times faster", f"Time over {commit}'s"], rows)
    fail_if_slower(ratios, commit)


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as scratch:
        main(Path(scratch), *sys.argv[1:])
