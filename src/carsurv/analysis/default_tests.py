"""The tests that a real trial gets when none is named, and the wide set of `default_tests`."""

from collections.abc import Mapping, Sequence

from carsurv.analysis.contrast import Contrast
from carsurv.analysis.validity import Verdicts
from carsurv.common.notes import note
from carsurv.inference.flexible_columns import TooManyColumns
from carsurv.inference.result import Validity
from carsurv.inference.statistics.adjusted import mixed_model
from carsurv.inference.testing.registry import FLEXIBLE, FLEXIBLE_EXACT, from_text
from carsurv.inference.testing.running import why_not_at_looks
from carsurv.inference.testing.test import Test
from carsurv.randomization.design import Design

# Past this, 10,000 reruns take many seconds, and the ν-calibrated tests agree with them anyway.
_MOST_PATIENTS_TO_RERUN = 50_000


def _usable(texts: Sequence[str], contrast: Contrast) -> dict[str, Test]:
    tests = {text: from_text(text) for text in texts}
    return {text: t for text, t in tests.items() if not (contrast.calendar and why_not_at_looks(t))}


def wide_set(design: Design, contrast: Contrast) -> dict[str, Test]:
    """The plain log-rank test, then those that are valid under the design in large samples."""
    has_covariates, has_strata = bool(contrast.covariate_names), contrast.has_strata
    variances = [] if design.nu in (1, None) else ["calibrated"]
    if design.nu is None or (variances and len(contrast.rows()) <= _MOST_PATIENTS_TO_RERUN):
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
    if contrast.plan.competing_value:
        tests += ["gray", *["gray(variance=design)"] * ("design" in variances)]
    return _usable(tests, contrast)


def _can_be_flexible(contrasts: Sequence[Contrast]) -> bool:
    if not any(contrast.has_baseline for contrast in contrasts):
        return False
    try:
        for contrast in contrasts:
            rows = contrast.rows_of(from_text(FLEXIBLE))
            mixed_model(contrast.comparison(rows).trials, True)
    except TooManyColumns as error:
        note("default tests", f"Left out {FLEXIBLE}: {error}.")
        return False
    return True


def _is_liberal(text: str, contrasts: Sequence[Contrast]) -> bool:
    tests = {text: from_text(text)}
    return any(Verdicts(contrast, tests).of(text) is Validity.LIBERAL for contrast in contrasts)


def _keeping_everyone(tests: Mapping[str, Test], contrasts: Sequence[Contrast]) -> dict[str, Test]:
    """Those that need no missing stratum, unless the user has allowed for dropping patients."""
    are_placed = all(len(contrast.rows("strata")) == len(contrast.rows()) for contrast in contrasts)
    may_need = are_placed or contrasts[0].plan.drop_missing
    return {text: test for text, test in tests.items() if may_need or "strata" not in test.needs}


def short_set(design: Design, contrasts: Sequence[Contrast]) -> dict[str, Test]:
    """The tests that readers know, and the one to report."""
    first, is_flexible = contrasts[0], _can_be_flexible(contrasts)
    tests = ["logrank", *["logrank_stratified"] * first.has_strata]
    if design.nu not in (1, None):
        tests.append("logrank_calibrated")
    if is_flexible:
        tests += [FLEXIBLE, *[FLEXIBLE_EXACT] * _is_liberal(FLEXIBLE, contrasts)]
    elif design.nu is None:
        tests.append("logrank_design")
    if first.plan.competing_value:
        tests += ["gray", *["gray(flexible=true)"] * is_flexible]
    return _keeping_everyone(_usable(tests, first), contrasts)
