"""The course of one comparison through its looks."""

from collections.abc import Sequence
from enum import IntEnum
from typing import NamedTuple

import numpy as np

from carsurv.decisions.rule import Rule
from carsurv.decisions.stopping import Level, efficacy_bounds
from carsurv.inference.result import Failure, Result, extremeness
from carsurv.numerics.arrays import Flags, Floats, Integers


class Outcome(IntEnum):
    """Of one look, whatever came before it."""

    NOT_CROSSED = 0
    CROSSED = 1
    FUTILE = 2
    NO_STATISTIC = 3
    TOO_CLOSE = 4
    """Only in a real trial: another seed might give another outcome."""


def last_look(outcomes: Integers, is_final: Flags, obeys_futility: bool) -> Integers:
    """Where a trial ends, or has got to, counted from 0. The looks are the last axis.

    Simulated trials obey their futility rule. A real one with a later look evidently did not.
    """
    ends = (outcomes == Outcome.CROSSED) | (is_final & (outcomes != Outcome.NO_STATISTIC))
    if obeys_futility:
        ends |= outcomes == Outcome.FUTILE
    ends[..., -1] = True
    return ends.argmax(axis=-1)


class Course(NamedTuple):
    bounds: Floats
    """(trials, looks), as `efficacy_bounds` gives them."""
    outcomes: Integers
    """(trials, looks)."""
    last: Integers
    """(trials,): the look at which a trial that obeys the rule ends."""

    @property
    def ending(self) -> Integers:
        """The outcome at that look."""
        return self.outcomes[np.arange(len(self.last)), self.last]


def follow(results: Sequence[Result], shares: Floats, rule: Rule, level: Level) -> Course:
    """`shares` of the planned events are (trials, looks). A look with 1 or more is final."""
    side, is_final = level[0], shares >= 1
    bounds = efficacy_bounds(results, shares, rule.spending, level)
    outcomes = np.full(shares.shape, Outcome.NOT_CROSSED)
    for k, result in enumerate(results):
        # The rule has no value for a look that is final in every trial.
        if rule.futility and not is_final[:, k].all():
            outcomes[rule.futility.is_met(k, result, side) & ~is_final[:, k], k] = Outcome.FUTILE
        outcomes[extremeness(result.statistic, side) >= bounds[:, k], k] = Outcome.CROSSED
        outcomes[result.failure != Failure.NONE, k] = Outcome.NO_STATISTIC
    return Course(bounds, outcomes, last_look(outcomes, is_final, obeys_futility=True))
