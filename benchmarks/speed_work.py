"""The work that speed.py times. It compares two commits only on work that has the same name."""

import tempfile
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

from harness import PAPER, timed

from carsurv.simulation.cases.case import Scenario
from carsurv.simulation.jobs import Job, Piece
from carsurv.simulation.store.coverage import Inventory, plan_study, read_spans, take_inventory
from carsurv.simulation.store.files import run_job
from carsurv.simulation.study.grid import Cell
from carsurv.simulation.study.loading import load_study_file
from carsurv.simulation.summaries.study import summarize

Data = dict[str, Any]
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
WITH_COVARIATES = WITH_LOOKS | {
    "covariates": {
        "stage": "categorical([0.5, 0.3, 0.2])",
        "frail": "bernoulli(0.3)",
        "age": "normal(62, 10)",
        "marker": "normal(0, 1)",
    },
    "strata": ["stage", "frail"],
    "working_model": ["age", "marker"],
}
FROM_SURVIVAL = WITH_COVARIATES | {
    "event_time": "survival(median=12, hazard_ratio=exp(theta*treated), "
    "risk=exp(0.4*stage + 0.5*frail + 0.02*age + 0.3*marker))"
}
# The large trial of rpact_trial.R.
FEW_EVENTS = WITH_COVARIATES | {
    "event_time": "exponential(rate=log(2)/240 * exp(theta*treated))",
    "analysis": {"events": [400, 800, 1200]},
}
WITH_ENDPOINTS = {key: WITH_LOOKS[key] for key in ("covariates", "entry_time", "strata")} | {
    "times": dict.fromkeys(("progression", "death"), "exponential(rate=0.04 * exp(theta*treated))"),
    "endpoints": {"pfs": "min(progression, death)", "os": "death"},
    "analysis": {"events": {"pfs": [120, 240, 350]}},
}
RECYCLING = {
    "pfs": {"endpoint": "pfs", "weight": 0.5, "passes": {"os": 1}},
    "os": {"endpoint": "os", "weight": 0.5, "passes": {"pfs": 1}},
}


class Work(NamedTuple):
    run: Callable[[Path], object]
    """It is given an empty folder."""
    units: int
    peer: str


def case_3(
    designs: list[str], tests: tuple[str, ...], theta: float, replicates: int, folder: Path
) -> None:
    named = {test: FILE.test(test) for test in tests}
    cells = [Cell(SCENARIO, name, FILE.designs[name], N, theta, named) for name in designs]
    run_job(Job(FILE.seed, RESAMPLES, [Piece(cells, 0, replicates)]), folder / "out")


def three_looks(case: Data, test: str, replicates: int, n: int = N, **rule: Any) -> Work:
    """rpact decides each trial, so this goes on to the summary, which finds each one's bounds."""
    study = {"cases": "case", "designs": "blocks", "n": n, "hazard_ratio": 0.7, "tests": test}
    file = load_study_file(
        {
            "alpha": 0.025,
            "alternative": "less",
            "job_seconds": 1e6,
            "cases": {"case": case},
            "designs": {"blocks": "permuted_block"},
            "studies": {"looks": study | rule | {"replicates": replicates, "resamples": 199}},
        }
    )

    def run(folder: Path) -> object:
        for name, job in plan_study(file, "looks", Inventory()).missing.items():
            run_job(job, folder / name)
        inventory = take_inventory(folder.iterdir())
        spans = plan_study(file, "looks", inventory).stored
        return summarize(file, "looks", read_spans(folder, inventory, spans))

    return Work(run, replicates, "rpact" if n == N else "rpact, large")


WORK = {
    "A resample under one of five designs, both bootstrap tests": Work(
        partial(case_3, list(FILE.designs), BOOTSTRAP, 0, 192), 192 * RESAMPLES * 5, "coxph.fit"
    ),
    "The same with permuted blocks alone": Work(
        partial(case_3, ["permuted_block"], BOOTSTRAP, 0, 288), 288 * RESAMPLES, "coxph.fit"
    ),
    "A replicate at θ = 0.2 with five closed-form tests": Work(
        partial(case_3, ["permuted_block"], CLOSED, 0.2, 4800), 4800, "coxph.fit"
    ),
    "A trial with three looks and the log-rank test": three_looks(WITH_LOOKS, "logrank", 4800),
    "The same with `logrank_design` and 199 reruns": three_looks(WITH_LOOKS, "logrank_design", 960),
    "Three looks, adjusted for two factors and two covariates": three_looks(
        WITH_COVARIATES, "logrank(adjusted=true)", 1920
    ),
    "The same, flexible, from `survival()`": three_looks(
        FROM_SURVIVAL, "logrank(flexible=true)", 1920
    ),
    "12,000 patients with 1,200 events, adjusted": three_looks(
        FEW_EVENTS, "logrank(adjusted=true)", 160, n=12_000
    ),
    "Three looks at two endpoints, with recycling": three_looks(
        WITH_ENDPOINTS, "logrank", 2400, hypotheses=RECYCLING
    ),
}


def seconds_for_a_unit(work: Work) -> float:
    with tempfile.TemporaryDirectory() as folder:
        return timed(partial(work.run, Path(folder))) / work.units
