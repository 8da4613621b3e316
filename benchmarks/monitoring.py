"""What a committee is told, under minimization with three looks: whether it can be believed.

    python benchmarks/monitoring.py

It times nothing, and takes about five minutes.
"""

from collections.abc import Iterator
from itertools import product
from typing import Any

import numpy as np
from harness import show

import carsurv
from carsurv.decisions.family import Outcome
from carsurv.decisions.stopping import Level
from carsurv.simulation.jobs import simulate_study
from carsurv.simulation.study.loading import load_study_file
from carsurv.simulation.summaries.rows import families_of

TRIALS = 10_000
LEVEL: Level = "less", 0.025
TESTS = ["logrank", "logrank_design", "logrank(adjusted=true)"]
STAGES, BASE = {1: 0.4, 2: 0.35, 3: 0.25}, 0.007
RISK = f"{BASE} * 1.6**stage * 2**frail * 2.7**x"
SURVIVAL = " + ".join(
    f"{share / 4} * exp(-{BASE * 1.6**stage * 2**frail * 2.7**x} * untreated)"
    for (stage, share), frail, x in product(STAGES.items(), (0, 1), (0, 1))
)
CASE = {
    "covariates": {
        "stage": f"categorical({[*STAGES.values()]})",
        "frail": "bernoulli(0.5)",
        "x": "bernoulli(0.5)",
    },
    "accrual": 25,
    # The control arm's cumulative hazard at an untreated time is a standard exponential. So the
    # hazard ratio between the whole arms is exp(θ) at all times, though the covariates matter.
    "times": {"untreated": f"exponential(rate={RISK})"},
    "event_time": f"-log({SURVIVAL}) / (0.04 * exp(theta*treated))",
    "censoring_time": "exponential(rate=0.005)",
    "analysis": {"events": [100, 200, 300]},
    "strata": ["stage", "frail"],
    "working_model": "x",
}
# With exp(θ) for each patient, the ratio between the arms drifts towards 1.
DRIFTING = {"event_time": "untreated / exp(theta*treated)"}
BY_STAGE = {"event_time": "untreated / exp(theta*treated*(stage - 1))"}
SMALL = {"accrual": 6, "analysis": {"events": [25, 50, 75]}}


def study_of(case: Any = None, ratio: Any = (1, 1), **changes: Any) -> dict[str, Any]:
    study = {"cases": "one", "designs": "one", "n": 500, "tests": TESTS, "replicates": TRIALS}
    return {
        "alternative": LEVEL[0],
        "alpha": LEVEL[1],
        "cases": {"one": CASE | (case or {})},
        "designs": {"one": {"method": "minimization", "p": 0.8, "ratio": list(ratio)}},
        "studies": {"main": study | {"resamples": 199} | changes},
    }


SETTINGS = {
    "No effect": study_of(hazard_ratio=1),
    "HR 0.7": study_of(hazard_ratio=0.7),
    "HR 0.55": study_of(hazard_ratio=0.55),
    "HR 0.7, Pocock": study_of(hazard_ratio=0.7, spending="pocock"),
    "HR 0.7, 2:1": study_of(ratio=(1, 2), hazard_ratio=0.7),
    "Drifting, HR 0.7": study_of(DRIFTING, hazard_ratio=0.7),
    "Drifting, HR 0.55": study_of(DRIFTING, hazard_ratio=0.55),
    "Effect by stage": study_of(BY_STAGE, hazard_ratio=0.7),
    "125 patients, HR 0.5": study_of(SMALL, n=125, hazard_ratio=0.5),
    "No effect, futility": study_of(hazard_ratio=1, futility={"conditional_power": 0.1}),
    "Margin 1.3": study_of(hazard_ratio=1, tests=["logrank(adjusted=true, margin=1.3)"]),
    "RMST, HR 0.7": study_of(hazard_ratio=0.7, tests=["rmst(tau=9, adjusted=true)"]),
}


def after_stopping() -> Iterator[list[str]]:
    for name, study in SETTINGS.items():
        study["studies"]["main"]["estimates"] = True
        for row in carsurv.simulate(study, progress=False).estimates.itertuples():
            shares = (f"{100 * each:.1f}" for each in (row.coverage, row.corrected_coverage))
            biases = (f"{each:+.3f}" for each in (row.bias, row.corrected_median - row.truth))
            yield [name, row.test, str(row.failed), *shares, *biases]


def conditional_power(name: str, case: Any) -> Iterator[list[str]]:
    """At the first look, under the mean that z truly has there, against what came of it."""
    file = load_study_file(study_of(case, hazard_ratio=0.75))
    batches = [families_of(batch) for batch in simulate_study(file, "main")]
    for test in batches[0]:
        families = [each[test] for each in batches]
        mean = np.concatenate([each.sequential_tests[0].z[:, 0] for each in families]).mean()
        parts = []
        for family in families:
            ones, [course] = np.ones(len(family.failure)), family.decide(LEVEL)
            power = family.sequential_tests[0].conditional_power(
                0, LEVEL[0], LEVEL[1] * ones, mean * ones
            )
            parts.append(np.array([power, course.ending == Outcome.CROSSED])[:, course.last > 0])
        power, crossed = np.hstack(parts)
        thirds = np.array_split(power.argsort(), 3)
        yield [name, test, *(f"{power[k].mean():.1%}, {crossed[k].mean():.1%}" for k in thirds)]


def milestone_levels() -> Iterator[list[str]]:
    """With no effect. The first look is so long after the milestone, and has this many at risk."""
    for date in (18.5, 19, 21, 24, 30):
        case = {"analysis": {"time": [date, 36]}, "event_time": "exponential(rate=0.035)"}
        study = study_of(case, tests=["milestone(time=18)"], replicates=10 * TRIALS)
        study["studies"]["main"]["spending"] = "pocock"
        result = carsurv.simulate(study, progress=False)
        at_risk = 25 / 2 * (date - 18) * np.exp(-18 * 0.04)
        yield [f"{date:g}", f"{at_risk:.0f}", f"{100 * result.summary['rate'].iloc[0]:.2f}"]


def main() -> None:
    headings = ["Setting", "Test", "Failed", "Coverage", "Corrected", "Bias", "Corrected, median"]
    show("The 95% intervals and the estimates after stopping", headings, [*after_stopping()])
    headings = ["Ratio", "Test", "Lowest third", "Middle", "Highest"]
    rows = [*conditional_power("Constant", None), *conditional_power("Drifting", DRIFTING)]
    show("Conditional power, and the share that crossed", headings, rows)
    headings = ["First look", "At risk per arm", "Type I error (%)"]
    show("A milestone at 18 months, at a one-sided 2.5%", headings, [*milestone_levels()])


if __name__ == "__main__":
    main()
