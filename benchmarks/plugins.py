"""Plug-ins against the built-in tests and designs that they restate, in one process."""

from functools import partial
from typing import Any

import numpy as np
from harness import show, timed

import carsurv

CASE = {
    "covariates": {"stage": "bernoulli(0.5)", "site": "categorical([0.5, 0.3, 0.2])"},
    "event_time": "exponential(rate=0.05 * exp(stage))",
    "censoring_time": "uniform(10, 40)",
    "strata": ["stage", "site"],
}


@carsurv.statistic
def numpy_logrank(trial: carsurv.Trial) -> carsurv.Score:
    order = np.argsort(-trial.time)
    treated, event = trial.treated[order], trial.event[order]
    share = (treated.cumsum() / np.arange(1, len(order) + 1))[event]
    return carsurv.Score((treated[event] - share).sum(), (share * (1 - share)).sum())


def _efron(counts: Any) -> list[float]:
    treated = 0.5 - np.sign(counts[1] - counts[0]) / 6
    return [1 - treated, treated]


@carsurv.design
def from_counts(history: carsurv.History, patient: carsurv.Patient) -> list[float]:
    return _efron(history.in_stratum)


@carsurv.design
def from_history(history: carsurv.History, patient: carsurv.Patient) -> list[float]:
    alike = (history.factors == patient.factors).all(axis=1)
    return _efron(np.bincount(history.arms[alike], minlength=2))


def milliseconds(design: str, test: str, replicates: int) -> float:
    """For a replicate, apart from loading, compiling and the trial before the run."""

    def run(count: int) -> None:
        grid = {"cases": "case", "designs": "design", "n": 200, "tests": test, "replicates": count}
        study = {"cases": {"case": CASE}, "designs": {"design": design}, "studies": {"main": grid}}
        carsurv.run_study(study)

    run(2)
    few, many = (min(timed(partial(run, k)) for _ in range(2)) for k in (2, 2 + replicates))
    return 1000 * (many - few) / replicates


ours = {test: milliseconds("biased_coin", test, 9600) for test in ("logrank", "logrank_design")}
rows = []
for title, design, test, like, count in [
    ("The log-rank test in numpy", "biased_coin", "numpy_logrank", "logrank", 9600),
    ("A biased coin from the counts", "from_counts", "logrank", "logrank", 960),
    ("The same with 200 reruns", "from_counts", "logrank_design", "logrank_design", 48),
    ("Those, from the whole history", "from_history", "logrank_design", "logrank_design", 4),
]:
    theirs = milliseconds(design, test, count)
    rows.append([title, f"{theirs:.3g}", f"{theirs / ours[like]:,.0f}"])
show("Plug-ins at n = 200", ["Plug-in", "ms a replicate", "Times ours"], rows)
