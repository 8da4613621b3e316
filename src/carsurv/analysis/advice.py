"""Which test to report, and what to run in place of one that is not valid.

A test is advised only once it has been found valid for every comparison, so that following the
advice ends in a test to report.
"""

from collections.abc import Mapping, Sequence
from dataclasses import replace

from carsurv.analysis.batches import Batches
from carsurv.analysis.choice import PREFERRED
from carsurv.analysis.plan import Plan
from carsurv.analysis.records import TestResult
from carsurv.analysis.validity import Verdicts
from carsurv.inference.statistics.cox_model import Cox, CoxScore
from carsurv.inference.statistics.logrank import LogRank
from carsurv.inference.testing.naming import text_of
from carsurv.inference.testing.registry import TESTS, VARIANCES
from carsurv.inference.testing.running import run_tests
from carsurv.inference.testing.test import Test
from carsurv.inference.validity import Validity
from carsurv.inference.variances.variance import Usual

_RISKY = {
    Validity.LIBERAL,
    Validity.DOUBTFUL_IN_SUBGROUP,
    Validity.DOUBTFUL_IN_SPARSE_STRATA,
    Validity.UNEQUAL_CENSORING,
}


def _can_be_computed(test: Test, batches: Batches) -> bool:
    comparison = batches.comparison(batches.patients_of(test))
    [found] = run_tests([(comparison, {"": test.changed(variance=Usual())})], ["two-sided"])
    return not found[""].failure[0]


class Advice:
    def __init__(
        self,
        pairs: Sequence[Batches],
        tests: Mapping[str, Test],
        results: Sequence[Mapping[str, TestResult]],
        plan: Plan,
    ) -> None:
        """`results` are those of the `tests` for each of the `pairs`."""
        self._tests, self._results, self._plan = tests, results, plan
        self._pairs = pairs
        self.verdicts = [Verdicts(batches, tests, plan.alternative) for batches in pairs]
        self._tried: dict[str, bool] = {}

    def _holds(self, name: str) -> bool:
        by_pair = zip(self.verdicts, self._results, strict=True)
        return all(each.of(name).holds and not found[name].failure for each, found in by_pair)

    def _would_hold(self, test: Test) -> bool:
        """For a test that was not run. Measuring is slow, so it comes last."""
        if (name := text_of(test)) not in self._tried:
            side = self._plan.alternative
            verdicts = [Verdicts(batches, {name: test}, side) for batches in self._pairs]
            self._tried[name] = (
                all(each.in_theory(name).holds for each in verdicts)
                and all(_can_be_computed(test, batches) for batches in self._pairs)
                and all(each.of(name).holds for each in verdicts)
            )
        return self._tried[name]

    def _name_if_run(self, test: Test) -> str | None:
        alike = (name for name, each in self._tests.items() if each.settings() == test.settings())
        return next(alike, None)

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
        return [] if given.statistic.trusts_the_model else found

    def _against_no_effect(self, name: str) -> list[Test]:
        statistic, adjusted = self._tests[name].statistic, self._tests[name].adjusted
        if statistic.trusts_the_model:
            statistic = CoxScore()
        elif not statistic.has_contributions:
            statistic = LogRank()
        usual, by_design, exact = (
            Test(statistic=statistic, variance=VARIANCES[variance])
            for variance in ("usual", "design", "rerandomization")
        )
        exact = exact.changed(adjusted=adjusted)
        is_by_coin = all(batches.design.nu == 1 for batches in self._pairs)
        approximate = [usual if is_by_coin and not statistic.is_plugin else by_design]
        others = [TESTS["logrank" if is_by_coin else "logrank_design"], TESTS["logrank_stratified"]]
        if self._plan.looks:  # There is no exact test across looks.
            return [*approximate, *others]
        # Where one approximation is liberal, so may another be. A plug-in may lack contributions.
        if statistic.is_plugin or any(each.of(name) is Validity.LIBERAL for each in self.verdicts):
            approximate = [test for test in approximate if self._name_if_run(test)]
        return [*approximate, exact, *others]

    def instead_of(self, name: str) -> str | None:
        for test in self._candidates(name):
            run = self._name_if_run(test)
            if self._holds(run) if run else self._would_hold(test):
                return run or text_of(test)
        return None

    @property
    def primary(self) -> str | None:
        """The user's, or the first that is valid: as listed, or the preferred first."""
        if planned := self._plan.planned:
            return next(iter(planned))
        chosen = self._plan.chosen
        in_order = sorted(self._tests, key=lambda name: not chosen and name not in PREFERRED)
        return next(filter(self._holds, in_order), None)

    @property
    def to_run(self) -> str | None:
        """If there is no `primary`, a test that would be one."""
        if self.primary:
            return None
        computed = (n for n in self._tests if not all(each[n].failure for each in self._results))
        return next(filter(None, map(self.instead_of, computed)), None)

    def judged(self, pair: int) -> dict[str, TestResult]:
        """One comparison's results, with their validity and level."""
        verdicts, judged = self.verdicts[pair], {}
        for name, result in self._results[pair].items():
            validity, words = verdicts.of(name), verdicts.words(name)
            if validity in _RISKY and (other := self.instead_of(name)):
                words += f"; use {other}"
            judged[name] = replace(result, validity=words, is_valid=validity.holds)
            if level := verdicts.levels.get(name):
                judged[name] = replace(judged[name], level=level.rate, level_mcse=level.error)
        return judged
