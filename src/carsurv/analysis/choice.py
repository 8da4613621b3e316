"""Which tests to run on a real trial."""

from collections.abc import Sequence

from carsurv.common.errors import InputError, unknown
from carsurv.inference.registry import TESTS
from carsurv.inference.test import Test
from carsurv.randomization.design import Design
from carsurv.trials.trial import Cohort

# Past this, 10,000 reruns take many seconds, and the ν-calibrated tests agree with them anyway.
_MOST_PATIENTS_TO_RERUN = 50_000


def default_tests(design: Design, cohort: Cohort) -> list[str]:
    """The plain log-rank test, then those that are valid under the design."""
    has_covariates, has_strata = cohort.has_covariates, cohort.has_strata
    variances = [] if design.nu in (1, None) else ["calibrated"]
    if design.nu is None or (variances and len(cohort.time) <= _MOST_PATIENTS_TO_RERUN):
        variances += ["design", "rerandomization"]
    tests = ["logrank", *(f"logrank_{variance}" for variance in variances)]
    if has_strata:
        tests.append("logrank_stratified")
    if has_strata or has_covariates:
        tests.append("logrank_adjusted")
    if has_strata and has_covariates:
        tests.append("logrank_adjusted_stratified")
    if has_covariates:
        tests += [f"score_{variance}" for variance in variances or ["robust"]]
    return tests


def named_tests(names: Sequence[str], design: Design) -> dict[str, Test]:
    """The tests with these names. One that cannot be used under the design is refused."""
    for name in names:
        if name not in TESTS:
            raise InputError(unknown("test", name, TESTS))
        if TESTS[name].lacks_nu(design):
            raise InputError(
                f"{name} needs the design's ν, and {design.method} has none; use "
                f"{TESTS[name].statistic.method}_design, which calibrates by re-running the design"
            )
    return {name: TESTS[name] for name in names}
