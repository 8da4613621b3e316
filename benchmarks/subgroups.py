"""The coverage of subgroups' intervals, and the level of their test of interaction."""

import numpy as np
from harness import show
from scipy.special import stdtrit

from carsurv import Minimization, PermutedBlock, Simple
from carsurv.inference.hazard_ratios import effects_by_level, interaction
from carsurv.inference.testing.registry import from_text
from carsurv.inference.trials import Arrivals, Comparison, compare
from carsurv.randomization.design import Design
from carsurv.simulation.cases.case import Case, Scenario
from carsurv.simulation.cases.patients import Look, Patients, cut, follow_up

TRIALS, RERUNS = 4000, 999
TEST = from_text("cox(variance=design)")
COVARIATES = {
    "stage": "categorical([0.4, 0.35, 0.25])",
    "frail": "bernoulli(0.4)",
    "positive": "bernoulli(0.5)",
    "unrelated": "bernoulli(0.5)",
}


def scenario(rate: str, strata: list[str]) -> Scenario:
    times = {"event_time": f"exponential(rate={rate})", "censoring_time": "uniform(24, 48)"}
    case = Case.model_validate(times | {"covariates": COVARIATES, "strata": strata})
    return Scenario("case", case, {})


NO_EFFECT = scenario("log(2)/36 * exp(0.9*(stage - 1) + 1.2*frail)", ["stage", "frail"])
ONE_BENEFITS = scenario("log(2)/12 * exp(treated * (0.4 - 1.8*positive))", ["positive"])
SETTINGS = {
    "No effect; blocks, n = 120": (NO_EFFECT, PermutedBlock(), 120),
    "No effect; blocks": (NO_EFFECT, PermutedBlock(), 400),
    "No effect; minimization": (NO_EFFECT, Minimization(), 400),
    "No effect; blocks at 2:1": (NO_EFFECT, PermutedBlock(allocation=2 / 3), 400),
    "No effect; blocks at 3:1": (NO_EFFECT, PermutedBlock(allocation=3 / 4), 400),
    "One stratum benefits; blocks at 2:1": (ONE_BENEFITS, PermutedBlock(allocation=2 / 3), 400),
    "One stratum benefits; blocks at 3:1": (ONE_BENEFITS, PermutedBlock(allocation=3 / 4), 400),
}


def trial(setting: Scenario, design: Design, n: int, number: int) -> tuple[Patients, Comparison]:
    patients = Patients(setting, 1, n, np.array([number]))
    arms = patients.assign(design)
    trials = cut(follow_up(patients, 0, arms), Look()).trials(RERUNS)
    trials.randomized = Arrivals(trials.strata, np.arange(n))
    return patients, compare(trials, design, arms)


def rates(setting: Scenario, design: Design, n: int, factor: str) -> list[str]:
    """Coverage and rejections with the design's variance, and then with the usual one."""
    truth, coin = 0.0, Simple(allocation=design.allocation)
    if setting is ONE_BENEFITS:
        large = trial(setting, coin, 2_000_000, TRIALS)[1]
        truth = effects_by_level(large, [large.trials.included[0]], TEST).effects[0].log
    counts, failed = np.zeros((2, 2)), 0
    for number in range(TRIALS):
        patients, whole = trial(setting, design, n, number)
        levels = [patients.covariate(factor)[0] == level for level in (0, 1)]
        for row, assumed in zip(counts, (design, coin), strict=True):
            comparison = Comparison(whole.trials, assumed, whole.treated)
            found = effects_by_level(comparison, levels, TEST)
            log, se, _ = np.transpose(found.effects)
            pvalue = interaction(found).pvalue
            failed += np.isnan(pvalue)
            row += np.mean(abs(log - truth) <= stdtrit(found.degrees, 0.975) * se), pvalue <= 0.05
    return [*(f"{100 * count / TRIALS:.1f}" for count in counts.ravel()), str(failed)]


if __name__ == "__main__":
    rows = [
        [name, factor, *rates(*setting, factor)]
        for name, setting in SETTINGS.items()
        for factor in (["frail", "unrelated"] if setting[0] is NO_EFFECT else ["unrelated"])
    ]
    headings = ["Coverage", "Interaction", "Usual coverage", "Usual interaction", "Failed"]
    show(f"Subgroups, in percent of {TRIALS:,} trials", ["Setting", "By", *headings], rows)
