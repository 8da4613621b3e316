"""Stored statistics to decisions.

Stopping rules and multiplicity procedures are applied only here, so an edit to them is free.
"""

from collections.abc import Sequence
from functools import lru_cache, reduce

import numpy as np

from carsurv.cases.case import Scenario
from carsurv.cases.schedule import planned_looks
from carsurv.decisions.multiplicity import adjusted_pvalues, alpha_of_each
from carsurv.decisions.stopping import Course, Level
from carsurv.inference.result import Alternative, Failure
from carsurv.numerics.arrays import Flags, Floats, Integers
from carsurv.randomization.design import Shares
from carsurv.simulation.engine.batches import Replicates
from carsurv.study.cells import Cell
from carsurv.theory.forecast import Forecast


@lru_cache(maxsize=4096)
def _planned_events(scenario: Scenario, n: int, theta: float, shares: Shares) -> int:
    events, date = planned_looks(scenario)[-1]
    if events is None:
        events = round(Forecast(scenario, n, theta, shares).events_by(date or np.inf))
    return max(events, 1)


def planned_events(cell: Cell) -> int:
    """The study's own, or the last look's, or else those that are expected by its date."""
    expected = cell.scenario, cell.n, cell.theta, cell.design.shares
    return cell.planned_events or _planned_events(*expected)


def failure_of(batch: Replicates, test: str) -> Integers:
    """A trial has failed if any comparison has no statistic at its last look.

    What came before does not count: otherwise only the trials that stop early would, and any rate
    would be too high.
    """
    failures = (each.results[test].failure for each in batch.comparisons)
    return reduce(lambda first, later: np.where(first, first, later), failures)


def course_of(batch: Replicates, test: str, level: Level, arm: int = 1) -> Course:
    """One comparison's. The share of the planned events is that of the whole trial."""

    def follow() -> Course:
        cell, looks = batch.cell, batch.comparisons[arm - 1].looks
        shares = np.ones((len(batch.numbers), len(looks)))
        for k, look in enumerate(looks[:-1]):
            shares[:, k] = np.nan_to_num(look.events) / planned_events(cell)
        alpha = alpha_of_each(cell.multiplicity, level[1], len(batch.comparisons))
        course = cell.rule.follow([look.results[test] for look in looks], shares, (level[0], alpha))
        usable = failure_of(batch, test) == Failure.NONE
        return course._replace(rejected=course.rejected & usable, futile=course.futile & usable)

    return batch.once((test, level, arm), follow)


def adjusted(batch: Replicates, test: str, side: Alternative) -> Floats:
    """The p-values of a trial with one look, (trials, comparisons)."""

    def adjust() -> Floats:
        results = (each.results[test] for each in batch.comparisons)
        pvalues = np.transpose([result.required_pvalue(side, test) for result in results])
        if not batch.other_arms:
            return pvalues
        return adjusted_pvalues(pvalues, batch.cell.multiplicity, batch.cell.design.shares, side)

    return batch.once((test, side), adjust)


def rejections(batch: Replicates, test: str, level: Level) -> Flags:
    """(trials, comparisons). A trial that has failed rejects nothing."""
    if batch.interim:
        courses = (course_of(batch, test, level, each.arm) for each in batch.comparisons)
        return np.transpose([course.rejected for course in courses])
    usable = failure_of(batch, test) == Failure.NONE
    return (adjusted(batch, test, level[0]) <= level[1]) & usable[:, None]


def at_end(
    batch: Replicates, test: str, level: Level, by_look: Sequence[Floats], arm: int | None = None
) -> Floats:
    """Each trial's value at the look where an `arm`'s comparison ends, or else the last one."""
    if not batch.interim:
        return by_look[0]
    arms = [arm] if arm else [each.arm for each in batch.comparisons]
    return np.choose(np.max([course_of(batch, test, level, a).last for a in arms], axis=0), by_look)
