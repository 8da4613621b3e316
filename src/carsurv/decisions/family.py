"""One test's hypotheses, and what a rule decides of them."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property, reduce

import numpy as np

from carsurv.common.memory import Remembering
from carsurv.decisions.course import Course, Outcome, follow
from carsurv.decisions.graph import Graph
from carsurv.decisions.hypotheses import Hypothesis, graph_of
from carsurv.decisions.multiplicity import dunnett_pvalues
from carsurv.decisions.rule import Rule
from carsurv.decisions.stopping import Level, Track
from carsurv.inference.result import Alternative, Failure, Result
from carsurv.numerics.arrays import Flags, Floats, Integers
from carsurv.randomization.design import Shares


@dataclass(frozen=True, eq=False)
class Family(Remembering):
    """In each trial of a batch. Hypotheses and looks are counted from 0."""

    test: str
    hypotheses: Mapping[str, Hypothesis]
    """As `Rule.filled` gives them."""
    results: Sequence[Sequence[Result]]
    """By hypothesis, and then by each look of the trial."""
    allocation: Shares
    rule: Rule
    monitored: Sequence[Track] | None = None
    """By hypothesis, if the trial has looks."""
    is_real: bool = False

    @cached_property
    def graph(self) -> Graph:
        return graph_of(self.hypotheses)

    @cached_property
    def tracks(self) -> Sequence[Track]:
        once = np.ones((len(self.failure), 1))
        return self.monitored or [Track(looks, once, self.rule.spending) for looks in self.results]

    @cached_property
    def finals(self) -> list[Result]:
        """Each hypothesis's result at its own last look."""
        by_hypothesis = zip(self.hypotheses.values(), self.results, strict=True)
        return [looks[each.last_look(len(looks))] for each, looks in by_hypothesis]

    @cached_property
    def failure(self) -> Integers:
        """A trial has failed if any hypothesis has no statistic at its last look.

        What came before does not count: otherwise only the trials that stop early would, and any
        rate would be too high.
        """
        failures = (each.failure for each in self.finals)
        return reduce(lambda first, later: np.where(first, first, later), failures)

    def adjusted(self, side: Alternative) -> Floats:
        """The p-values of trials that are not monitored, (trials, hypotheses).

        A hypothesis with no p-value gets no adjusted one, and counts in the family with p = 1.
        """

        def adjust() -> Floats:
            pvalues = np.transpose([each.required_pvalue(side, self.test) for each in self.finals])
            if self.graph.weights == (1,):
                return pvalues
            known = np.nan_to_num(pvalues, nan=1)
            if self.rule.multiplicity == "dunnett":
                adjusted = dunnett_pvalues(known, self.allocation, side)
            else:
                adjusted = self.graph.adjusted(known)
            return np.where(np.isnan(pvalues), np.nan, adjusted)

        return self.once(side, adjust)

    def adjusted_at_looks(self, level: Level) -> Floats:
        """Those of monitored trials: at the look of rejection, or else at the latest.

        Looking back, a hypothesis counts with the least of its repeated p-values so far. If not,
        it counts with the current one, or with the one that it was rejected by.

        A real trial's record comes first. A z that it overrules does not count. A rejection that
        today's z would not give is taken as given, and has no p-value.
        """
        repeated = np.stack([track.repeated_pvalues(level[0]) for track in self.tracks], axis=2)
        trials, looks, _ = repeated.shape
        rejected_at = np.where(self._crossed(level), self._lasts(level), looks - 1)
        is_given = np.zeros(rejected_at.shape, np.bool_)
        for h, (track, course) in enumerate(zip(self.tracks, self.courses(level), strict=True)):
            repeated[course.overruled, h] = 1
            if (k := track.rejected_at) is not None:
                by = course.evidence
                is_given[:, h] = repeated[np.arange(trials), by, h] > course.alphas[:, k]
                repeated[is_given[:, h], k, h] = 0
        counted, found = np.ones((2, trials, len(self.tracks)))
        for k in range(looks):
            is_kept = self.rule.look_back | (rejected_at < k)
            counted = np.minimum(np.where(is_kept, counted, 1), repeated[:, k])
            found = np.where(rejected_at == k, self.graph.adjusted(counted), found)
        return np.where(is_given, np.nan, found)

    def courses(self, level: Level) -> list[Course]:
        return self.once(
            level, lambda: follow(self.tracks, self.graph, level, self.rule.look_back, self.is_real)
        )

    def _lasts(self, level: Level) -> Integers:
        return np.transpose([each.last for each in self.courses(level)])

    def _crossed(self, level: Level) -> Flags:
        return np.transpose([each.ending for each in self.courses(level)]) == Outcome.CROSSED

    def rejected(self, level: Level) -> Flags:
        """(trials, hypotheses). A trial that has failed rejects nothing."""
        if self.monitored is None:
            rejected = self.adjusted(level[0]) <= level[1]
        else:
            rejected = self._crossed(level)
        return rejected & (self.failure == Failure.NONE)[:, None]

    def end(self, level: Level) -> Integers:
        """(trials,): the look at which the trial ends."""
        return self._lasts(level).max(axis=1)

    def at_end(self, level: Level, by_look: Sequence[Floats], h: int | None = None) -> Floats:
        """Each trial's value at the look whose z decides a hypothesis, or else where it ends."""
        if self.monitored is None:
            return by_look[0]
        return np.choose(self.end(level) if h is None else self.courses(level)[h].evidence, by_look)
