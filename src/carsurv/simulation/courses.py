"""Stored looks to decisions. The stopping rule is applied only here, so an edit to it is free."""

from collections.abc import Sequence
from functools import lru_cache

import numpy as np

from carsurv.cases.case import Scenario
from carsurv.cases.schedule import planned_looks
from carsurv.inference.result import Failure
from carsurv.inference.stopping import Course, Level
from carsurv.numerics.arrays import Flags, Floats
from carsurv.simulation.engine import Replicates
from carsurv.study.cells import Cell
from carsurv.theory.forecast import Forecast


@lru_cache(maxsize=4096)
def _planned_events(scenario: Scenario, n: int, theta: float, allocation: float) -> int:
    events, date = planned_looks(scenario)[-1]
    if events is None:
        events = round(Forecast(scenario, n, theta, allocation).events_by(date or np.inf))
    return max(events, 1)


def planned_events(cell: Cell) -> int:
    """The study's own, or the last look's, or else those that are expected by its date."""
    expected = cell.scenario, cell.n, cell.theta, cell.design.allocation
    return cell.planned_events or _planned_events(*expected)


def course_of(batch: Replicates, test: str, level: Level) -> Course:
    """A trial with no statistic at its last look has failed, whatever came before.

    Otherwise only those that stop early would count, and any rate would be too high.
    """

    def follow() -> Course:
        shares = np.ones((len(batch.numbers), len(batch.looks)))
        for k, look in enumerate(batch.interim):
            shares[:, k] = np.nan_to_num(look.events) / planned_events(batch.cell)
        course = batch.cell.rule.follow([look.results[test] for look in batch.looks], shares, level)
        usable = batch.results[test].failure == Failure.NONE
        return course._replace(rejected=course.rejected & usable, futile=course.futile & usable)

    return batch.once((test, level), follow)


def rejections(batch: Replicates, test: str, level: Level) -> Flags:
    if batch.interim:
        return course_of(batch, test, level).rejected
    return batch.results[test].pvalue(level[0]) <= level[1]


def at_end(batch: Replicates, test: str, level: Level, by_look: Sequence[Floats]) -> Floats:
    """Each trial's value at the look where it ends."""
    if not batch.interim:
        return by_look[0]
    return np.choose(course_of(batch, test, level).last, by_look)
