"""The level of the tests that rerun the design, when the order of arrival is not known."""

import numpy as np
from harness import show

from carsurv import Minimization, PermutedBlock
from carsurv.inference.testing.registry import TESTS
from carsurv.inference.testing.running import run_tests
from carsurv.inference.trials import Arrivals, compare
from carsurv.randomization.design import Design
from carsurv.simulation.cases.case import Case, Scenario
from carsurv.simulation.cases.patients import Look, Patients, cut, follow_up

TRIALS, RERUNS, ALPHA = 10_000, 999, 0.025
RERUNNING = {name: TESTS[name] for name in ("logrank_design", "logrank_rerandomization")}
COVARIATES = {
    "stage": "categorical([0.4, 0.35, 0.25])",
    "frail": "bernoulli(0.4)",
    "centre": "ceil(60 * uniform(0, 1))",
    "month": "uniform(0, 24)",
}
RISK = "log(2)/36 * exp(0.9*(stage - 1) + 1.2*frail)"


def scenario(event_time: str, strata: tuple[str, ...] = ("stage", "frail")) -> Scenario:
    times = {"event_time": event_time, "censoring_time": "uniform(24, 48)", "entry_time": "month"}
    case = Case.model_validate(times | {"covariates": COVARIATES, "strata": list(strata)})
    return Scenario("case", case, {})


STEADY = scenario(f"exponential(rate={RISK})")
CENTRES = scenario(f"exponential(rate={RISK})", ("stage", "frail", "centre"))
VISITS = scenario(f"6 * ceil(exponential(rate={RISK}) / 6)")
DRIFT = scenario(f"exponential(rate={RISK} * exp(1.5 - month/8))")
SETTINGS = {
    "Blocks": (STEADY, PermutedBlock(), 400),
    "Blocks, n = 80": (STEADY, PermutedBlock(), 80),
    "Blocks at 2:1": (STEADY, PermutedBlock(allocation=2 / 3), 400),
    "Minimization": (STEADY, Minimization(p=0.8), 400),
    "Minimization over 60 centres too": (CENTRES, Minimization(p=0.8), 400),
    "Minimization at 2:1, tied times": (VISITS, Minimization(p=0.8, allocation=2 / 3), 400),
    "Blocks, with a strong drift in prognosis": (DRIFT, PermutedBlock(), 400),
}


def levels(setting: Scenario, design: Design, n: int) -> list[str]:
    """Each test's with the order known, and then with it unknown."""
    pvalues = np.empty((TRIALS, 2, len(RERUNNING)))
    for number in range(TRIALS):
        patients = Patients(setting, 1, n, np.array([number]))
        arms = patients.assign(design)
        for k, ranks in enumerate([None, np.zeros(n, np.int64)]):
            trials = cut(follow_up(patients, 0, arms), Look()).trials(RERUNS)
            trials.randomized = Arrivals(trials.strata, np.arange(n), ranks)
            [results] = run_tests([(compare(trials, design, arms), RERUNNING)])
            pvalues[number, k] = [result.pvalue("less")[0] for result in results.values()]
    rates = (pvalues <= ALPHA).sum(axis=0) / np.isfinite(pvalues).sum(axis=0)
    return [*(f"{100 * rate:.2f}" for rate in rates.ravel()), str(np.isnan(pvalues).sum())]


if __name__ == "__main__":
    headings = [f"{name}, {order}" for order in ("known", "unknown") for name in RERUNNING]
    rows = [[name, *levels(*setting)] for name, setting in SETTINGS.items()]
    title = f"Type I error at a one-sided {ALPHA:.1%}, in percent of {TRIALS:,} trials"
    show(title, ["Setting", *headings, "Failed"], rows)
