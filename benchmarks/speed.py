"""The worker beside R's bare Cox fitter and lifelines, on Case 3 at n = 500 and on one core.

All take turns, round after round, so that a busy machine slows them alike. A ratio is the median
of the rounds' ratios. The exit status is 1 if one is under its minimum.
"""

import os
import re
import shutil
import subprocess
import sys
import tempfile
from functools import partial
from pathlib import Path
from statistics import median
from typing import Any

import numba
import numpy as np
import pandas as pd
from harness import PAPER, show, timed
from lifelines import CoxPHFitter

from carsurv.cases.case import Scenario
from carsurv.cases.follow_up import follow_up
from carsurv.cases.patients import Patients
from carsurv.inference import bootstrap
from carsurv.numerics import streams
from carsurv.randomization import coin, minimization, permuted_block, urn
from carsurv.simulation.jobs import Job, Piece
from carsurv.store.writing import run_job
from carsurv.study.cells import Cell
from carsurv.study.loading import load_study_file

ROUNDS, N, RESAMPLES = 21, 500, 200
FILE = load_study_file(PAPER)
SCENARIO = Scenario("case3", FILE.cases["case3"], {"K": 4})
BOOTSTRAP = ("logrank_bootstrap", "score_bootstrap")
CLOSED = ("wald_model", "logrank", "logrank_calibrated", "score_robust", "score_calibrated")


def job(designs: list[str], tests: tuple[str, ...], theta: float, replicates: int) -> Job:
    named = {test: FILE.test(test) for test in tests}
    cells = [Cell(SCENARIO, name, FILE.designs[name], N, theta, named) for name in designs]
    return Job(FILE.seed, RESAMPLES, [Piece(cells, 0, replicates)])


# Each has its job, the units of work in it, and the least ratio that we accept.
WORK = {
    "One resample under one design, both bootstrap tests, five designs in the study": (
        job(list(FILE.designs), BOOTSTRAP, 0, 192),
        192 * RESAMPLES * 5,
        100,
    ),
    "The same with permuted blocks alone": (
        job(["permuted_block"], BOOTSTRAP, 0, 288),
        288 * RESAMPLES,
        30,
    ),
    "One replicate at θ = 0.2: data, assignment, five closed-form tests": (
        job(["permuted_block"], CLOSED, 0.2, 4800),
        4800,
        2,
    ),
}


def sample_trials(count: int) -> pd.DataFrame:
    patients = Patients(SCENARIO, FILE.seed, N, np.arange(count))
    outcomes = follow_up(patients, 0, patients.assign(FILE.designs["simple"]))
    columns = {"time": outcomes.time, "event": outcomes.event * 1}
    columns |= {"w1": patients.terms[0], "w2": patients.terms[1]}
    frame = pd.DataFrame({name: values.ravel() for name, values in columns.items()})
    return frame.assign(trial=np.repeat(np.arange(count), N))


def vector_instructions() -> list[list[object]]:
    """Count the instructions on wide registers in the hot kernels, compiled anew to be read."""
    rows: list[list[object]] = []
    kernel: Any
    for kernel in (
        bootstrap._refit,
        streams._fill_words,
        coin.assign_by_coin,
        permuted_block._assign_blocks,
        urn._assign_from_urn,
        minimization._assign_two_arms,
    ):
        signature = kernel.signatures[0]
        assembly = numba.njit(signature)(kernel.py_func).inspect_asm(signature)
        counts = [len(re.findall(rf"(?m)^\s*v(?!mov).*%{size}mm", assembly)) for size in "zy"]
        rows.append([kernel.__name__, *counts])
    return rows


def main(folder: Path) -> bool:
    if not shutil.which("Rscript"):
        sys.exit("This benchmark needs R with the survival package (Debian: r-cran-survival).")
    if hasattr(os, "sched_setaffinity"):
        os.sched_setaffinity(0, {min(os.sched_getaffinity(0))})
    trials = sample_trials(1000)
    trials.to_csv(folder / "trials.csv", index=False)
    first = trials.query("trial == 0").drop(columns="trial")
    command = ["Rscript", str(Path(__file__).with_name("coxph_fit.R")), str(folder / "trials.csv")]
    rounds = []
    with subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE, text=True) as r:
        assert r.stdin and r.stdout
        for _ in range(1 + ROUNDS):
            print(file=r.stdin, flush=True)
            seconds = {"R": float(r.stdout.readline())}
            for name, (work, units, _) in WORK.items():
                seconds[name] = timed(partial(run_job, work, folder / "out")) / units
            seconds["lifelines"] = timed(lambda: CoxPHFitter().fit(first, "time", "event"))
            rounds.append(seconds)
    del rounds[0]  # It pays for loading and compiling.

    ratios = {name: median(each["R"] / each[name] for each in rounds) for name in rounds[0]}
    labels = {"R": "One call of R's `coxph.fit`", "lifelines": "One Cox fit in lifelines"}
    least = {name: minimum for name, (_, _, minimum) in WORK.items()}
    micro = {name: median(each[name] for each in rounds) * 1e6 for name in ratios}
    rows = [
        [labels.get(name, name), f"{micro[name]:,.1f}", f"{ratio:.3g}", least.get(name, "")]
        for name, ratio in ratios.items()
    ]
    show("Speed", ["Work", "µs", "Times faster than `coxph.fit`", "Minimum"], rows)
    if "--quick" not in sys.argv:
        show("Vector instructions (x86)", ["Kernel", "512-bit", "256-bit"], vector_instructions())
    return all(ratios[name] >= least[name] for name in WORK)


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as scratch:
        sys.exit(0 if main(Path(scratch)) else "A ratio is under its minimum.")
