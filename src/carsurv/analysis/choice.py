"""Which tests to run on a real trial."""

from collections.abc import Mapping

from carsurv.common.errors import argument_mistake
from carsurv.inference.statistics.gray import Gray
from carsurv.inference.testing.looks import why_not_at_looks
from carsurv.inference.testing.registry import TESTS, VARIANCES
from carsurv.inference.testing.test import Test
from carsurv.randomization.design import Design
from carsurv.reading.patients.cohort import Cohort

# Past this, 10,000 reruns take many seconds, and the ν-calibrated tests agree with them anyway.
_MOST_PATIENTS_TO_RERUN = 50_000

PREFERRED = ("logrank_design", "logrank_rerandomization")
"""Of the default tests, these are reported before any other. No p-value affects the choice."""


def default_tests(design: Design, cohort: Cohort, has_looks: bool) -> dict[str, Test]:
    """The plain log-rank test, then those that are valid under the design in large samples."""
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
    found = {name: TESTS[name] for name in tests}
    if cohort.columns.competing_value:
        found["gray"] = Test(statistic=Gray())
        if "design" in variances:
            found["gray(variance=design)"] = Test(statistic=Gray(), variance=VARIANCES["design"])
    return {name: t for name, t in found.items() if not (has_looks and why_not_at_looks(t))}


def refuse_unusable(tests: Mapping[str, Test], design: Design, has_looks: bool, key: str) -> None:
    """`key` is the argument that names the tests."""
    for name, test in tests.items():
        if has_looks and (cause := why_not_at_looks(test)):
            raise argument_mistake(f"{name} {cause}", key)
        if test.lacks_nu(design):
            raise argument_mistake(
                f"{name} needs the design's ν, and {design.method} has none; use "
                f"{test.statistic.method}_design, which calibrates by re-running the design",
                key,
            )
