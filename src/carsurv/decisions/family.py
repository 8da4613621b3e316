"""One test's comparisons of each arm with the control, and what a rule decides of them."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property, reduce

import numpy as np

from carsurv.common.memory import Remembering
from carsurv.decisions.course import Course, Outcome, follow
from carsurv.decisions.multiplicity import adjusted_pvalues, alpha_of_each
from carsurv.decisions.rule import Rule
from carsurv.decisions.stopping import Level
from carsurv.inference.result import Alternative, Failure, Result
from carsurv.numerics.arrays import Flags, Floats, Integers
from carsurv.randomization.design import Shares


@dataclass(frozen=True, eq=False)
class Family(Remembering):
    """In each trial of a batch. Arms are numbered from 1, since 0 is the control."""

    test: str
    results: Sequence[Sequence[Result]]
    """By arm, and then by look."""
    allocation: Shares
    rule: Rule
    shares: Floats | None = None
    """Of the planned events, (trials, looks), counting all the arms. None without monitoring."""

    @property
    def arms(self) -> range:
        return range(1, len(self.results) + 1)

    @cached_property
    def failure(self) -> Integers:
        """A trial has failed if any comparison has no statistic at its last look.

        What came before does not count: otherwise only the trials that stop early would, and any
        rate would be too high.
        """
        failures = (looks[-1].failure for looks in self.results)
        return reduce(lambda first, later: np.where(first, first, later), failures)

    def adjusted(self, side: Alternative) -> Floats:
        """The p-values of trials that are not monitored, (trials, comparisons)."""

        def adjust() -> Floats:
            pvalues = np.transpose(
                [each.required_pvalue(side, self.test) for [each] in self.results]
            )
            if len(self.results) == 1:
                return pvalues
            return adjusted_pvalues(pvalues, self.rule.multiplicity, self.allocation, side)

        return self.once(side, adjust)

    def course(self, level: Level, arm: int) -> Course:
        looks = self.results[arm - 1]
        shares = np.ones((len(self.failure), 1)) if self.shares is None else self.shares
        its_level = level[0], alpha_of_each(self.rule.multiplicity, level[1], len(self.results))
        return self.once((level, arm), lambda: follow(looks, shares, self.rule, its_level))

    def rejected(self, level: Level) -> Flags:
        """(trials, comparisons). A trial that has failed rejects nothing."""
        if self.shares is None:
            rejected = self.adjusted(level[0]) <= level[1]
        else:
            endings = np.transpose([self.course(level, arm).ending for arm in self.arms])
            rejected = endings == Outcome.CROSSED
        return rejected & (self.failure == Failure.NONE)[:, None]

    def at_end(self, level: Level, by_look: Sequence[Floats], arm: int | None = None) -> Floats:
        """Each trial's value at the look where an `arm`'s comparison ends, or else the last one."""
        if self.shares is None:
            return by_look[0]
        lasts = [self.course(level, each).last for each in ([arm] if arm else self.arms)]
        return np.choose(np.max(lasts, axis=0), by_look)
