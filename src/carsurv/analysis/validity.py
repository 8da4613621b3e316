"""Which tests suit a design, and a word on each."""

from collections.abc import Sequence

from carsurv.common.errors import InputError, unknown
from carsurv.inference.registry import TESTS
from carsurv.randomization.design import Design
from carsurv.trials.trial import Trial

# Past this, 10,000 reruns take many seconds, and the ν-calibrated tests agree with them anyway.
_MOST_PATIENTS_TO_RERUN = 50_000


def default_tests(design: Design, trial: Trial) -> list[str]:
    """The plain log-rank test, then those that are valid under the design."""
    has_covariates, has_strata = bool(trial.covariate_names), len(trial.stratum_names) > 1
    kinds = [] if design.nu in (1, None) else ["calibrated"]
    if design.nu is None or (kinds and len(trial.time) <= _MOST_PATIENTS_TO_RERUN):
        kinds += ["design", "rerandomization"]
    tests = ["logrank", *(f"logrank_{kind}" for kind in kinds)]
    tests += ["logrank_stratified"] * has_strata
    tests += ["logrank_adjusted"] * (has_strata or has_covariates)
    tests += ["logrank_adjusted_stratified"] * (has_strata and has_covariates)
    return tests + [f"score_{kind}" for kind in kinds or ["robust"]] * has_covariates


def check_tests(tests: Sequence[str], design: Design) -> None:
    for name in tests:
        if name not in TESTS:
            raise InputError(unknown("test", name, TESTS))
        if TESTS[name].lacks_nu(design):
            raise InputError(
                f"{name} needs the design's ν, and {design.method} has none; use "
                f"{TESTS[name].model}_design, which calibrates by re-running the design"
            )


def validity(name: str, design: Design) -> str:
    test = TESTS[name]
    if test.variance == "model":
        return "valid only if the model is right"
    if test.variance == "coin" and design.nu != 1:
        return "conservative" + (
            ": ignores the design" if name == "logrank" else " if the model is wrong"
        )
    if test.variance == "nu":
        return f"valid: calibrated with ν = {design.nu:.3g}"
    return "valid: re-runs the design" if test.resamples else "valid"
