"""Whether a plan can be trusted: what a fitted model promises, and the intervals of `size`.

    python benchmarks/planning.py

It times nothing, and takes about fifteen minutes.
"""

from functools import partial

import numpy as np
from tqdm import trange

import carsurv
from carsurv.api.size import SizeQuestion
from carsurv.data.patients.earlier import Outcomes
from carsurv.simulation.cases.prognosis import fit_prognosis
from carsurv.simulation.study.loading import load_study_file

FILES, SEEDS = 100, 200
CASE = {
    "covariates": {"z": "bernoulli(0.5)", "x": "normal(0, 1)"},
    "accrual": 20,
    "event_time": "exponential(rate=0.04 * exp(theta*treated + z + 0.4*x))",
    "analysis": {"events": 140},
    "strata": "z",
    "working_model": "x",
}
TESTS = ["logrank", "logrank_calibrated", "logrank(adjusted=true)"]
STUDY = {
    "alpha": 0.025,
    "alternative": "less",
    "cases": {"one": CASE},
    "designs": {"blocks": "permuted_block"},
    "studies": {
        "plan": {"cases": "one", "designs": "blocks", "n": 240, "theta": -0.55, "tests": TESTS}
    },
}


def promised_variance(seed: int, slope: float) -> float:
    """That of the log hazard, from 300 patients with 25 noise covariates and one other."""
    rng = np.random.default_rng(seed)
    matrix = rng.normal(size=(26 if slope else 25, 300))
    time, end = rng.exponential(np.exp(-slope * matrix[0])), rng.uniform(0.5, 2.5, 300)
    none = np.zeros(300, int)
    outcomes = Outcomes(np.minimum(time, end), time <= end, none == 1, none)
    return float(np.var(fit_prognosis(matrix, outcomes).coefficients @ matrix))


def coverage(unknown: str, field: str) -> None:
    """The mean over all the seeds stands for the truth."""
    find = partial(carsurv.find_size, solve=unknown, replicates=1000, progress=False)
    sizes = [find(STUDY | {"seed": k}) for k in trange(SEEDS, leave=False)]
    for k, test in enumerate(TESTS):
        for keys in ([field, "lower", "upper"], ["saved", "saved_lower", "saved_upper"])[
            : 1 + (k > 0)
        ]:
            value, lower, upper = np.array([each.loc[k, keys] for each in sizes], float).T
            covers = ((lower <= value.mean()) & (value.mean() <= upper)).mean()
            print(f"{unknown}, {test}, {keys[0]}: {value.mean():.1f}, covered in {covers:.1%}")


def precise_coverage() -> None:
    question, sizes = SizeQuestion.checked(tests="logrank", report="unwritten.md"), []
    for seed in trange(SEEDS, leave=False):
        search = question.search_in(load_study_file(STUDY | {"seed": seed}))
        search.run(lambda: None)
        sizes.append(search.first[2].size)
    n, lower, upper = np.transpose([(size.n, size.lower, size.upper) for size in sizes])
    covers = ((lower <= round(n.mean())) & (round(n.mean()) <= upper)).mean()
    print(f"{n.mean():.1f} patients, sd {n.std(ddof=1) / n.mean():.2%}, covered in {covers:.1%}")


if __name__ == "__main__":
    for slope in (0, 0.7):
        found = [promised_variance(seed, slope) for seed in trange(FILES, leave=False)]
        quantiles = np.quantile(found, [0.5, 0.95]).round(3)
        print(f"True variance {slope**2:.2f}: promised {np.mean(found):.3f}; 50%, 95%: {quantiles}")
    coverage("patients", "n")
    coverage("events", "events")
    print("To within 1%, as for a report:")
    precise_coverage()
