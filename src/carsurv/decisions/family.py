"""One test's hypotheses, and their course through a trial's looks (Maurer and Bretz, 2013)."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from enum import IntEnum
from functools import cached_property, reduce
from typing import NamedTuple

import numpy as np

from carsurv.common.memory import Remembering
from carsurv.decisions.hypotheses import Hypothesis, Rule, graph_of
from carsurv.decisions.multiplicity import Graph, dunnett_pvalues
from carsurv.decisions.stopping import Level, SequentialTest
from carsurv.inference.result import Alternative, Failure, Result, extremeness
from carsurv.numerics.arrays import Flags, Floats, Integers
from carsurv.randomization.design import Shares


class Outcome(IntEnum):
    """Of one look, whatever came of the earlier ones."""

    NOT_CROSSED = 0
    CROSSED = 1
    """Its z has crossed, or alpha that arrived at this look has made an earlier z cross."""
    FUTILE = 2
    NO_STATISTIC = 3
    TOO_CLOSE = 4
    """Only in a real trial: another seed might give another outcome."""


def last_look(outcomes: Integers, is_final: Flags) -> int:
    """Where a real trial's comparison was decided, or has got to, counted from 0."""
    if (crossed := outcomes == Outcome.CROSSED).any():
        return int(crossed.argmax())
    return int(np.append((is_final & (outcomes != Outcome.NO_STATISTIC))[:-1], True).argmax())


class SequentialResult(NamedTuple):
    """Of one hypothesis. The first five are (trials, looks), and the others (trials,)."""

    alphas: Floats
    """What it holds at each look, once all that can be rejected there has been."""
    bounds: Floats
    """Each look's, at the alpha that it then holds."""
    at_start: Floats
    """The bounds at the alpha that it starts with."""
    outcomes: Integers
    overruled: Flags
    """Its z crosses on today's data, but the trial's record says that it did not."""
    last: Integers
    """The look at which it is rejected or given up, has its final analysis, or the trial ends."""
    evidence: Integers
    """The look whose z decides. It is earlier than `last` only after looking back."""
    is_open: Flags
    """It is not rejected, and a further look could still reject it."""

    @property
    def ending(self) -> Integers:
        """The outcome at its last look."""
        return self.outcomes[np.arange(len(self.last)), self.last]


class _HypothesisState:
    """How one hypothesis stands in each trial, as the looks go by."""

    def __init__(self, sequential: SequentialTest, level: Level, weight: float) -> None:
        self.sequential, (self.side, self.alpha) = sequential, level
        trials, _ = shape = sequential.shares.shape
        self.z = extremeness(sequential.z, self.side).copy()
        self.weight, self.bounds = np.zeros(trials), np.full(shape, np.inf)
        self.is_rejected, self.is_dropped, self.is_over = np.zeros((3, trials), np.bool_)
        last, evidence = np.zeros((2, trials), np.int64)
        outcomes, is_open = np.full(shape, Outcome.NOT_CROSSED), np.ones(trials, np.bool_)
        self.hold(np.full(trials, weight))
        by_look = np.zeros(shape), np.empty(shape), self.bounds.copy(), outcomes
        self.decided = SequentialResult(
            *by_look, np.zeros(shape, np.bool_), last, evidence, is_open
        )

    def hold(self, weight: Floats) -> None:
        """A rejected hypothesis keeps the bounds that it was rejected by."""
        if len(rows := np.flatnonzero((weight > self.weight) & ~self.is_dropped)):
            self.weight[rows] = weight[rows]
            self.bounds[rows] = self.sequential.bounds(self.side, self.alpha * weight[rows], rows)

    def reject(self, k: int, looks_back: bool) -> Flags:
        """The trials in which it is newly rejected at look k."""
        first = 0 if looks_back else k
        crosses = self.z[:, first : k + 1] >= self.bounds[:, first : k + 1]
        crosses &= (~self.is_rejected & ~self.is_dropped)[:, None]
        if k == self.sequential.rejected_at:
            crosses |= self._nearest(slice(first, k + 1)) & ~self.is_rejected[:, None]
        elif k < self.sequential.on_record:
            # Nor may such a z reject later on, by looking back.
            self.decided.overruled[:, first : k + 1] |= crosses
            self.z[self.decided.overruled], crosses[:] = -np.inf, False
        newly: Flags = np.asarray(crosses.any(axis=1))
        self.is_rejected |= newly
        self.decided.last[newly] = k
        self.decided.evidence[newly] = k - crosses[newly, ::-1].argmax(axis=1)
        return newly

    def _nearest(self, looks: slice) -> Flags:
        """The one of these looks whose z comes nearest to crossing, if any has a bound."""
        excess = np.fmax(self.z[:, looks] - self.bounds[:, looks], -np.inf)
        is_nearest: Flags = excess.argmax(axis=1)[:, None] == np.arange(excess.shape[1])
        return np.isfinite(excess) & is_nearest

    def close(self, k: int, is_going: Flags, obeys_futility: bool) -> None:
        """Record look k, which the trials that are `is_going` have reached."""
        decided, has_statistic = self.decided, self.sequential.has_statistic[:, k]
        outcomes = decided.outcomes[:, k]
        outcomes[self.sequential.is_futile(k, self.side, self.alpha * self.weight)] = Outcome.FUTILE
        outcomes[~has_statistic] = Outcome.NO_STATISTIC
        is_crossed = (self.z[:, k] >= self.bounds[:, k]) | (self.is_rejected & (decided.last == k))
        outcomes[is_crossed] = Outcome.CROSSED
        decided.alphas[:, k], decided.bounds[:, k] = self.alpha * self.weight, self.bounds[:, k]
        is_here = self.is_waiting & is_going
        decided.last[is_here] = decided.evidence[is_here] = k
        self.is_dropped |= (outcomes == Outcome.FUTILE) & obeys_futility
        self.is_over |= (self.sequential.shares[:, k] >= 1) & has_statistic

    @property
    def is_waiting(self) -> Flags:
        """For a look of its own."""
        return ~(self.is_rejected | self.is_dropped | self.is_over)


def _mark_open(states: Sequence[_HypothesisState], graph: Graph, looks_back: bool) -> None:
    """As if each hypothesis that can be rejected were: one past its looks needs more alpha."""
    rejected = sum(state.is_rejected << h for h, state in enumerate(states))
    hoped = np.array(rejected, np.int64)
    for _ in states:
        for h, (state, weight) in enumerate(zip(states, graph.weights_after(hoped).T, strict=True)):
            may = state.is_waiting & (weight > 0)
            if looks_back and len(rows := np.flatnonzero(state.is_over & (weight > state.weight))):
                bounds = state.sequential.bounds(state.side, state.alpha * weight[rows], rows)
                may[rows] = (state.z[rows] >= bounds).any(axis=1) & ~state.is_dropped[rows]
            hoped |= may << h
    for h, state in enumerate(states):
        state.decided.is_open[:] = (hoped - rejected) >> h & 1


def follow(
    sequential_tests: Sequence[SequentialTest],
    graph: Graph,
    level: Level,
    looks_back: bool,
    obeys_futility: bool,
) -> list[SequentialResult]:
    """A trial goes on while a hypothesis holds alpha and has a look to come."""
    states = [
        _HypothesisState(t, level, w) for t, w in zip(sequential_tests, graph.weights, strict=True)
    ]
    trials, looks = sequential_tests[0].shares.shape
    rejected, is_going = np.zeros(trials, np.int64), np.ones(trials, np.bool_)
    for k in range(looks):
        before = None
        while before is None or (rejected != before).any():
            before, weights = rejected.copy(), graph.weights_after(rejected)
            for h, state in enumerate(states):
                state.hold(weights[:, h])
                rejected |= state.reject(k, looks_back) << h
        for state in states:
            state.close(k, is_going, obeys_futility)
        is_going = np.any([state.is_waiting & (state.weight > 0) for state in states], axis=0)
    if is_going.any():
        _mark_open(states, graph, looks_back)
    for state in states:
        state.decided.is_open[~is_going] = False
    return [state.decided for state in states]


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
    monitored: Sequence[SequentialTest] | None = None
    """By hypothesis, if the trial has looks."""
    obeys_futility: bool = True
    """A real trial with a later look evidently did not."""

    @cached_property
    def graph(self) -> Graph:
        return graph_of(self.hypotheses)

    @cached_property
    def sequential_tests(self) -> Sequence[SequentialTest]:
        once = np.ones((len(self.failure), 1))
        return self.monitored or [
            SequentialTest(looks, once, self.rule.spending) for looks in self.results
        ]

    @cached_property
    def finals(self) -> list[Result]:
        """Each hypothesis's result at its own last look."""
        by_hypothesis = zip(self.hypotheses.values(), self.results, strict=True)
        return [looks[hypothesis.last_look(len(looks))] for hypothesis, looks in by_hypothesis]

    @cached_property
    def failure(self) -> Integers:
        """A trial has failed if any hypothesis has no statistic at its last look.

        What came before does not count: otherwise only the trials that stop early would, and any
        rate would be too high.
        """
        failures = (final.failure for final in self.finals)
        return reduce(lambda first, later: np.where(first, first, later), failures)

    def adjusted(self, side: Alternative) -> Floats:
        """The p-values of trials that are not monitored, (trials, hypotheses).

        A hypothesis with no p-value gets no adjusted one, and counts in the family with p = 1.
        """

        def adjust() -> Floats:
            pvalues = np.transpose(
                [final.required_pvalue(side, self.test) for final in self.finals]
            )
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
        repeated = np.stack(
            [sequential.repeated_pvalues(level[0]) for sequential in self.sequential_tests], axis=2
        )
        trials, looks, _ = repeated.shape
        rejected_at = np.where(self._crossed(level), self._lasts(level), looks - 1)
        is_given = np.zeros(rejected_at.shape, np.bool_)
        for h, (sequential, decided) in enumerate(
            zip(self.sequential_tests, self.decide(level), strict=True)
        ):
            repeated[decided.overruled, h] = 1
            if (k := sequential.rejected_at) is not None:
                by = decided.evidence
                is_given[:, h] = repeated[np.arange(trials), by, h] > decided.alphas[:, k]
                repeated[is_given[:, h], k, h] = 0
        counted, found = np.ones((2, trials, len(self.sequential_tests)))
        for k in range(looks):
            is_kept = self.rule.look_back | (rejected_at < k)
            counted = np.minimum(np.where(is_kept, counted, 1), repeated[:, k])
            found = np.where(rejected_at == k, self.graph.adjusted(counted), found)
        return np.where(is_given, np.nan, found)

    def decide(self, level: Level) -> list[SequentialResult]:
        return self.once(
            level,
            lambda: follow(
                self.sequential_tests, self.graph, level, self.rule.look_back, self.obeys_futility
            ),
        )

    def _lasts(self, level: Level) -> Integers:
        return np.transpose([result.last for result in self.decide(level)])

    def _crossed(self, level: Level) -> Flags:
        return np.transpose([result.ending for result in self.decide(level)]) == Outcome.CROSSED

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
        return np.choose(self.end(level) if h is None else self.decide(level)[h].evidence, by_look)
