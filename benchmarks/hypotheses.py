"""The error of a graph of hypotheses under minimization, with each subset of them true."""

from itertools import product
from typing import Any

import numpy as np
from harness import show

from carsurv.simulation.jobs import simulate_study
from carsurv.simulation.study.loading import load_study_file
from carsurv.simulation.summaries.rows import families_of

TRIALS, LEVEL = 20_000, 0.025
TESTS = ["logrank", "logrank_design", "logrank(adjusted=true)"]
COVARIATES = {
    "stage": "categorical([0.4, 0.35, 0.25])",
    "frail": "bernoulli(0.4)",
    "marker": "bernoulli(0.5)",
    "risk": "1.6**stage * 2**frail * 1.5**marker / 4",
}
BY_ARM = {
    "pfs_1": {"endpoint": "pfs", "arm": 1, "weight": 0.5, "passes": {"os_1": 0.5, "pfs_2": 0.5}},
    "pfs_2": {"endpoint": "pfs", "arm": 2, "weight": 0.5, "passes": {"os_2": 0.5, "pfs_1": 0.5}},
    "os_1": {"endpoint": "os", "arm": 1, "passes": "pfs_2"},
    "os_2": {"endpoint": "os", "arm": 2, "passes": "pfs_1"},
}
BY_POPULATION = {
    "pfs": {"weight": 0.2, "looks": [1, 2], "passes": {"os": 0.5, "marked": 0.5}},
    "os": {"weight": 0.4, "passes": {"pfs": 0.5, "marked": 0.5}},
    "marked": {
        "endpoint": "os",
        "where": "marker == 1",
        "weight": 0.4,
        "passes": {"os": 0.5, "pfs": 0.5},
    },
}


def row(graph: Any, true: list[bool], ratio: list[int], progression: str, death: str) -> list[str]:
    """The treatment acts where a condition holds. Progression alone changes nobody's death rate."""
    case = {
        "covariates": COVARIATES,
        "accrual": 25,
        "times": {
            "progression": f"exponential(rate=0.1 * risk * exp(-1.2*({progression})))",
            "early_death": "exponential(rate=0.03 * risk)",
            "late_death": f"progression + exponential(rate=0.03 * risk * exp(-2*({death})))",
        },
        "endpoints": {
            "pfs": "min(progression, early_death)",
            "os": "where(early_death < progression, early_death, late_death)",
        },
        "censoring_time": "exponential(rate=0.005)",
        "analysis": [{"events": {"pfs": 220}}, {"events": {"pfs": 340}}, {"time": 48}],
        "strata": ["stage", "frail"],
    }
    study = {"cases": "one", "designs": "one", "n": 480, "tests": TESTS, "hypotheses": graph}
    study |= {"replicates": TRIALS, "resamples": 199}
    designs = {"one": {"method": "minimization", "p": 0.8, "ratio": ratio}}
    file = load_study_file({"cases": {"one": case}, "designs": designs, "studies": {"main": study}})
    wrong = dict.fromkeys(TESTS, 0)
    for batch in simulate_study(file, "main"):
        for test, family in families_of(batch).items():
            assert not family.failure.any()
            wrong[test] += family.rejected(("less", LEVEL))[:, true].any(axis=1).sum()
    names = ", ".join(name for name, is_true in zip(graph, true, strict=True) if is_true)
    return [names, *(f"{100 * count / TRIALS:.2f}" for count in wrong.values())]


def main() -> None:
    rows = []
    for true in list(product([True, False], repeat=4))[:-1]:
        acts = [f"{1 - a}*(arm == 1) + {1 - b}*(arm == 2)" for a, b in (true[:2], true[2:])]
        rows.append(row(BY_ARM, list(true), [1, 1, 1], *acts))
    # An effect in the population is one in all patients too, so those two subsets cannot be.
    deaths = {"0": [True, True], "treated*(1 - marker)": [False, True], "treated": [False, False]}
    for pfs, (death, os) in product([True, False], deaths.items()):
        if pfs or any(os):
            rows.append(row(BY_POPULATION, [pfs, *os], [1, 2], "0" if pfs else "treated", death))
    error = 100 * np.sqrt(LEVEL * (1 - LEVEL) / TRIALS)
    title = f"Any true hypothesis rejected (%), at {LEVEL:.1%}; standard error {error:.2f}"
    show(title, ["True", *TESTS], rows)


if __name__ == "__main__":
    main()
