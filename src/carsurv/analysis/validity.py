"""Which tests keep their level on a real trial, and which one to report."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property

from carsurv.analysis.batches import Batches
from carsurv.common.caller import argument
from carsurv.common.errors import listing
from carsurv.inference.cox_tests import CoxScore
from carsurv.inference.levels import MeasuredLevel, measure_levels
from carsurv.inference.logrank import LogRank
from carsurv.inference.naming import text_of
from carsurv.inference.registry import VARIANCES
from carsurv.inference.result import Alternative
from carsurv.inference.test import Test
from carsurv.inference.testing import INTERVAL_ALPHA

# Past this many patients, or their cost in covariates, measuring takes over five seconds.
MOST_PATIENTS = 5000
# A small trial has more reruns, in the time that the fewest take at 1,000 patients.
_FEWEST_RERUNS, _MOST_RERUNS, _AT_PATIENTS = 2000, 5000, 1000
_RERUNS_OF_PLUGIN = 400


def is_valid(verdict: str) -> bool:
    return verdict == "valid" or verdict.startswith("valid:")


def usual_alpha(side: Alternative) -> float:
    return INTERVAL_ALPHA if side == "two-sided" else INTERVAL_ALPHA / 2


@dataclass(frozen=True)
class Verdicts:
    batches: Batches
    tests: Mapping[str, Test]
    alternative: Alternative
    has_looks: bool = False

    @property
    def alpha(self) -> float:
        return usual_alpha(self.alternative)

    @property
    def _patients(self) -> int:
        return len(self.batches.randomized.rows)

    def _reruns(self, test: Test) -> int:
        if test.statistic.is_plugin or self.batches.design.is_plugin:
            return _RERUNS_OF_PLUGIN
        reruns = _FEWEST_RERUNS * _AT_PATIENTS // self._patients
        return min(max(reruns // 100 * 100, _FEWEST_RERUNS), _MOST_RERUNS)

    @cached_property
    def _skipped(self) -> list[str]:
        """The tests whose level would take too long to measure. A fit's cost grows as terms²."""
        terms = len(self.batches.cohort.having("covariates").covariate_names)
        modelled = self._patients * max(1, (terms / 10) ** 2)
        return [
            name
            for name, test in self.tests.items()
            if not test.variance.is_exact
            and (modelled if "covariates" in test.needs else self._patients) > MOST_PATIENTS
        ]

    @cached_property
    def levels(self) -> dict[str, MeasuredLevel]:
        """Of the approximate tests, on the patients who can be placed in a rerun."""
        batches = self.batches
        found: dict[str, MeasuredLevel] = {}
        wanted = {
            name: test
            for name, test in self.tests.items()
            if not test.variance.is_exact and name not in self._skipped
        }
        for reruns in set(map(self._reruns, wanted.values())):
            alike = {name: test for name, test in wanted.items() if self._reruns(test) == reruns}
            setting = self.alternative, self.alpha, reruns
            for trial, tests in batches.by_patients(alike, "strata", "order"):
                found |= measure_levels(batches.of(trial), batches.design, tests, *setting)
        return {name: found[name] for name in wanted if found[name].runs}

    def _is_liberal(self, name: str) -> bool:
        return name in self.levels and self.levels[name].is_above(self.alpha)

    def _with_variance(self, name: str, variance: str) -> Test:
        """The test's statistic with another variance, or else the nearest one that is safe."""
        statistic = self.tests[name].statistic
        if statistic.trusts_the_model:
            statistic = CoxScore()
        elif not statistic.has_contributions:
            statistic = LogRank()
        return Test(statistic=statistic, variance=VARIANCES[variance])

    def _instead_of_liberal(self, name: str) -> str:
        """The design's variance if it was seen to keep its level here, and else the exact test.

        There is no exact test across looks, so there it is the design's, or the stratified test.
        """
        by_design = self._with_variance(name, "design").settings()
        for other in self.levels:
            if self.tests[other].settings() == by_design and not self._is_liberal(other):
                return other
        if not self.has_looks:
            return text_of(self._with_variance(name, "rerandomization"))
        if self.tests[name].settings() == by_design:
            return "logrank_stratified"
        return text_of(self._with_variance(name, "design"))

    def _in_theory(self, test: Test) -> str:
        """Naming all of the design's factors is as good as stratifying on its strata."""
        cohort = self.batches.cohort
        named = set(map(cohort.source.position, test.statistic.factors))
        if named and named >= set(map(cohort.source.position, cohort.columns.strata)):
            test = test.stratified_on(True)
        return test.validity(self.batches.design)

    @property
    def _reruns_lack_patients(self) -> bool:
        return self.batches.design.nu != 1 and self.batches.randomized.is_incomplete

    def of(self, name: str) -> str:
        test, batches = self.tests[name], self.batches
        if test.variance.uses_design and self._reruns_lack_patients:
            return "in doubt: the reruns lack patients"
        if self._is_liberal(name):
            return f"liberal here; use {self._instead_of_liberal(name)}"
        is_unchecked = test.variance.needs_nu and batches.design.nu != 1 and name in self._skipped
        if is_unchecked and batches.randomized.is_split_by(batches.patients_of(test)):
            return f"in doubt in a subgroup; use {text_of(self._with_variance(name, 'design'))}"
        return self._in_theory(test)

    def instead_of(self, name: str) -> str:
        """What to run in place of a test that is not valid."""
        if self._reruns_lack_patients:
            return "logrank_stratified"
        if self._is_liberal(name):
            return self._instead_of_liberal(name)
        # A plug-in may have no contributions, unless it has served at looks.
        is_unsure = self.tests[name].statistic.is_plugin and not self.has_looks
        return text_of(self._with_variance(name, "rerandomization" if is_unsure else "design"))

    def notes(self) -> list[str]:
        notes = []
        counts = {self._reruns(self.tests[name]) for name in self.levels}
        for reruns in sorted(counts, reverse=True):
            error = (self.alpha * (1 - self.alpha) / reruns) ** 0.5
            title = "Level with a plug-in" if reruns == _RERUNS_OF_PLUGIN else "Level"
            notes.append(
                f"{title}: how often the test at {self.alpha:.1%} rejects in {reruns:,} reruns "
                f"of the design on these outcomes; its standard error is {100 * error:.1f} points."
            )
        if self._skipped:
            notes.append(
                f"The level was not measured for {listing(self._skipped)}: the limit is "
                f"{MOST_PATIENTS:,} patients, or fewer with over 10 terms. Valid then means in "
                f"large samples; a re-randomization test in {argument('tests')} is exact."
            )
        return notes
