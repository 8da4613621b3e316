"""Which tests keep their level on one comparison of a real trial."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from functools import cached_property

from carsurv.analysis.batches import UNSEEDED, Batches
from carsurv.analysis.diagnostics import has_sparse_strata
from carsurv.analysis.plan import usual_alpha
from carsurv.common.caller import argument
from carsurv.common.errors import listing
from carsurv.inference.result import Alternative
from carsurv.inference.statistics.adjusted_by_arm import AdjustedLogRank
from carsurv.inference.testing.levels import MeasuredLevel, measure_levels
from carsurv.inference.testing.test import Test
from carsurv.inference.validity import Validity

# Past this many patients, or their cost in covariates, measuring takes over five seconds.
MOST_PATIENTS = 5000
# A small trial has more reruns, in the time that the fewest take at 1,000 patients.
_FEWEST_RERUNS, _MOST_RERUNS, _AT_PATIENTS = 2000, 5000, 1000
_RERUNS_OF_PLUGIN = 400


@dataclass(frozen=True)
class Verdicts:
    batches: Batches
    tests: Mapping[str, Test]
    alternative: Alternative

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
        return [
            name
            for name, test in self.tests.items()
            if not test.variance.is_exact
            and self._patients * max(1, (self._terms(test) / 10) ** 2) > MOST_PATIENTS
        ]

    def _terms(self, test: Test) -> int:
        named = self.batches.patients_of(test).terms
        count = sum(len(named[term]) for term in test.terms)
        if "covariates" in test.needs:
            count += len(self.batches.cohort.having("covariates").covariate_names)
        return count

    @cached_property
    def levels(self) -> dict[str, MeasuredLevel]:
        """Of the approximate tests, on the patients who can be placed in a rerun."""
        batches, side = self.batches, self.alternative
        wanted = {
            name: test.changed(margin=None)  # A rerun moves no outcome, so there is no effect.
            for name, test in self.tests.items()
            if not test.variance.is_exact and name not in self._skipped
        }
        new = {name: test for name, test in wanted.items() if (test, side) not in batches.levels}
        for reruns in set(map(self._reruns, new.values())):
            alike = {name: test for name, test in new.items() if self._reruns(test) == reruns}
            setting = side, self.alpha, reruns, UNSEEDED
            for trial, tests in batches.by_patients(alike, "strata", "order"):
                found = measure_levels(batches.of(trial), batches.design, tests, *setting)
                batches.levels.update({(tests[name], side): found[name] for name in tests})
        levels = {name: batches.levels[test, side] for name, test in wanted.items()}
        return {name: level for name, level in levels.items() if level.runs}

    def in_theory(self, name: str) -> Validity:
        """Naming all of the design's factors is as good as stratifying on its strata."""
        cohort, test = self.batches.cohort, self.tests[name]
        named = set(map(cohort.source.position, test.statistic.factors))
        if named and named >= set(map(cohort.source.position, cohort.columns.strata)):
            test = test.stratified_on(True)
        return test.validity(self.batches.design)

    def of(self, name: str) -> Validity:
        test, batches = self.tests[name], self.batches
        is_adaptive = batches.design.nu != 1
        if doubt := batches.doubt_of_design(test):
            return doubt
        level = self.levels.get(name)
        if level and level.is_above(self.alpha):
            return Validity.LIBERAL
        # These take each patient's outcome to be the same in either arm.
        holds_outcomes = test.variance.uses_design and not test.variance.takes_any_effect
        if holds_outcomes and batches.unequal_censoring:
            return Validity.UNEQUAL_CENSORING
        if name in self._skipped:
            is_calibrated = test.variance.needs_nu and is_adaptive
            patients = batches.patients_of(test)
            if is_calibrated and batches.randomized.is_split_by(patients):
                return Validity.DOUBTFUL_IN_SUBGROUP
            fits_each_stratum = is_calibrated or test.statistic == AdjustedLogRank()
            if fits_each_stratum and has_sparse_strata(patients):
                return Validity.DOUBTFUL_IN_SPARSE_STRATA
        return self.in_theory(name)

    def words(self, name: str) -> str:
        """Ignoring the design is conservative only as far as its strata predict."""
        level = self.levels.get(name)
        reaches = level is not None and level.rate + level.error >= self.alpha
        return self.of(name).words(self.batches.design, reaches)

    def notes(self) -> Iterator[str]:
        counts = {name: self._reruns(self.tests[name]) for name in self.levels}
        for reruns in sorted(set(counts.values()), reverse=True):
            title = "Level with a plug-in" if reruns == _RERUNS_OF_PLUGIN else "Level"
            yield (
                f"{title}: how often the test at {self.alpha:.1%} rejects in {reruns:,} reruns "
                "of the design on these outcomes, ± its standard error. The seed has no part in it."
            )
        if any(self.tests[name].margin is not None for name in self.levels):
            yield "Reruns stand for no effect, so a level is that of the test without its margin."
        lost = {name: counts[name] - level.runs for name, level in self.levels.items()}
        if failing := [f"{count:,} for {name}" for name, count in lost.items() if count]:
            yield f"Reruns with no statistic are left out of the level: {listing(failing)}."
        if self._skipped:
            yield (
                f"The level was not measured for {listing(self._skipped)}: the limit is "
                f"{MOST_PATIENTS:,} patients, or fewer with over 10 terms. Valid then means in "
                f"large samples; a re-randomization test in {argument('tests')} is exact."
            )
