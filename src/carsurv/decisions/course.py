"""The course of a trial's hypotheses through its looks (Maurer and Bretz, 2013)."""

from collections.abc import Sequence
from enum import IntEnum
from typing import NamedTuple

import numpy as np

from carsurv.decisions.graph import Graph
from carsurv.decisions.stopping import Level, Track
from carsurv.inference.result import extremeness
from carsurv.numerics.arrays import Flags, Floats, Integers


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


class Course(NamedTuple):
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


class _Standing:
    """How one hypothesis stands in each trial, as the looks go by."""

    def __init__(self, track: Track, level: Level, weight: float) -> None:
        self.track, (self.side, self.alpha) = track, level
        trials, _ = shape = track.shares.shape
        self.z = extremeness(track.z, self.side).copy()
        self.weight, self.bounds = np.zeros(trials), np.full(shape, np.inf)
        self.is_rejected, self.is_dropped, self.is_over = np.zeros((3, trials), np.bool_)
        last, evidence = np.zeros((2, trials), np.int64)
        outcomes, is_open = np.full(shape, Outcome.NOT_CROSSED), np.ones(trials, np.bool_)
        self.hold(np.full(trials, weight))
        by_look = np.zeros(shape), np.empty(shape), self.bounds.copy(), outcomes
        self.course = Course(*by_look, np.zeros(shape, np.bool_), last, evidence, is_open)

    def hold(self, weight: Floats) -> None:
        """A rejected hypothesis keeps the bounds that it was rejected by."""
        if len(rows := np.flatnonzero((weight > self.weight) & ~self.is_dropped)):
            self.weight[rows] = weight[rows]
            self.bounds[rows] = self.track.bounds(self.side, self.alpha * weight[rows], rows)

    def reject(self, k: int, looks_back: bool) -> Flags:
        """The trials in which it is newly rejected at look k."""
        first = 0 if looks_back else k
        crosses = self.z[:, first : k + 1] >= self.bounds[:, first : k + 1]
        crosses &= (~self.is_rejected & ~self.is_dropped)[:, None]
        if k == self.track.rejected_at:
            crosses |= self._nearest(slice(first, k + 1)) & ~self.is_rejected[:, None]
        elif k < self.track.on_record:
            # Nor may such a z reject later on, by looking back.
            self.course.overruled[:, first : k + 1] |= crosses
            self.z[self.course.overruled], crosses[:] = -np.inf, False
        newly: Flags = np.asarray(crosses.any(axis=1))
        self.is_rejected |= newly
        self.course.last[newly] = k
        self.course.evidence[newly] = k - crosses[newly, ::-1].argmax(axis=1)
        return newly

    def _nearest(self, looks: slice) -> Flags:
        """The one of these looks whose z comes nearest to crossing, if any has a bound."""
        excess = np.fmax(self.z[:, looks] - self.bounds[:, looks], -np.inf)
        is_nearest: Flags = excess.argmax(axis=1)[:, None] == np.arange(excess.shape[1])
        return np.isfinite(excess) & is_nearest

    def close(self, k: int, is_going: Flags, obeys_futility: bool) -> None:
        """Record look k, which the trials that are `is_going` have reached."""
        course, has_statistic = self.course, self.track.has_statistic[:, k]
        outcomes = course.outcomes[:, k]
        outcomes[self.track.is_futile(k, self.side, self.alpha * self.weight)] = Outcome.FUTILE
        outcomes[~has_statistic] = Outcome.NO_STATISTIC
        is_crossed = (self.z[:, k] >= self.bounds[:, k]) | (self.is_rejected & (course.last == k))
        outcomes[is_crossed] = Outcome.CROSSED
        course.alphas[:, k], course.bounds[:, k] = self.alpha * self.weight, self.bounds[:, k]
        is_here = self.is_waiting & is_going
        course.last[is_here] = course.evidence[is_here] = k
        self.is_dropped |= (outcomes == Outcome.FUTILE) & obeys_futility
        self.is_over |= (self.track.shares[:, k] >= 1) & has_statistic

    @property
    def is_waiting(self) -> Flags:
        """For a look of its own."""
        return ~(self.is_rejected | self.is_dropped | self.is_over)


def _mark_open(standings: Sequence[_Standing], graph: Graph, looks_back: bool) -> None:
    """As if each hypothesis that can be rejected were: one past its looks needs more alpha."""
    rejected = sum(each.is_rejected << h for h, each in enumerate(standings))
    hoped = np.array(rejected, np.int64)
    for _ in standings:
        for h, (each, weight) in enumerate(
            zip(standings, graph.weights_after(hoped).T, strict=True)
        ):
            may = each.is_waiting & (weight > 0)
            if looks_back and len(rows := np.flatnonzero(each.is_over & (weight > each.weight))):
                bounds = each.track.bounds(each.side, each.alpha * weight[rows], rows)
                may[rows] = (each.z[rows] >= bounds).any(axis=1) & ~each.is_dropped[rows]
            hoped |= may << h
    for h, each in enumerate(standings):
        each.course.is_open[:] = (hoped - rejected) >> h & 1


def follow(
    tracks: Sequence[Track], graph: Graph, level: Level, looks_back: bool, is_real: bool
) -> list[Course]:
    """A trial goes on while a hypothesis holds alpha and has a look to come.

    Simulated trials obey their futility rule. A real one with a later look evidently did not.
    """
    standings = [_Standing(t, level, w) for t, w in zip(tracks, graph.weights, strict=True)]
    trials, looks = tracks[0].shares.shape
    rejected, is_going = np.zeros(trials, np.int64), np.ones(trials, np.bool_)
    for k in range(looks):
        before = None
        while before is None or (rejected != before).any():
            before, weights = rejected.copy(), graph.weights_after(rejected)
            for h, each in enumerate(standings):
                each.hold(weights[:, h])
                rejected |= each.reject(k, looks_back) << h
        for each in standings:
            each.close(k, is_going, obeys_futility=not is_real)
        is_going = np.any([each.is_waiting & (each.weight > 0) for each in standings], axis=0)
    if is_going.any():
        _mark_open(standings, graph, looks_back)
    for each in standings:
        each.course.is_open[~is_going] = False
    return [each.course for each in standings]
