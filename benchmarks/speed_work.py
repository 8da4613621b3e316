"""The work that speed.py times. As a program, it answers each line with the seconds of each."""

import json
import sys
import tempfile
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import NamedTuple

from harness import PAPER, timed

from carsurv.cases.scenario import Scenario
from carsurv.simulation.engine.jobs import Job, Piece
from carsurv.simulation.summaries.study import summarize
from carsurv.store.coverage import Inventory, plan_study, read_spans, take_inventory
from carsurv.store.writing import run_job
from carsurv.study.cells import Cell
from carsurv.study.loading import load_study_file

N, RESAMPLES = 500, 200
FILE = load_study_file(PAPER)
SCENARIO = Scenario("case3", FILE.cases["case3"], {"K": 4})
BOOTSTRAP = ("logrank_bootstrap", "score_bootstrap")
CLOSED = ("wald_model", "logrank", "logrank_calibrated", "score_robust", "score_calibrated")
# The trial of rpact_trial.R, with four strata for the design to balance.
WITH_LOOKS = {
    "covariates": {"stratum": "categorical([1/4, 1/4, 1/4, 1/4])"},
    "entry_time": "uniform(0, 18)",
    "event_time": "exponential(rate=log(2)/12 * exp(theta*treated))",
    "analysis": {"events": [120, 240, 350]},
    "strata": "stratum",
}


class Work(NamedTuple):
    run: Callable[[Path], object]
    """It is given an empty folder."""
    units: int
    peer: str
    minimum: float
    """The least ratio of the peer's time to ours that we accept."""


def case_3(
    designs: list[str], tests: tuple[str, ...], theta: float, replicates: int, folder: Path
) -> None:
    named = {test: FILE.test(test) for test in tests}
    cells = [Cell(SCENARIO, name, FILE.designs[name], N, theta, named) for name in designs]
    run_job(Job(FILE.seed, RESAMPLES, [Piece(cells, 0, replicates)]), folder / "out")


def three_looks(test: str, replicates: int) -> Callable[[Path], object]:
    """rpact decides each trial, so this goes on to the summary, which finds each one's bounds."""
    study = {"cases": "case", "designs": "blocks", "n": N, "hazard_ratio": 0.7, "tests": test}
    file = load_study_file(
        {
            "alpha": 0.025,
            "alternative": "less",
            "job_seconds": 1e6,
            "cases": {"case": WITH_LOOKS},
            "designs": {"blocks": "permuted_block"},
            "studies": {"looks": study | {"replicates": replicates, "resamples": 199}},
        }
    )

    def run(folder: Path) -> object:
        for name, job in plan_study(file, "looks", Inventory()).missing.items():
            run_job(job, folder / name)
        inventory = take_inventory(folder.iterdir())
        spans = plan_study(file, "looks", inventory).stored
        return summarize(file, "looks", read_spans(folder, inventory, spans))

    return run


WORK = {
    "A resample under one of five designs, both bootstrap tests": Work(
        partial(case_3, list(FILE.designs), BOOTSTRAP, 0, 192),
        192 * RESAMPLES * 5,
        "coxph.fit",
        100,
    ),
    "The same with permuted blocks alone": Work(
        partial(case_3, ["permuted_block"], BOOTSTRAP, 0, 288), 288 * RESAMPLES, "coxph.fit", 30
    ),
    "A replicate at θ = 0.2 with five closed-form tests": Work(
        partial(case_3, ["permuted_block"], CLOSED, 0.2, 4800), 4800, "coxph.fit", 3
    ),
    "A trial with three looks and the log-rank test": Work(
        three_looks("logrank", 4800), 4800, "rpact", 4
    ),
    "The same with `logrank_design` and 199 reruns": Work(
        three_looks("logrank_design", 960), 960, "rpact", 0.7
    ),
}


def seconds_for_a_unit(work: Work) -> float:
    with tempfile.TemporaryDirectory() as folder:
        return timed(partial(work.run, Path(folder))) / work.units


if __name__ == "__main__":
    for _ in sys.stdin:
        print(json.dumps([seconds_for_a_unit(work) for work in WORK.values()]), flush=True)
