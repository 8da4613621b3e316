"""Which tests keep their level on a real trial, and which of them to report."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

from carsurv.analysis.contrast import UNSEEDED, Contrast
from carsurv.analysis.diagnostics import has_sparse_strata
from carsurv.analysis.plan import usual_alpha
from carsurv.analysis.records import TestResult
from carsurv.analysis.testing import run_once
from carsurv.common.errors import argument, listing
from carsurv.common.notes import concerning, note
from carsurv.common.text import span_text
from carsurv.inference.flexible_columns import TooManyColumns
from carsurv.inference.result import Validity
from carsurv.inference.statistics.cox_model import Cox, CoxScore
from carsurv.inference.statistics.logrank import LogRank
from carsurv.inference.testing.registry import (
    FLEXIBLE,
    FLEXIBLE_EXACT,
    METHODS,
    TESTS,
    VARIANCES,
    text_of,
)
from carsurv.inference.testing.running import MeasuredLevel, measure_levels, run_tests
from carsurv.inference.testing.test import Test
from carsurv.inference.trials import columns_of
from carsurv.inference.variances.variance import Usual

# Past this many patients, or their cost in covariates, measuring takes over five seconds.
MOST_PATIENTS = 5000
# A small trial has more reruns, in the time that the fewest take at 1,000 patients.
_FEWEST_RERUNS, _MOST_RERUNS, _AT_PATIENTS = 2000, 5000, 1000
_RERUNS_OF_PLUGIN = 400
_PREFERRED = (FLEXIBLE, FLEXIBLE_EXACT, "logrank_design", "logrank_rerandomization")
"""Of the default tests, these are reported before any other. No p-value affects the choice."""
_RISKY = {
    Validity.LIBERAL,
    Validity.CONSERVATIVE,
    Validity.DOUBTFUL_IN_SUBGROUP,
    Validity.DOUBTFUL_IN_SPARSE_STRATA,
    Validity.UNEQUAL_CENSORING,
}


@dataclass(frozen=True)
class Verdicts:
    contrast: Contrast
    tests: Mapping[str, Test]

    @property
    def alpha(self) -> float:
        return usual_alpha(self.contrast.plan.alternative)

    @property
    def _patients(self) -> int:
        return len(self.contrast.randomized.rows)

    def reruns(self, test: Test) -> int:
        if test.statistic.is_plugin or self.contrast.design.is_plugin:
            return _RERUNS_OF_PLUGIN
        reruns = _FEWEST_RERUNS * _AT_PATIENTS // self._patients
        return min(max(reruns // 100 * 100, _FEWEST_RERUNS), _MOST_RERUNS)

    @cached_property
    def skipped(self) -> list[str]:
        """The tests whose level would take too long to measure. A fit's cost grows as terms²."""
        return [
            name
            for name, test in self.tests.items()
            if not test.variance.is_exact
            and self._patients * max(1, (self._terms(test) / 10) ** 2) > MOST_PATIENTS
        ]

    def _terms(self, test: Test) -> int:
        contrast = self.contrast
        trials = contrast.comparison(contrast.rows_of(test)).trials
        count = columns_of(trials.terms_named(test.terms), trials.time.shape).shape[1]
        return count + len(contrast.covariate_names) * ("covariates" in test.needs)

    @cached_property
    def levels(self) -> dict[str, MeasuredLevel]:
        """Of the approximate tests, on the patients who can be placed in a rerun."""
        contrast = self.contrast
        measured: dict[Test, MeasuredLevel] = contrast.once("levels", dict)
        wanted = {
            name: test.changed(margin=None)  # A rerun moves no outcome, so there is no effect.
            for name, test in self.tests.items()
            if not test.variance.is_exact and name not in self.skipped
        }
        new = {name: test for name, test in wanted.items() if test not in measured}
        for reruns in set(map(self.reruns, new.values())):
            alike = {name: test for name, test in new.items() if self.reruns(test) == reruns}
            terms = contrast.plan.alternative, self.alpha, reruns, UNSEEDED
            for rows, tests in contrast.by_patients(alike, "strata", "order"):
                trials = contrast.comparison(rows).trials
                found = measure_levels(trials, contrast.design, tests, *terms)
                measured.update({test: found[name] for name, test in tests.items()})
        levels = {name: measured[test] for name, test in wanted.items()}
        return {name: level for name, level in levels.items() if level.runs}

    def in_theory(self, name: str) -> Validity:
        """Naming all of the design's factors is as good as stratifying on its strata."""
        table, test = self.contrast.table, self.tests[name]
        named = set(map(table.source.position, test.statistic.factors))
        if named and named >= set(map(table.source.position, table.roles.strata)):
            test = test.stratified_on(True)
        return test.validity(self.contrast.design)

    def of(self, name: str) -> Validity:
        test, contrast = self.tests[name], self.contrast
        if doubt := contrast.doubt_of_design(test):
            return doubt
        level = self.levels.get(name)
        if level and level.is_above(self.alpha):
            return Validity.LIBERAL
        # The design may have balanced something that linear terms lack.
        if level and level.is_below(self.alpha) and test.adjusted and not test.flexible:
            return Validity.CONSERVATIVE
        # These take each patient's outcome to be the same in either arm.
        holds_outcomes = test.variance.uses_design and not test.variance.takes_any_effect
        if holds_outcomes and contrast.unequal_censoring:
            return Validity.UNEQUAL_CENSORING
        if name in self.skipped:
            patients = contrast.rows_of(test)
            if contrast.calibrates(test) and contrast.randomized.is_split_by(patients):
                return Validity.DOUBTFUL_IN_SUBGROUP
            if contrast.fits_each_stratum(test) and has_sparse_strata(
                contrast.comparison(patients)
            ):
                return Validity.DOUBTFUL_IN_SPARSE_STRATA
        return self.in_theory(name)

    def words(self, name: str) -> str:
        """Ignoring the design is conservative only as far as its strata predict."""
        level = self.levels.get(name)
        reaches = level is not None and level.rate + level.error >= self.alpha
        return self.of(name).words(self.contrast.design, reaches)

    def note_gaps(self) -> None:
        """Say what the measured levels leave out."""
        levels = self.levels
        if any(self.tests[name].margin is not None for name in levels):
            without = "a level is that of the test without its margin"
            note("level", f"Reruns stand for no effect, so {without}.")
        lost = {name: self.reruns(self.tests[name]) - level.runs for name, level in levels.items()}
        if failing := [f"{count:,} for {name}" for name, count in lost.items() if count]:
            note(
                "level", f"Reruns with no statistic are left out of the level: {listing(failing)}."
            )
        if self.skipped:
            note(
                "unmeasured level",
                f"The level was not measured for {listing(self.skipped)}: the limit is "
                f"{MOST_PATIENTS:,} patients, or fewer with over 10 terms. Valid then means in "
                f"large samples; a re-randomization test in {argument('tests')} is exact.",
            )


def _can_be_computed(test: Test, contrast: Contrast) -> bool:
    comparison = contrast.comparison(contrast.rows_of(test))
    try:
        [found] = run_tests([(comparison, {"": test.changed(variance=Usual())})], ["two-sided"])
    except TooManyColumns:
        return False
    return not found[""].failure[0]


class Advice:
    """Which test to report, and what to run in place of one that is not valid.

    A test is advised only once it has been found valid for every contrast, so that following the
    advice ends in a test to report.
    """

    def __init__(self, contrasts: Sequence[Contrast], tests: Mapping[str, Test]) -> None:
        self._contrasts, self._tests, self._plan = contrasts, tests, contrasts[0].plan
        self._verdicts = {contrast: Verdicts(contrast, tests) for contrast in contrasts}
        self._tried: dict[str, bool] = {}

    def _failures(self, name: str) -> list[str | None]:
        return [run_once(contrast, self._tests)[name].failure for contrast in self._contrasts]

    def _holds(self, name: str) -> bool:
        verdicts = self._verdicts.values()
        return not any(self._failures(name)) and all(verdict.of(name).holds for verdict in verdicts)

    def _would_hold(self, test: Test) -> bool:
        """For a test that was not run. Measuring is slow, so it comes last."""
        if (name := text_of(test)) not in self._tried:
            verdicts = [Verdicts(contrast, {name: test}) for contrast in self._contrasts]
            self._tried[name] = (
                all(verdict.in_theory(name).holds for verdict in verdicts)
                and all(_can_be_computed(test, contrast) for contrast in self._contrasts)
                and all(verdict.of(name).holds for verdict in verdicts)
            )
        return self._tried[name]

    def _name_if_run(self, test: Test) -> str | None:
        alike = (name for name, other in self._tests.items() if other.settings() == test.settings())
        return next(alike, None)

    def _flexible(self, given: Test) -> list[Test]:
        """Its flexible form, if it has one. Beside the wide set, only a linear test gets that."""
        statistic = given.unadjusted.statistic
        if isinstance(statistic, Cox) and not statistic.trusts_the_model:
            statistic = LogRank(stratified=statistic.stratified)
        can_adjust = not self._plan.default_tests and self._contrasts[0].has_baseline
        can_adjust &= statistic.method in METHODS
        can_adjust &= not (statistic.trusts_the_model or statistic.is_plugin)
        if given.flexible or not (given.adjusted or can_adjust):
            return []
        return [
            Test(statistic=statistic, adjusted=given.adjusted, flexible=True, margin=given.margin)
        ]

    def _candidates(self, name: str) -> list[Test]:
        """The test's statistic, or the nearest that is safe, with other variances; then others."""
        given = self._tests[name]
        if given.margin is None:
            return self._against_no_effect(name)
        # Another estimand would be another hypothesis.
        statistic = given.statistic
        if isinstance(statistic, Cox):
            statistic = LogRank(stratified=statistic.stratified)
        alike = Test(statistic=statistic, margin=given.margin)
        found = [alike.changed(variance=VARIANCES["design"]), alike.changed(adjusted=True)]
        return [] if given.statistic.trusts_the_model else [*self._flexible(given), *found]

    def _against_no_effect(self, name: str) -> list[Test]:
        statistic = (given := self._tests[name]).statistic
        if statistic.trusts_the_model:
            statistic = CoxScore()
        elif not statistic.has_contributions:
            statistic = LogRank()
        usual, by_design, exact = (
            Test(statistic=statistic, variance=VARIANCES[variance])
            for variance in ("usual", "design", "rerandomization")
        )
        exact = exact.changed(adjusted=given.adjusted, flexible=given.flexible)
        is_by_coin = all(contrast.design.nu == 1 for contrast in self._contrasts)
        approximate = self._flexible(given)
        approximate.append(usual if is_by_coin and not statistic.is_plugin else by_design)
        others = [TESTS["logrank" if is_by_coin else "logrank_design"], TESTS["logrank_stratified"]]
        if self._plan.looks:  # There is no exact test across looks.
            return [*approximate, *others]
        # Where one approximation is liberal, so may another be. A plug-in may lack contributions.
        is_liberal = any(
            verdict.of(name) is Validity.LIBERAL for verdict in self._verdicts.values()
        )
        if statistic.is_plugin or is_liberal:
            approximate = [
                test
                for test in approximate
                if self._name_if_run(test) or (test.flexible and not is_liberal)
            ]
        return [*approximate, exact, *others]

    def instead_of(self, name: str) -> str | None:
        for test in self._candidates(name):
            run = self._name_if_run(test)
            if self._holds(run) if run else self._would_hold(test):
                return run or text_of(test)
        return None

    @cached_property
    def primary(self) -> str | None:
        """The user's, or the first that is valid: as listed, or the preferred first."""
        if planned := self._plan.planned:
            return next(iter(planned))
        chosen = self._plan.asked_tests
        in_order = sorted(self._tests, key=lambda name: not chosen and name not in _PREFERRED)
        return next(filter(self._holds, in_order), None)

    @property
    def to_run(self) -> str | None:
        """If there is no `primary`, a test that would be one."""
        if self.primary:
            return None
        computed = (name for name in self._tests if not all(self._failures(name)))
        return next(filter(None, map(self.instead_of, computed)), None)

    def judged(self, contrast: Contrast, name: str, result: TestResult) -> TestResult:
        """The result with its validity and level."""
        verdicts = self._verdicts[contrast]
        validity, words = verdicts.of(name), verdicts.words(name)
        if validity in _RISKY and (other := self.instead_of(name)):
            words += f"; use {other}"
        result = replace(result, validity=words, is_valid=validity.holds)
        if level := verdicts.levels.get(name):
            return replace(result, level=level.rate, level_mcse=level.error)
        return result

    def note_levels(self) -> None:
        every = self._verdicts.values()
        if counts := [
            verdicts.reruns(self._tests[name]) for verdicts in every for name in verdicts.levels
        ]:
            note(
                "level",
                f"Level: how often the test at {usual_alpha(self._plan.alternative):.1%} rejects "
                f"in {span_text(counts)} reruns of the design on these outcomes, ± its standard "
                "error. The seed has no part in it.",
            )
        for verdicts in every:
            with concerning(verdicts.contrast.scope):
                verdicts.note_gaps()
